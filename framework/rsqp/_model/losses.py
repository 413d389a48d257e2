"""Robust losses, with SciPy's names. Each is a function ρ(z) of the squared residuals z."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError

SMALL = 1e-5  # a z below which a user's ρ(z) may be lost in rounding


Terms = tuple[Array, Array, Array]  # ρ, ρ′ and ρ″


def _linear(z: Array) -> Terms:
    return z, np.ones(z.size), np.zeros(z.size)


def _huber(z: Array) -> Terms:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


def _soft_l1(z: Array) -> Terms:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _cauchy(z: Array) -> Terms:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -(slope**2)


def _arctan(z: Array) -> Terms:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope**2


LOSSES = {
    "linear": _linear,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


def loss_terms(loss: str | Callable[[Array], Any], z: Array) -> Terms:
    if isinstance(loss, str):
        return LOSSES[loss](z)
    rho = np.asarray(loss(z.copy()), dtype=float)
    if rho.shape != (3, z.size):
        raise InputError(
            f"loss must return ρ, ρ′ and ρ″ in shape (3, {z.size}), found shape {rho.shape}"
        )
    value, slope, curvature = rho
    if (value < -(SMALL**2)).any():
        raise InputError("loss must not return a negative ρ. Add a constant to it.")
    by_series = z * (slope - 0.5 * curvature * z)
    is_rounded = (z < SMALL) & (abs(value - by_series) < SMALL**2)
    return np.maximum(0.0, np.where(is_rounded, by_series, value)), slope, curvature


class Rooted(NamedTuple):
    """Residuals whose half sum of squares is the robust objective."""

    residuals: Array
    slopes: Array | None = None  # of each by the user's residual; None for ones


def rooted(residuals: Array, loss: str | Callable[[Array], Any], scale: float) -> Rooted:
    """±C √ρ(r²/C²) for each residual r, which makes a robust fit a plain one (Zach, 2014)."""
    if loss == "linear":
        return Rooted(residuals)
    z = (residuals / scale) ** 2
    value, slope, _ = loss_terms(loss, z)
    root = np.sqrt(value)
    slopes = np.sqrt(abs(slope))  # the limit at a zero
    np.divide(slope * np.sqrt(z), root, out=slopes, where=root > 0)
    return Rooted(np.copysign(scale * root, residuals), slopes)
