"""Keeps an orthonormal Z from jumping between one point and the next."""

import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import Array, Basis, BreakdownError, norm

FEW = 8  # directions, up to which an SVD is as quick


def continues(previous: Basis | None, dimension: int) -> bool:
    return previous is not None and previous.dimension == dimension > 0


def rotation(overlap: Array) -> Array:
    """The rotation of a new Z that brings it nearest to the old one, from Z_oldᵀ Z_new.

    Without it (orthogonal Procrustes), secant pairs from two points would mean nothing.
    """
    if len(overlap) > FEW:  # Newton and Schulz's iteration, if Z has hardly turned
        unit = np.eye(len(overlap))
        for _ in range(6):
            if not (error := norm((excess := overlap.T.dot(overlap) - unit).ravel())) < 0.5:
                break
            overlap = overlap - 0.5 * overlap.dot(excess)
            if error < 1e-7:
                return np.asarray(overlap)
    left, _, right, failed = lapack.dgesdd(overlap)
    if failed:
        raise BreakdownError("the null space is not finite")
    return np.asarray(left.dot(right))
