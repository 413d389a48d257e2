"""cyipopt's `Problem` and `minimize_ipopt`, so that a program changes only its import."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError, InputError
from rsqp.frontends._cyipopt import replacement
from rsqp.frontends._cyipopt.info import info_of
from rsqp.frontends._cyipopt.setup import Setup
from rsqp.frontends._cyipopt.triangles import from_triangle, with_whole_hessians
from rsqp.frontends._ipopt.options import IPOPTS_TOL, STRICTER
from rsqp.frontends._replacement import Patches, Replacement
from rsqp.frontends._scipy.minimize import minimize

__all__ = [
    "IPOPT_VERSION",
    "CyIpoptEvaluationError",
    "Problem",
    "minimize_ipopt",
    "replace_ipopt",
    "set_logging_level",
]

IPOPT_VERSION = (3, 14, 11)  # whose interface this module has
_patches = Patches(lambda patches: replacement.apply(patches, sys.modules[__name__]))


def replace_ipopt() -> Replacement:
    """From now on, `import cyipopt` gives rsqp, whether or not cyipopt is installed.

    Call it before you import a package that uses cyipopt. Call `undo()` on what it returns, or
    use that in a `with` statement, to get Ipopt back.
    """
    return _patches.replacement()


def set_logging_level(level: int | None = None) -> None:
    """It changes nothing, since this module logs nothing of its own."""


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
        limits = {"lower": lb, "upper": ub, "constraint_lower": cl, "constraint_upper": cu}
        self.__setup = Setup(self if problem_obj is None else problem_obj, n, m, limits)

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
        self.result = setup.solve(np.ravel(x), multipliers=(rows, bounds))
        return self.result.x.copy(), info_of(self.result, setup.count)

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any] | None:
        """Within `intermediate`: x, g and the multipliers. `scaled` changes nothing."""
        current = self.__setup.current
        return None if current is None else current.iterate()

    def get_current_violations(self, scaled: bool = False) -> dict[str, Any] | None:
        """Within `intermediate`: the residuals of the KKT conditions, with cyipopt's keys."""
        self.__setup.require_solving("get_current_violations")
        current = self.__setup.current
        return None if current is None else current.violations()

    def close(self) -> None:
        """There is nothing to free."""

    addOption, setProblemScaling = add_option, set_problem_scaling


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
    if isinstance(bounds, list | tuple | np.ndarray) and _is_one_pair(bounds):
        bounds = [bounds]
    if tol is None and not keys.keys() & {"tol", "ftol", "gtol", "preset"}:
        keys.setdefault("optimality_tolerance", STRICTER * IPOPTS_TOL)
    hess, constraints = from_triangle(hess), with_whole_hessians(constraints)
    parts = args, jac, hess, bounds, constraints, tol, callback, keys
    found = minimize(fun, np.atleast_1d(x0), *parts, hessp=hessp, method=method, kwargs=kwargs)
    found.info = info_of(found.result, np.size(found.get("multipliers", ())))
    found.status, found.message = found.info["status"], found.info["status_msg"]
    found.x = found.x if np.ndim(x0) else found.x[0]
    return found


def _is_one_pair(bounds: Any) -> bool:
    """cyipopt takes that for all variables."""
    return len(bounds) == 2 and all(end is None or np.ndim(end) == 0 for end in bounds)
