"""Robust losses, with SciPy's names. Each gives ρ(z) and ρ′(z) for the squared residuals z."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError

SMALL = 1e-5  # a z below which a user's ρ(z) − ρ(0) may be lost in rounding


def _huber(z: Array) -> tuple[Array, Array]:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root


def _soft_l1(z: Array) -> tuple[Array, Array]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root


def _cauchy(z: Array) -> tuple[Array, Array]:
    return np.log1p(z), 1 / (1 + z)


def _arctan(z: Array) -> tuple[Array, Array]:
    return np.arctan(z), 1 / (1 + z * z)


_NAMED = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}
LOSSES = ("linear", *_NAMED)


def _users(loss: Callable[[Array], Any], z: Array) -> tuple[Array, Array]:
    rho = np.asarray(loss(z.copy()), dtype=float)
    if rho.shape != (3, z.size):
        raise InputError(
            f"loss must return ρ, ρ′ and ρ″ in shape (3, {z.size}), found shape {rho.shape}"
        )
    value, slope, curvature = rho
    if (value < 0).any():
        raise InputError("loss must not return a negative ρ")
    is_small = (z < SMALL) & (value <= 2 * slope * z + SMALL**2)
    by_series = z * (slope - 0.5 * curvature * z)
    return np.where(is_small & (by_series >= 0), by_series, value), slope


class Rooted(NamedTuple):
    """Residuals whose half sum of squares is the robust objective."""

    residuals: Array
    slopes: Array | None = None  # of each by the user's residual; None for ones


def rooted(residuals: Array, loss: str | Callable[[Array], Any], scale: float) -> Rooted:
    """±C √ρ(r²/C²) for each residual r, which makes a robust fit a plain one (Zach, 2014)."""
    if loss == "linear":
        return Rooted(residuals)
    z = (residuals / scale) ** 2
    value, slope = _users(loss, z) if callable(loss) else _NAMED[loss](z)
    root = np.sqrt(value)
    slopes = np.sqrt(abs(slope))  # the limit at a zero
    np.divide(slope * np.sqrt(z), root, out=slopes, where=root > 0)
    return Rooted(np.copysign(scale * root, residuals), slopes)
