"""Positive definite stand-ins for an indefinite reduced Hessian.

Curvature along the active constraints is kept where it is positive, and so is Newton's rate.
"""

import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import Array, BreakdownError, Iterate


def convex(matrix: Array, iterate: Iterate, floor: float) -> Array:
    """The matrix with its eigenvalues flipped and floored where they need it."""
    if _exceeds(matrix, floor):
        return matrix
    return _repaired(matrix, *iterate.frame(iterate.active.rows), floor)


def convex_if_above(matrix: Array, least: Array, iterate: Iterate) -> Array | None:
    """`convex`, if the active set leaves directions free and the matrix exceeds `least` on them."""
    if iterate.active.rows.size >= len(matrix):
        return None
    surplus = matrix - least
    if _exceeds(surplus, 0.0):
        return matrix
    frame, held = iterate.frame(iterate.active.rows)
    if held and _exceeds(frame[held:] @ surplus @ frame[held:].T, 0.0):
        return _repaired(matrix, frame, held, 1e-8)
    return None


def _exceeds(matrix: Array, floor: float) -> bool:
    """Whether every eigenvalue lies above the floor."""
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] -= floor
    return not matrix.size or not lapack.dpotrf(shifted)[1]


def _repaired(matrix: Array, frame: Array, held: int, floor: float) -> Array:
    if not np.isfinite(matrix).all():
        raise BreakdownError("the reduced Hessian is not finite")
    if not 0 < held < len(matrix):
        return _flipped(matrix, floor)
    turned = frame @ matrix @ frame.T
    free, coupling = _flipped(turned[held:, held:], floor), turned[held:, :held]
    through = coupling.T @ lapack.dgesv(free, coupling)[2]
    turned[held:, held:] = free
    turned[:held, :held] = _flipped(turned[:held, :held] - through, floor) + through
    # A nearly flat free direction can blow up the rest, and then a plain flip is safer.
    if not np.abs(turned).max() <= 1e4 * max(floor, np.abs(matrix).max()):
        return _flipped(matrix, floor)
    return _flipped(frame.T @ turned @ frame, floor)


def _flipped(matrix: Array, floor: float) -> Array:
    values, vectors, _ = lapack.dsyevd(matrix)
    values = np.abs(values)
    return np.asarray(vectors * np.maximum(values, max(floor, 1e-12 * values.max())) @ vectors.T)
