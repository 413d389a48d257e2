"""cyipopt's `Problem` and `minimize_ipopt`, so that a program changes only its import."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.hooks import Iteration, hookimpl
from rsqp._model import problem as own
from rsqp._model.inputs import limits
from rsqp._run.log import Log
from rsqp._run.result import Result, final_state
from rsqp._run.solver import Solver
from rsqp.frontends._cyipopt.callbacks import fields_of
from rsqp.frontends._ipopt.options import read_options
from rsqp.frontends._ipopt.output import is_restoring
from rsqp.frontends._ipopt.statuses import status_of
from rsqp.frontends._scipy.minimize import minimize

__all__ = ["CyIpoptEvaluationError", "Problem", "minimize_ipopt"]


class CyIpoptEvaluationError(EvaluationError, ArithmeticError):
    """Raise it where the model cannot be evaluated, and the step is shortened."""


class Problem:
    """Takes the methods of `problem_obj`, or else its own. `result` is rsqp's last result."""

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
    ) -> None:
        if m and cl is None and cu is None:
            raise InputError("With constraints, give cl or cu")
        self.__setup = _Setup(self if problem_obj is None else problem_obj, n, m)
        self.__setup.fields |= {"lower": lb, "upper": ub}
        limits(lb, ub, n, "bound")  # cyipopt refuses wrong sizes here, and not at the solve
        if m:
            self.__setup.fields |= {"constraint_lower": cl, "constraint_upper": cu}
            limits(cl, cu, m, "constraint limit")

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """One of Ipopt's options, or a config key."""
        keyword, val = (v.decode() if isinstance(v, bytes) else v for v in (keyword, val))
        self.__setup.change({str(keyword): val}, {})

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Factors to multiply by. As in Ipopt, they need nlp_scaling_method = "user-scaling"."""
        self.__setup.change(
            {}, {"objective": obj_scaling, "variable": x_scaling, "constraint": g_scaling}
        )

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[Array, dict[str, Any]]:
        """The solution, and cyipopt's `info`."""
        setup = self.__setup
        if np.size(x) != setup.size:
            raise InputError(f"x: expected {setup.size} values, found {np.size(x)}")
        rows = -np.asarray(lagrange, float) if np.size(lagrange) else np.zeros(setup.count)
        at_lower, at_upper = (np.asarray(z, float) if np.size(z) else 0.0 for z in (zl, zu))
        bounds = np.subtract(at_lower, at_upper)
        self.result = setup.solver().solve(np.ravel(x), multipliers=(rows, bounds))
        return self.result.x.copy(), _info(self.result, setup.count)

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any] | None:
        """Within `intermediate`: x and g. The multipliers are not known there, and are NaN."""
        setup = self.__setup
        if (x := setup.x) is None:
            return None
        unknown = {"mult_g": setup.count, "mult_x_L": x.size, "mult_x_U": x.size}
        values = np.ravel(setup.fields["constraints"](x.copy())) if setup.count else np.zeros(0)
        return {"x": x.copy(), "g": values} | {k: np.full(n, np.nan) for k, n in unknown.items()}

    def close(self) -> None:
        """There is nothing to free."""

    addOption, setProblemScaling = add_option, set_problem_scaling


class _Setup:
    """What a `Problem` holds. It is apart, so that a subclass may use any name for its own."""

    def __init__(self, owner: Any, size: int, count: int) -> None:
        self.size, self.count, self.fields = size, count, fields_of(owner, size, count)
        self._intermediate = getattr(owner, "intermediate", None)
        self._options, self._factors = dict[str, Any](), dict[str, Any]()
        self._solver: Solver | None = None
        self.x: Array | None = None  # of the latest iteration
        self._goes_on = True

    def change(self, options: dict[str, Any], factors: dict[str, Any]) -> None:
        read_options({k: v for k, v in options.items() if k not in _LATER}, reads_usual_file=False)
        self._options, self._factors = self._options | options, self._factors | factors
        self._solver = None

    def solver(self) -> Solver:
        if self._solver is None:
            options, fields = dict(self._options), dict(self.fields)
            sign = float(options.pop("obj_scaling_factor", 1.0))
            if options.get("nlp_scaling_method") == "user-scaling":
                sign *= self._factors.get("objective", 1.0)
                fields |= {
                    f"{k}_scale": 1 / np.abs(v) for k, v in self._factors.items() if v is not None
                }
            config, observers, level = read_options(options)
            self._solver = Solver(
                own.Problem(x0=np.zeros(self.size), maximize=sign < 0, **fields),
                config,
                callback=(lambda _: not self._goes_on) if self._intermediate else None,
                observers=[*observers, *[Log()] * bool(level), *[self] * bool(self._intermediate)],
            )
        return self._solver

    @hookimpl
    def rsqp_iteration(self, iteration: Iteration) -> None:
        """Ipopt's figures, with zero for those that this run does not have."""
        length = 0.0 if math.isnan(iteration.step_length) else iteration.step_length
        before = self.x if iteration.number and self.x is not None else iteration.x
        self.x, details = iteration.x, iteration.details
        errors = iteration.objective, iteration.infeasibility, iteration.optimality
        step = details.get("mu", 0.0), float(abs(self.x - before).max()) / (length or 1.0)
        rest = details.get("delta_w", 0.0), length, length, 0
        assert self._intermediate is not None
        answer = self._intermediate(
            int(is_restoring(iteration)), iteration.number, *errors, *step, *rest
        )
        self._goes_on = answer is None or bool(answer)


_LATER = ("obj_scaling_factor", "output_file", "option_file_name")  # they are read for the solve


def _info(result: Result, count: int) -> dict[str, Any]:
    values, rows, bounds = np.full(count, np.nan), np.zeros(count), np.zeros(result.x.size)
    sign = 1.0
    with contextlib.suppress(InputError, EvaluationError):
        point = final_state(result, "values").point
        values, sign = point.sample.constraints.copy(), point.model.evaluator.sign
        rows, bounds = -result.multipliers.constraints, result.multipliers.bounds
    return {
        "x": result.x,
        "g": values,
        "obj_val": result.fun,
        "mult_g": rows,
        "mult_x_L": np.where(sign * bounds > 0, bounds, 0.0),
        "mult_x_U": np.where(sign * bounds < 0, -bounds, 0.0),
        "status": status_of(result)[0],
        "status_msg": result.message.encode(),
    }


def minimize_ipopt(
    fun: Any,
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: Mapping[Any, Any] | None = None,
) -> Any:
    """`rsqp.minimize`, with cyipopt's order of arguments, its `status` and its `info`."""
    keys = {k.decode() if isinstance(k, bytes) else k: v for k, v in (options or {}).items()}
    keys = {key: v.decode() if isinstance(v, bytes) else v for key, v in keys.items()}
    parts = args, jac, hess, bounds, constraints, tol, callback, keys
    found = minimize(fun, np.atleast_1d(x0), *parts, hessp=hessp, method=method, kwargs=kwargs)
    found.info = _info(found.result, np.size(found.get("multipliers", ())))
    found.status, found.message = found.info["status"], found.info["status_msg"]
    found.x = found.x if np.ndim(x0) else found.x[0]
    return found
