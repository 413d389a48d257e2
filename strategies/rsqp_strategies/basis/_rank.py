"""What counts as zero when rows are tested for dependence."""

import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import Array, Matrix, Point


def rank_tolerance(point: Point) -> float:
    return max(1e-11, min(1e-4, 30 * point.model.accuracy))


def row_sizes(jacobian: Matrix) -> Array:
    """Each row's largest entry. The floor keeps a row of rounding errors from counting as one."""
    if isinstance(jacobian, np.ndarray):
        return np.asarray(np.maximum.reduce(abs(jacobian), 1, initial=1e-4))
    sizes = np.full(jacobian.shape[0], 1e-4)
    rows = np.repeat(np.arange(sizes.size), np.diff(jacobian.indptr))
    np.maximum.at(sizes, rows, np.abs(jacobian.data))
    return sizes


def pivoted_qr(matrix: Array, threshold: float) -> tuple[Array, Array, Array]:
    """LAPACK's packed factors, and the columns that are independent beyond `threshold`."""
    if not matrix.size:
        return matrix, np.zeros(0), np.zeros(0, dtype=int)
    packed, pivots, reflectors, _, _ = lapack.dgeqp3(matrix, 34 * matrix.shape[1] + 34)
    rank = sum(abs(pivot) > threshold for pivot in packed.diagonal().tolist())
    return packed, reflectors, np.subtract(pivots[:rank], 1, dtype=int)


def independent_part(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """The rows and columns of a largest well-conditioned square part of a dense matrix."""
    rows = pivoted_qr(matrix.T, threshold)[2]
    columns = pivoted_qr(matrix[rows], 0.0)[2]
    return rows[: columns.size], columns
