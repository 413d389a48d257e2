"""Small numerical helpers that several strategies share."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rsqp.strategy import Array, BreakdownError, Matrix, Point, norm, times, transposed_times

NO_TRANSPOSE = "it needs multipliers, and a simulator cannot solve with Cᵀ."

EPSILON = float(np.finfo(float).eps)


def as_csc(matrix: Matrix) -> Matrix:
    return matrix if isinstance(matrix, sparse.csc_array) else sparse.csc_array(matrix)


def shrunk(vector: Array, length: float) -> Array:
    """`vector`, cut down to `length` if it is longer."""
    size = norm(vector)
    return vector * (length / size) if size > length else vector


def too_large(rows: int, columns: int, limit: int, advice: str) -> str | None:
    """The objection to a dense matrix, if it has more entries than `limit`."""
    if rows * columns <= limit:
        return None
    need = f"it needs a dense {rows:,}×{columns:,} matrix"
    return f"{need}, and the limit is {limit:,} entries. {advice}"


def dense(matrix: Matrix) -> Array:
    array: Array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return array


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix: the values in increasing order, and the vectors as columns."""
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed or not np.isfinite(values).all():
        raise BreakdownError("a matrix has no eigenvalues that can be computed")
    return values, vectors


def unforeseen_slope(origin: Point, trial: Point) -> Array | None:
    """In a fit, Rᵀ times what the linearisation misses of the trial point's residuals.

    Added to the gradient, it gives the geodesic acceleration of Transtrum and Sethna (2012).
    """
    if origin.residuals is None or trial.residuals is None:
        return None
    jacobian = origin.residual_jacobian
    missed = trial.residuals - origin.residuals - times(jacobian, trial.x - origin.x)
    return transposed_times(jacobian, missed)
