"""`curve_fit`: SciPy's interface to fits of a model to data, with constraints."""

import inspect
import warnings
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import linalg

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp._engine.verdicts import listed
from rsqp._model.inputs import Function
from rsqp._run.result import uncertainty
from rsqp.frontends._scipy.fit_data import Data, read_data
from rsqp.frontends._scipy.least_squares import least_squares, read_ends

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def curve_fit(
    f: Function,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Function | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Like `scipy.optimize.curve_fit`. `constraints` are as in `minimize`, on all parameters.

    Other keywords go to `rsqp.least_squares`. A fit that fails raises RuntimeError.
    See docs/least-squares.md.
    """
    if not callable(f):
        raise InputError(f"f must be a function, found {type(f).__name__}")
    if "args" in kwargs:
        raise InputError("curve_fit takes no args. Bind them with functools.partial.")
    names = _parameter_names(f)
    if p0 is None and not names:
        raise InputError("The signature of f does not show its parameters. Give p0.")
    lower, upper = read_ends(bounds, len(names) if p0 is None else np.size(p0))
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy)

    fit = least_squares(
        _Errors(f, data),
        _inside(lower, upper) if p0 is None else np.ravel(p0),
        jac=_Slopes(jac, data) if callable(jac) else jac or "2-point",
        bounds=(lower, upper),
        method=method or "trf",
        constraints=constraints,
        **_without_those_of_leastsq(kwargs, jac),
    )
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")

    is_free = bool(np.isinf([lower, upper]).all()) and not np.size(fit.multipliers)
    is_minpacks = is_free and method in (None, "lm")
    covariance = _covariance(fit, names, absolute_sigma, is_all_or_nothing=is_minpacks)
    if not full_output:
        return fit.x, covariance
    details = {"nfev": fit.nfev, "fvec": fit.fun, "result": fit.result}
    if is_minpacks and isinstance(fit.jac, np.ndarray):
        details |= _factors_of_minpack(fit)
    return fit.x, covariance, details, fit.message, fit.status


@attrs.frozen
class _Errors:
    """Unlike a closure, it can be pickled for `workers`."""

    model: Function
    data: Data

    def __call__(self, parameters: Array) -> Array:
        return self.data.errors(self.model(self.data.x, *parameters))


@attrs.frozen
class _Slopes:
    jacobian: Function
    data: Data

    def __call__(self, parameters: Array) -> Any:
        return self.data.weighted(self.jacobian(self.data.x, *parameters))


def _parameter_names(model: Function) -> list[str]:
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    return [own.name for own in parameters if own.kind <= own.POSITIONAL_OR_KEYWORD][1:]


def _inside(lower: Array, upper: Array) -> Array:
    """SciPy's start: 1, or the middle of two bounds, or 1 from a single one."""
    start = np.ones(lower.size)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    start[has_lower] = lower[has_lower] + 1
    start[has_upper] = upper[has_upper] - 1
    has_both = has_lower & has_upper
    start[has_both] = (lower[has_both] + upper[has_both]) / 2
    return start


def _without_those_of_leastsq(given: dict[str, Any], jac: Any) -> dict[str, Any]:
    """Under 'lm', SciPy takes the keywords of `leastsq`."""
    keywords = dict(given)
    if maxfev := keywords.pop("maxfev", None):
        keywords.setdefault("max_nfev", maxfev)
    if epsfcn := keywords.pop("epsfcn", None):
        keywords.setdefault("diff_step", max(epsfcn, np.finfo(float).eps) ** 0.5)
    if (diag := keywords.pop("diag", None)) is not None:
        keywords.setdefault("x_scale", 1 / np.asarray(diag, dtype=float))
    if keywords.pop("col_deriv", False) and callable(jac):
        raise InputError("col_deriv is not offered. Have jac return the transpose.")
    keywords.pop("factor", None)  # MINPACK's first radius
    return keywords


def _covariance(
    fit: "OptimizeResult", names: list[str], absolute_sigma: bool, is_all_or_nothing: bool
) -> Array:
    unknown = np.full((fit.x.size, fit.x.size), np.inf)
    try:
        found = uncertainty(fit.result)
    except InputError as error:
        _warn(str(error))
        return unknown
    if absolute_sigma:
        found = attrs.evolve(found, variance=1.0)
    if found.variance == np.inf:
        _warn("the data leave no degree of freedom for their variance")
        return unknown
    if found.names:
        columns = found.is_undetermined.nonzero()[0]
        own = [names[j] if j < len(names) else f"p[{j}]" for j in columns]
        _warn(f"the data do not determine {listed(own)}")
        if is_all_or_nothing:  # as SciPy's 'lm' has it
            return unknown
    return found.covariance()


def _warn(reason: str) -> None:
    from scipy.optimize import OptimizeWarning

    # Scripts filter this warning by its first words.
    message = f"Covariance of the parameters could not be estimated: {reason}"
    warnings.warn(message, OptimizeWarning, stacklevel=4)


def _factors_of_minpack(fit: "OptimizeResult") -> dict[str, Array]:
    """Of a QR with pivoting, as `leastsq` reports it."""
    orthonormal, triangle, order = linalg.qr(fit.jac, mode="economic", pivoting=True)
    fjac = np.zeros(fit.jac.T.shape)
    fjac[:, : len(triangle)] = triangle.T
    return {"fjac": fjac, "ipvt": order, "qtf": fit.fun @ orthonormal}
