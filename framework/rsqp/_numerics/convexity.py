"""Positive definite stand-ins for an indefinite reduced Hessian.

Curvature along the active constraints is kept where it is positive, and so is Newton's rate.
"""

import numpy as np
from scipy.linalg import lapack

from rsqp._base.arrays import Array
from rsqp._base.errors import BreakdownError

GROWTH = 1e8  # of the largest entry: beyond it, half of the digits are lost


def eigenvalues_exceed(matrix: Array, floor: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix lies above the floor."""
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] -= floor
    return not matrix.size or not lapack.dpotrf(shifted)[1]


def convexified(matrix: Array, frame: Array, held: int, floor: float) -> Array:
    """The first `held` rows of the orthonormal `frame` span the active constraints' normals."""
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
    if not np.abs(turned).max() <= GROWTH * max(floor, np.abs(matrix).max()):
        return _flipped(matrix, floor)
    return _flipped(frame.T @ turned @ frame, floor)


def _flipped(matrix: Array, floor: float) -> Array:
    values, vectors, _ = lapack.dsyevd(matrix)
    values = np.abs(values)
    return np.asarray(vectors * np.maximum(values, max(floor, 1e-12 * values.max())) @ vectors.T)
