"""`minimize`: SciPy's interface to the solver."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rsqp._base.errors import EvaluationError, InputError
from rsqp._base.files import table
from rsqp._config.config import Config
from rsqp._config.hooks import Iteration
from rsqp._config.settings import Settings
from rsqp._model.blocks import Stack
from rsqp._model.problem import Function, Problem
from rsqp._run.log import Log
from rsqp._run.result import Result, final_state
from rsqp._run.solve import solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# SLSQP's numbers where it has one of the same meaning.
STATUS_CODES = {
    "solved": 0,
    "infeasible": 4,
    "stalled": 8,
    "iteration_limit": 9,
    "evaluation_limit": 10,
    "time_limit": 11,
    "unbounded": 12,
    "evaluation_error": 13,
    "stopped": 99,
}
SMALL = 30  # variables: up to here, the default would do without the Hessian
_RENAMED = {
    "max_iter": "max_iterations",
    "maxiter": "max_iterations",
    "maxfun": "max_evaluations",
    "maxfev": "max_evaluations",
}


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    hessp: Function | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """Like `scipy.optimize.minimize`, and usable as its `method`. See docs/from-scipy.md.

    `options` is the config as a mapping, plus SLSQP's options, `warm_start` and `checkpoint`.
    """
    from rsqp.frontends import _scipy_forms as forms  # it imports scipy.optimize, which is slow

    keys = table({**(options or {}), **more_options}, "options: ")
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True remembers too little
        fun, jac = vars(fun)["fun"], True
    fun, jac = forms.with_args(fun, args), forms.with_args(jac, args)
    if jac is True:
        together = forms.Together(fun)
        fun, jac = together.value, together.gradient
    step = keys.pop("finite_diff_rel_step", None)
    eps = keys.pop("eps", None)
    if step is None and eps is not None and np.max(eps) > 1e-7:  # smaller ones are ours anyway
        step = eps / np.maximum(1.0, np.abs(x0))  # SLSQP's is absolute
    size = np.size(x0)
    lower, upper = forms.read_bounds(bounds, size)
    blocks = forms.read_constraints(constraints, size, jac if isinstance(jac, str) else None, step)
    problem = Problem(
        fun,
        x0,
        gradient=None if jac is False else jac,
        constraints=Stack(tuple(block for block, _ in blocks)) if blocks else None,
        lower=lower,
        upper=upper,
        difference_step=step,
    )
    if hess is not None or hessp is not None:
        second = forms.with_args(hess, args), forms.with_args(hessp, args)
        problem = forms.with_hessian(problem, *second, blocks)
    if (
        (problem.hessian or problem.hessian_product)
        and size <= SMALL
        and not {"preset", "step", "second_derivatives"} & keys.keys()
    ):
        keys.setdefault("hessian", "exact")  # whoever writes out a Hessian expects it to be used
    shown, level = keys.pop("disp", False), keys.pop("iprint", 1)
    keys.pop("workers", None)  # SLSQP's, for parallel differences; ours run in turn
    starts = {name: keys.pop(name, None) for name in ("warm_start", "checkpoint")}
    result = solve(
        problem,
        _config(keys, keys.pop("tol", tol)),
        callback=_adapted(callback) if callback else None,
        observers=[Log()] if shown and level else (),
        **starts,
    )
    return _optimize_result(result)


def _config(keys: dict[str, Any], tol: Any) -> Config:
    for theirs, ours in _RENAMED.items():
        if (value := keys.pop(theirs, None)) is not None:
            keys.setdefault(ours, value)
    # In SLSQP both are a precision in f. They may tighten our tests, but never loosen them,
    # since a loose one would call an unsolved point solved.
    precision = keys.pop("ftol", tol)
    if precision is not None:
        if not isinstance(precision, int | float | np.number) or not precision >= 0:
            raise InputError(f"tol and ftol must be at least 0, found {precision!r}")
        usual = Settings()
        for name in ("optimality_tolerance", "feasibility_tolerance"):
            keys.setdefault(name, min(max(float(precision), 1e-14), getattr(usual, name)))
    return Config(keys)


def _adapted(callback: Function) -> Callable[[Iteration], object]:
    from scipy.optimize import OptimizeResult

    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-ins have none
        return lambda iteration: callback(iteration.x.copy())
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def adapted(iteration: Iteration) -> object:
        state = OptimizeResult(x=iteration.x.copy(), fun=iteration.objective, nit=iteration.number)
        if set(parameters) == {"intermediate_result"}:
            return callback(intermediate_result=state)
        return callback(state.x, state) if len(required) == 2 else callback(state.x)

    return adapted


def _optimize_result(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    gradient, multipliers = np.full(result.x.size, np.nan), {}
    with contextlib.suppress(InputError, EvaluationError):
        found = result.multipliers
        multipliers = {"multipliers": found.constraints, "bound_multipliers": found.bounds}
        gradient = final_state(result, "gradient").point.sample.gradient.copy()
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=STATUS_CODES[result.status_name],
        status_name=result.status_name,
        message=result.message,
        nit=result.nit,
        jac=gradient,
        nfev=result.counts["objective"],
        njev=result.counts["gradient"],
        maxcv=result.infeasibility,
        result=result,
        **multipliers,
    )
