"""Small numerical helpers that several strategies share."""

from scipy import sparse

from rsqp.strategy import Array, Matrix, norm

NO_TRANSPOSE = "it needs multipliers, and a simulator cannot solve with Cᵀ."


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
