"""An `Opti` as an nlp, and its solutions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsqp._base.errors import InputError
from rsqp.frontends._casadi.solver import NlpSolver
from rsqp.frontends._casadi.values import casadi


def nlp_of(opti: Any) -> dict[str, Any]:
    advanced = opti.advanced
    if any(advanced.get_meta(symbol).domain for symbol in casadi.symvar(opti.x)):
        raise InputError("rsqp solves continuous problems, and this Opti has integer variables")
    if any(advanced.get_meta_con(c).type == casadi.OPTI_PSD for c in advanced.constraints()):
        raise InputError("rsqp takes no semidefinite constraint, and this Opti has one")
    return {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}


def values_of(opti: Any, **expressions: Any) -> dict[str, Any]:
    """At the initial values, and the parameters' current ones."""
    try:
        initial = opti.initial()
        return {name: opti.value(e, initial) for name, e in expressions.items() if e.numel()}
    except RuntimeError as error:
        raise InputError("A parameter has no value. Give it one with opti.set_value.") from error


class OptiSolver:
    """`solve()` stands in for `opti.solve()`. It builds anew only if the problem has changed."""

    def __init__(self, opti: Any, options: Mapping[str, Any] | None = None) -> None:
        self._opti, self._options = opti, {"calc_lam_p": False, **(options or {})}
        self._built: tuple[Any, ...] = ()

    def solve(self) -> "OptiSolution":
        """Raises `RuntimeError` unless it is solved, as `opti.solve()` does."""
        solution = self.solve_limited()
        if not solution.result.success:
            raise RuntimeError(f"The Opti was not solved: {solution.result.message}")
        return solution

    def solve_limited(self) -> "OptiSolution":
        """The best point, whatever the verdict. It starts at the last, or at a new guess."""
        opti = self._opti
        if (shared := casadi.OptiAdvanced(opti)).problem_dirty():
            shared.bake()  # or each look at it would make its expressions anew
        parts = opti.x, opti.p, opti.f, opti.g, opti.lbg, opti.ubg
        if [*map(hash, parts)] != [*map(hash, self._built)]:
            self._solver = NlpSolver("opti", nlp_of(opti), self._options)
            self._limits = casadi.Function("limits", [opti.p], [opti.lbg, opti.ubg])
            self._built, self._initial, self._last = parts, None, dict[str, Any]()
        given = values_of(opti, x0=opti.x, p=opti.p)
        given["lbg"], given["ubg"] = self._limits(given.get("p", []))
        is_same = np.array_equal(given["x0"], self._initial)  # type: ignore[arg-type]
        self._initial = given["x0"]
        outputs = self._solver(**given | (self._last if is_same else {}))
        solution = OptiSolution(opti, outputs, self._solver)
        if solution.result.success:
            self._last = {"x0": outputs["x"]}
        return solution


class OptiSolution:
    """Like CasADi's `OptiSol`. `result` is rsqp's own."""

    def __init__(self, opti: Any, outputs: dict[str, Any], solver: NlpSolver) -> None:
        assert solver.result is not None
        self.opti, self.result, self._stats = opti, solver.result, solver.stats()
        self._copy = opti.advanced  # which keeps these values, whatever the Opti is given later
        self._copy.res(outputs)

    def value(self, expression: Any, values: Any = ()) -> Any:
        """Of any expression in the variables, the parameters and `opti.dual(...)`."""
        return self._copy.value(expression, list(values))

    def value_variables(self) -> Any:
        return self._copy.value_variables()

    def value_parameters(self) -> Any:
        return self._copy.value_parameters()

    def stats(self) -> dict[str, Any]:
        return self._stats
