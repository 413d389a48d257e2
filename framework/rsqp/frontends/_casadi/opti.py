"""An `Opti` as an nlp, and its solves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp.frontends._casadi.opti_hooks import callback_of, store_solution
from rsqp.frontends._casadi.opti_solution import OptiSolution
from rsqp.frontends._casadi.solver import NlpSolver, solve_nlp, stats_from_start
from rsqp.frontends._casadi.values import casadi


def nlp_of(opti: Any) -> dict[str, Any]:
    """In the user's units. As in CasADi, a negative scale of f turns it round."""
    advanced = opti.advanced
    if any(advanced.get_meta(symbol).domain for symbol in casadi.symvar(opti.x)):
        raise InputError("rsqp solves continuous problems, and this Opti has integer variables")
    if any(advanced.get_meta_con(c).type == casadi.OPTI_PSD for c in advanced.constraints()):
        raise InputError("rsqp takes no semidefinite constraint, and this Opti has one")
    f = opti.f if opti.f_linear_scale > 0 else -opti.f
    return {"x": opti.x, "p": opti.p, "f": f, "g": opti.g}


def limits_of(opti: Any) -> Any:
    """lbg and ubg, as a Function of p."""
    return casadi.Function("limits", [opti.p], [opti.lbg, opti.ubg])


def parameters_of(opti: Any) -> Any:
    values = _current(opti, casadi.OPTI_PAR)
    if not values.is_regular():
        raise InputError("A parameter has no value. Give it one with opti.set_value.")
    return values


class Scales(NamedTuple):
    """Those of `set_linear_scale`, `minimize` and `subject_to`."""

    x: Array
    offsets: Array
    f: float
    g: Array

    @classmethod
    def of(cls, opti: Any) -> "Scales":
        x, offsets, g = opti.x_linear_scale, opti.x_linear_scale_offset, opti.g_linear_scale
        return cls(_column(x), _column(offsets), float(opti.f_linear_scale), _column(g))

    def typical_sizes(self) -> dict[str, Any]:
        """As fields of a `Problem`. A scale of 1 is CasADi's default, and so says nothing."""
        scales: dict[str, Any] = {
            "variable_scale": self.x,
            "objective_scale": self.f,
            "constraint_scale": self.g,
        }
        return {
            name: np.where(own == 1, np.nan, abs(own))
            for name, own in scales.items()
            if np.any(own != 1)
        }

    def scaled(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """As the Opti expects them of its solver."""
        if not (self.typical_sizes() or self.offsets.any()):
            return dict(outputs)
        size = abs(self.f)
        return {
            "x": (outputs["x"] - self.offsets) / self.x,
            "f": outputs["f"] / size,
            "g": outputs["g"] / self.g,
            "lam_x": outputs["lam_x"] * self.x / size,
            "lam_g": outputs["lam_g"] * self.g / size,
            "lam_p": outputs["lam_p"] / size,
        }


def _column(values: Any) -> Array:
    return np.array(values.nonzeros())


def baked(opti: Any) -> Any:
    """An `OptiAdvanced` that shares its state. `opti.advanced` is only a copy."""
    shared = casadi.OptiAdvanced(opti)
    if shared.problem_dirty():
        shared.bake()  # or each look at it would make its expressions anew
    return shared


class OptiSolves:
    """What serves the solves of one Opti. It builds anew only if the problem has changed."""

    def __init__(self, plugin: str, options: Mapping[str, Any]) -> None:
        self.plugin, self.options = plugin, dict(options)
        self._written = repr((plugin, options))  # the user may change a nested table later
        self._parts: tuple[Any, ...] = ()
        self._scales: Scales

    def has_options_of(self, other: "OptiSolves") -> bool:
        is_plain = "iteration_callback" not in self.options  # two of those may look alike
        return is_plain and self._written == other._written

    def build(self, opti: Any) -> bool:
        """True if it had to."""
        baked(opti)
        parts = opti.x, opti.p, opti.f, opti.g, opti.lbg, opti.ubg
        scales = Scales.of(opti)
        is_same = [*map(hash, parts)] == [*map(hash, self._parts)]
        if is_same and np.array_equal(np.hstack(scales), np.hstack(self._scales)):
            return False
        options = {"calc_lam_p": False} | self.options
        self._solver = NlpSolver("opti", self.plugin, nlp_of(opti), options, scales.typical_sizes())
        self._limits = limits_of(opti)
        self._parts, self._scales = parts, scales
        return True

    def solve(self, opti: Any, start: Mapping[str, Any]) -> OptiSolution:
        """The Opti is left as after a solve of its own, whatever the verdict."""
        p = parameters_of(opti)
        lbg, ubg = self._limits(p)
        callback = callback_of(opti)

        def relay(number: int, outputs: Mapping[str, Any]) -> None:
            casadi.OptiAdvanced(opti).res(self._scales.scaled(outputs))
            callback.call(number)

        given = {"p": p, "lbg": lbg, "ubg": ubg, **start}
        outputs = solve_nlp(self._solver, given, relay if callback else None)
        assert self._solver.result is not None
        stats = stats_from_start(self._solver)
        store_solution(opti, self._scales.scaled(outputs), stats)
        return OptiSolution(opti, self._solver.result, stats)


class OptiSolver:
    """`solve()` stands in for `opti.solve()`. It builds anew only if the problem has changed."""

    def __init__(self, opti: Any, options: Mapping[str, Any] | None = None) -> None:
        self._opti, self._solves = opti, OptiSolves("ipopt", options or {})
        self._initial: Array | None = None  # the Opti's initial values at the last solve
        self._last: Array | None = None  # the last solution from those

    def solve(self) -> OptiSolution:
        """Raises `RuntimeError` unless it is solved, as `opti.solve()` does."""
        solution = self.solve_limited()
        if not solution.result.success:
            raise RuntimeError(f"The Opti was not solved: {solution.result.message}")
        return solution

    def solve_limited(self) -> OptiSolution:
        """The best point, whatever the verdict. It starts at the last, or at a new guess."""
        is_new = self._solves.build(self._opti)
        initial = _column(_current(self._opti, casadi.OPTI_VAR))
        if is_new or self._initial is None or not np.array_equal(initial, self._initial):
            self._initial, self._last = initial, None
        solution = self._solves.solve(
            self._opti, {"x0": initial if self._last is None else self._last}
        )
        if solution.result.success:
            self._last = solution.result.x[: initial.size]
        return solution


def initial_values(opti: Any) -> dict[str, Any]:
    return {"x0": _current(opti, casadi.OPTI_VAR), "lam_g0": _current(opti, casadi.OPTI_DUAL_G)}


def _current(opti: Any, kind: int) -> Any:
    return casadi.veccat(casadi.DM(0, 1), *baked(opti).active_values(kind))
