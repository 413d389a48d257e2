"""`minimize`: SciPy's interface to the solver."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import table
from rsqp._config.config import Config, parse, wrap
from rsqp._config.presets import KEYS
from rsqp._config.settings import Settings
from rsqp._model.blocks import Stack
from rsqp._model.inputs import Function
from rsqp._model.problem import Problem
from rsqp._run.log import Log
from rsqp._run.solve import solve
from rsqp.frontends._ipopt.options import LINEAR_SOLVERS, is_ipopts, read_options
from rsqp.frontends._scipy.workers import mapping_of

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
    "memory_limit": 14,
    "stopped": 99,
}
_RENAMED = {
    "max_iter": "max_iterations",
    "maxiter": "max_iterations",
    "maxfun": "max_evaluations",
    "maxfev": "max_evaluations",
}
_SCALES = ("objective_scale", "variable_scale", "constraint_scale")
_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov", "rsqp"),
)
_NO_COUNTERPART = (  # of trust-constr, and of L-BFGS-B
    *("xtol", "barrier_tol", "sparse_jacobian", "factorization_method", "initial_tr_radius"),
    *("initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance"),
    *("maxcor", "maxls"),
)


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
    method: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """Like `scipy.optimize.minimize`, and usable as its `method`. See docs/from-scipy.md.

    `options` is the config as a mapping, plus SciPy's options, the scales of a `Problem`,
    `warm_start` and `checkpoint`. `method` may name any of SciPy's, and changes nothing.
    """
    # These import scipy.optimize, which is slow.
    from rsqp.frontends._scipy import forms, results

    if not (method is None or method is minimize or str(method).lower() in _METHODS):
        advice = suggestion(str(method).lower(), _METHODS)
        raise InputError(f"method: unknown method {method!r}. {advice}")
    keys = table({**(options or {}), **more_options}, "options: ")
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True remembers too little
        fun, jac = vars(fun)["fun"], True
    fun, jac, hess, hessp = (forms.with_args(f, args, kwargs) for f in (fun, jac, hess, hessp))
    problem, unknown = _problem(fun, x0, jac, (hess, hessp), bounds, constraints, keys)
    shown, level = keys.pop("disp", False), keys.pop("iprint", 1)
    observers = [Log()] if keys.pop("verbose", 0) or (shown and level) else []
    starts = {name: keys.pop(name, None) for name in ("warm_start", "checkpoint")}
    workers, (config, more) = (
        keys.pop("workers", None),
        _config(keys, keys.pop("tol", tol), unknown),
    )
    observers = [*more] if any(isinstance(own, Log) for own in more) else [*observers, *more]
    with mapping_of(None if callable(problem.gradient) else workers, fun) as mapping:
        result = solve(
            attrs.evolve(problem, workers=mapping) if mapping else problem,
            config,
            callback=results.adapted(callback) if callback else None,
            observers=observers,
            **starts,
        )
    return results.optimize_result(result, STATUS_CODES[result.status_name], bounds is not None)


def _problem(
    fun: Function,
    x0: Any,
    jac: Any,
    second: tuple[Any, Any],
    bounds: Any,
    constraints: Any,
    keys: dict[str, Any],
) -> tuple[Problem, dict[str, str]]:
    """With the constraints' unknown keys. It takes the options that belong to it out of `keys`."""
    from rsqp.frontends._scipy import forms

    if jac is True:
        together = forms.Together(fun)
        fun, jac = together.value, together.gradient
    step, eps = keys.pop("finite_diff_rel_step", None), keys.pop("eps", None)
    if step is None and eps is not None and np.max(eps) > 1e-7:  # smaller ones are ours anyway
        step = eps / np.maximum(1.0, np.abs(x0))  # SLSQP's is absolute
    size, way, unknown = np.size(x0), jac if isinstance(jac, str) else None, dict[str, str]()
    lower, upper = forms.read_bounds(bounds, size)
    blocks = forms.read_constraints(constraints, size, way, step, unknown)
    problem = Problem(
        fun,
        x0,
        gradient=None if jac is False else jac,
        constraints=Stack(tuple(block for block, _ in blocks)) if blocks else None,
        lower=lower,
        upper=upper,
        difference_step=step,
        **{name: keys.pop(name) for name in _SCALES if name in keys},
    )
    return forms.with_hessian(problem, *second, blocks), unknown


def _config(keys: dict[str, Any], tol: Any, unknown: Mapping[str, str]) -> tuple[Config, list[Any]]:
    """With the observers that Ipopt's options ask for."""
    for theirs, ours in _RENAMED.items():
        if (value := keys.pop(theirs, None)) is not None:
            keys.setdefault(ours, value)
    # These may tighten our tests, but never loosen them, since a loose one would call an
    # unsolved point solved. In SLSQP they are a precision in f.
    if given := [p for p in (keys.pop("ftol", tol), keys.pop("gtol", None)) if p is not None]:
        if not all(isinstance(p, int | float | np.number) and p >= 0 for p in given):
            raise InputError(f"tol, ftol and gtol must be at least 0, found {given}")
        usual = Settings()
        for name in ("optimality_tolerance", "feasibility_tolerance"):
            keys.setdefault(name, min(max(float(min(given)), 1e-14), getattr(usual, name)))
    from rsqp.frontends._scipy import forms

    notices = forms.warn_of_keys(unknown, stacklevel=4)
    if ignored := [key for key in _NO_COUNTERPART if keys.pop(key, None) is not None]:
        notices.append(f"These options have no counterpart, and are ignored: {', '.join(ignored)}.")
    observers: list[Any] = []
    if any(
        is_ipopts(key) and (key not in KEYS or str(keys[key]) in LINEAR_SOLVERS) for key in keys
    ):
        options = read_options(keys, reads_usual_file=False)
        config, observers = options.config, options.with_log()
        notices = [*notices, *parse(config).notices]
    else:
        config = Config(keys)
    return wrap(
        attrs.evolve(parse(config), notices=tuple(notices))
    ) if notices else config, observers
