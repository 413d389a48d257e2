"""The data of `curve_fit`: checked, without their NaNs, and weighted by their errors."""

from typing import Any

import attrs
import numpy as np
from scipy import linalg, sparse

from rsqp._base.arrays import Array, dense
from rsqp._base.errors import InputError
from rsqp._model.inputs import numbers


@attrs.frozen(eq=False)
class Data:
    x: Any  # whatever the model takes
    y: Array
    sigma: Array | None  # standard deviations, or the lower Cholesky factor of their covariance

    def errors(self, predicted: Any) -> Array:
        shape = np.shape(predicted)
        # A column minus a row would silently be a matrix.
        if self.y.size > 1 and np.size(predicted) > 1 and shape != self.y.shape:
            if np.size(predicted) != self.y.size or 1 not in (len(shape), self.y.ndim):
                raise InputError(f"f returned shape {shape}, but ydata has shape {self.y.shape}")
            predicted = np.reshape(predicted, self.y.shape)
        return np.asarray(self.weighted(np.ravel(np.asarray(predicted) - self.y)))

    def weighted(self, rows: Any) -> Any:
        """Errors or their Jacobian, in units of the standard deviation."""
        if self.sigma is None:
            return rows
        if self.sigma.ndim == 2:
            rows = dense(rows) if sparse.issparse(rows) else rows
            return linalg.solve_triangular(self.sigma, rows, lower=True, check_finite=False)
        if sparse.issparse(rows):
            return sparse.diags_array(np.broadcast_to(1 / self.sigma, rows.shape[:1])) @ rows
        return (np.asarray(rows).T / self.sigma).T


def read_data(x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: Any) -> Data:
    if nan_policy not in (None, "raise", "omit"):
        raise InputError(f"nan_policy must be None, 'raise' or 'omit', found {nan_policy!r}")
    if check_finite is None:
        check_finite = nan_policy is None
    y = numbers(y, "ydata")
    arrays = {"ydata": y}
    if isinstance(x, list | tuple | np.ndarray):
        x = arrays["xdata"] = numbers(x, "xdata")
    elif nan_policy is not None and hasattr(x, "__array__"):
        arrays["xdata"] = numbers(x, "xdata")
    if not y.size:
        raise InputError("ydata is empty, so there is nothing to fit")
    if sigma is not None:
        sigma = _checked_shape(numbers(sigma, "sigma"), y)

    for name, values in arrays.items():
        if check_finite and not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity. nan_policy='omit' leaves NaNs out.")
        if nan_policy == "raise" and np.isnan(values).any():
            raise InputError(f"{name} holds NaN, and nan_policy is 'raise'")
    if nan_policy == "omit" and any(np.isnan(values).any() for values in arrays.values()):
        x, y, sigma = _without_nans(arrays.get("xdata"), y, sigma)
    return Data(x, y, None if sigma is None else _root(sigma))


def _checked_shape(sigma: Array, y: Array) -> Array:
    if sigma.size == 1 or sigma.shape in (y.shape, (y.size,)):
        return sigma.ravel()
    if sigma.shape != (y.size, y.size):
        raise InputError(
            f"sigma: expected a number, shape ({y.size},) or shape ({y.size}, {y.size}), "
            f"found shape {sigma.shape}"
        )
    return sigma


def _without_nans(x: Array | None, y: Array, sigma: Array | None) -> tuple[Array, Array, Any]:
    if x is None or y.ndim != 1 or x.shape[-1:] != y.shape:
        raise InputError(
            "nan_policy='omit' needs a vector of ydata, and as many points along xdata's last axis"
        )
    is_kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, y.size).any(axis=0))
    if not is_kept.any():
        raise InputError("Every point has a NaN, so there is nothing to fit")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[is_kept] if sigma.ndim == 1 else sigma[np.ix_(is_kept, is_kept)]
    return x[..., is_kept], y[is_kept], sigma


def _root(sigma: Array) -> Array:
    if sigma.ndim == 1:
        if (np.isnan(sigma) | (sigma == 0)).any():
            raise InputError("sigma holds a zero or a NaN, so a point would have no weight to use")
        return sigma
    try:
        return np.asarray(linalg.cholesky(sigma, lower=True))
    except ValueError:
        raise InputError("sigma is a covariance matrix, and must be positive definite") from None
