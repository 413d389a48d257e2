"""Two forms of RᵀR for a Jacobian R. Neither needs more memory than R and the result."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rsqp._base.arrays import Array, Matrix

BLOCK_ENTRIES = 200_000  # dense entries that are factorized at once
CROWDED = 10  # a row is dense if its product with itself has so many entries for each column
MAX_LONG_ROWS = 500  # that are kept apart though not full: each costs a solve in a factorization
FEWER = 4  # times fewer dense rows than columns, or else RᵀR is the smaller form


def triangular_factor(matrix: Matrix, columns: Array | None = None) -> Array:
    """The square, upper triangular T of a QR of `matrix`, or of `matrix @ columns`.

    TᵀT is the normal matrix, but T has not lost the digits that squaring would cost.
    """
    count = matrix.shape[0]
    size = matrix.shape[1] if columns is None else columns.shape[1]
    factor = np.zeros((0, size))
    if not size:
        return factor
    rows = max(4 * size, BLOCK_ENTRIES // size)
    for first in range(0, count, rows):
        block = matrix if count <= rows else matrix[first : first + rows]
        if columns is not None:
            block = block @ columns
        elif not isinstance(block, np.ndarray):
            block = block.toarray()
        if first:
            block = np.concatenate([factor, block])
        factor = np.triu(lapack.dgeqrf(block, lwork=32 * size)[0][:size])
    if len(factor) < size:
        factor = np.concatenate([factor, np.zeros((size - len(factor), size))])
    return factor


def normal_matrix(matrix: Matrix) -> tuple[Matrix, tuple[Array, Array] | None]:
    """RᵀR as the `matrix` and the `low_rank` of a `WholeHessian`.

    One dense row would fill the product, so such rows are kept apart.
    """
    count, size = matrix.shape
    if isinstance(matrix, np.ndarray):
        if count * FEWER > size or size <= MAX_LONG_ROWS:
            return matrix.T @ matrix, None
        return None, (matrix, -np.eye(count))
    lengths = np.diff(matrix.indptr).astype(float)
    is_dense = lengths**2 > CROWDED * max(size, MAX_LONG_ROWS)
    if np.count_nonzero(is_dense) > MAX_LONG_ROWS:  # a wide band, say, has a sparse product
        is_dense = lengths * FEWER > size
    low_rank = None
    if 0 < np.count_nonzero(is_dense) * FEWER <= size:
        rows = matrix[is_dense].toarray()
        low_rank = rows, -np.eye(len(rows))
        matrix = matrix[~is_dense]
    product = sparse.csr_array(matrix.T) @ matrix
    product.sort_indices()
    return product, low_rank
