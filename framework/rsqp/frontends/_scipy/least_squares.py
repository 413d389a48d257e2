"""`least_squares`: SciPy's interface to fits, with constraints."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from rsqp._base.arrays import EPSILON, Array
from rsqp._base.errors import InputError, suggestion
from rsqp._config.config import Config, ConfigSource, parse, wrap
from rsqp._model.blocks import Stack
from rsqp._model.inputs import Function, limits, numbers
from rsqp._model.problem import Problem
from rsqp._model.residuals import Residuals
from rsqp._run.log import Log
from rsqp._run.observers import Observers
from rsqp._run.run import Run
from rsqp.frontends._scipy.workers import mapping_of

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

METHODS = ("trf", "dogbox", "lm")
TIGHTEST = 1e-14


def least_squares(
    fun: Function,
    x0: Any,
    jac: Function | str = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Function | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    config: ConfigSource = None,
) -> "OptimizeResult":
    """Like `scipy.optimize.least_squares`, with `constraints` as in `minimize`.

    `method`, `tr_solver` and `tr_options` change nothing. `config` is as in `rsqp.solve`.
    See docs/least-squares.md.
    """
    # These import scipy.optimize, which is slow.
    from rsqp.frontends._scipy import fit_results, forms

    _check_choice("method", method, METHODS)
    _check_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    _check_choice("verbose", verbose, (0, 1, 2))
    if not (max_nfev is None or (isinstance(max_nfev, Real) and max_nfev > 0)):
        raise InputError(f"max_nfev must be None or positive, found {max_nfev!r}")

    fun, jac = (forms.with_args(own, tuple(args), kwargs) for own in (fun, jac))
    residuals = Residuals(fun, jacobian=jac, sparsity=jac_sparsity, loss=loss, loss_scale=f_scale)
    problem = _problem(residuals, x0, bounds, constraints, diff_step, x_scale)
    observers = Observers(
        [Log()] if verbose == 2 else [],
        callback=fit_results.adapted(callback, residuals) if callback else None,
    )
    parsed = parse(_with_tolerances(config, ftol=ftol, xtol=xtol, gtol=gtol))
    with mapping_of(None if callable(jac) else workers, fun) as mapping:
        if mapping:
            problem = attrs.evolve(problem, workers=mapping)
        run = Run(problem, parsed, None, observers, max_points=max_nfev or math.inf)
        result, _ = run.complete()

    found = fit_results.optimize_result(result)
    if verbose:
        print(f"{found.message}\n{found.nfev} evaluations of fun, to a cost of {found.cost:.4e}.")
    return found


def _check_choice(name: str, value: Any, known: tuple[Any, ...]) -> None:
    if value not in known:
        advice = suggestion(str(value), map(str, known))
        raise InputError(f"{name}: unknown value {value!r}. {advice}")


def _problem(
    residuals: Residuals, x0: Any, bounds: Any, constraints: Any, step: Any, x_scale: Any
) -> Problem:
    from rsqp.frontends._scipy import forms

    problem = Problem(residuals, x0)
    lower, upper = read_ends(bounds, problem.x0.size)
    is_outside = (problem.x0 < lower) | (problem.x0 > upper)
    if is_outside.any():
        j = int(is_outside.argmax())
        raise InputError(
            f"The initial guess x0[{j}] = {problem.x0[j]} is outside its bounds, "
            f"{lower[j]} and {upper[j]}"
        )

    unknown: dict[str, str] = {}
    way = residuals.jacobian if residuals.jacobian in ("2-point", "3-point") else None
    blocks = forms.read_constraints(constraints, problem.x0.size, way, step, unknown)
    forms.warn_of_keys(unknown, stacklevel=4)
    return attrs.evolve(
        problem,
        lower=lower,
        upper=upper,
        constraints=Stack(tuple(block for block, _ in blocks)) if blocks else None,
        difference_step=step,
        variable_scale=_variable_scale(x_scale),
    )


def read_ends(bounds: Any, size: int) -> tuple[Array, Array]:
    """Unlike `minimize`, a fit takes all lower bounds and then all upper ones."""
    if bounds is None:
        bounds = None, None
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be Bounds or the pair (lower, upper), each a number or one a variable"
        ) from None
    return limits(lower, upper, size, "bound")


def _variable_scale(x_scale: Any) -> Array | None:
    """One number for all variables says nothing of any, so the default's scales then hold."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    if isinstance(x_scale, str):
        raise InputError(f"x_scale must be 'jac' or positive numbers, found {x_scale!r}")
    scales = numbers(x_scale, "x_scale")
    if not ((scales > 0) & (scales < np.inf)).all():
        raise InputError("x_scale must be positive and finite")
    return scales if scales.ndim else None


def _with_tolerances(config: ConfigSource, **tolerances: float | None) -> ConfigSource:
    """They may tighten our tests, but never loosen them, as in `minimize`."""
    given = {name: value for name, value in tolerances.items() if value is not None}
    for name, value in given.items():
        if not (isinstance(value, Real) and value >= 0):
            raise InputError(f"{name} must be None or at least 0, found {value!r}")
    if not given or max(given.values()) < EPSILON:
        raise InputError("At least one of ftol, xtol and gtol must exceed the machine's precision")

    # Our test on f is the optimality tolerance to the power 3/2.
    wanted = max(min(given.values()), TIGHTEST) ** (2 / 3)
    parsed = parse(config)
    if wanted >= parsed.settings.optimality_tolerance:
        return config
    own: Config = wrap(parsed)
    return own.updated({"optimality_tolerance": float(wanted)})
