"""Finding dependent rows and columns."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rsqp.strategy import Array, BreakdownError, Factorization, KKTSystems, Matrix, Point, largest
from rsqp_strategies._superlu import complete_lu

SIZE_FLOOR = 1e-4  # of a row's size, so that a row of rounding errors is not scaled up to count


def rank_tolerance(point: Point) -> float:
    return max(1e-11, min(1e-4, 30 * point.model.accuracy))


def pivoted_qr(matrix: Array, threshold: float) -> tuple[Array, Array, Array]:
    """LAPACK's packed factors, and the columns that are independent beyond `threshold`."""
    if not matrix.size:
        return matrix, np.zeros(0), np.zeros(0, dtype=int)
    packed, pivots, reflectors, _, _ = lapack.dgeqp3(matrix, 34 * matrix.shape[1] + 34)
    rank = (abs(packed.diagonal()) > threshold).nonzero()[0].size
    return packed, reflectors, np.subtract(pivots[:rank], 1, dtype=int)


def independent_part(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """The rows and columns of a largest well-conditioned square part of a dense matrix."""
    rows = pivoted_qr(matrix.T, threshold)[2]
    columns = pivoted_qr(matrix[rows], 0.0)[2]
    return rows[: columns.size], columns


def free_columns(jacobian: Matrix, kkt: KKTSystems) -> Array:
    """Nonbasic columns that leave C about as well conditioned as J, whose rows have unit size.

    They are the variables that best tell the directions of J's null space apart.
    """
    count, size = jacobian.shape
    system = kkt.factorize(None, jacobian, np.full(size, 1e-4), np.full(count, 1e-12))
    spanning = np.random.default_rng(0).standard_normal((size - count, size))
    for row in spanning:
        row[:] = system.solve(np.append(row, np.zeros(count)), refine=False)[:size]
    return pivoted_qr(spanning, -1.0)[2]


def is_regular_in_any_units(square: Matrix, factors: Factorization, tolerance: float) -> bool:
    """Whether a solution outlasts a relative change of `tolerance` in each entry of the matrix."""
    noise = scattered(square.shape[0])
    solution = factors.solve(noise)
    return largest(
        factors.solve(noise[::-1] * (abs(square) @ abs(solution)))
    ) * tolerance < largest(solution)


def distinct_rows(jacobian: Matrix) -> Array:
    """One of each set of parallel rows, told by the ratio of two random projections."""
    first, second = (jacobian @ np.random.default_rng(0).uniform(1, 2, (jacobian.shape[1], 2))).T
    ratios = np.arctan(first / second)
    order = np.argsort(ratios, kind="stable")
    return np.sort(order[np.diff(ratios[order], prepend=-2.0) > 1e-13])


def dependent_part(square: Matrix, tolerance: float) -> tuple[Array, Array]:
    """Rows and columns of a singular matrix that depend on the others; at least one of each."""
    size = square.shape[0]
    for nudge in (1e-15, 1e-13, 1e-11):  # just enough to get past an exact zero pivot
        nudged = sparse.csc_array(square + sparse.diags_array(nudge * (2 + scattered(size))))
        try:
            both = [complete_lu(side.tocsc(), diag_pivot_thresh=1.0) for side in (nudged.T, nudged)]
        except BreakdownError:
            continue
        tiny = [(np.abs(lu.U.diagonal()) < 100 * tolerance)[lu.perm_c].nonzero()[0] for lu in both]
        if tiny[0].size and tiny[1].size:
            return tiny[0], tiny[1]
        # An unstable recurrence is singular with no small pivot, but inverse iteration shows it.
        grown = [np.nan_to_num(np.abs(lu.solve(1e-150 * scattered(size)))) for lu in both]
        return np.array([grown[0].argmax()]), np.array([grown[1].argmax()])
    raise BreakdownError("the basic columns are singular, and cannot be repaired")


def scattered(size: int) -> Array:
    """Fixed numbers in (−1, 1) with no pattern that a model would share. Cheaper than random."""
    spread = np.arange(1, size + 1, dtype=np.uint32) * np.uint32(2654435761)
    return np.asarray((spread * (spread >> 15)).view(np.int32) * 2.0**-31)
