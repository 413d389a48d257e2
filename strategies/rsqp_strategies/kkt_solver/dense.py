import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import Array, BreakdownError, KKTFactors, KKTSolver, Matrix
from rsqp_strategies.kkt_solver._fill import require_memory


def seconds(count: int) -> float:
    return 0.03e-9 * count**3 + 6e-9 * count**2 + 50e-6


class Factors(KKTFactors):
    note = "dense"

    def __init__(self, pattern: Matrix) -> None:
        count = self._count = pattern.shape[0]
        require_memory(8 * count**2)
        self._rows = np.arange(count).repeat(np.diff(pattern.indptr))
        self._columns = pattern.indices
        self._places = self._rows + count * self._columns.astype(int)
        self._starts = pattern.indptr[:-1]
        self.seconds = seconds(count)

    def factorize(self, entries: Array) -> int:
        count, sizes = self._count, abs(entries)
        scales = np.maximum.reduceat(sizes, self._starts)
        np.maximum.at(scales, self._columns, sizes)
        self._scales = scales = (scales + 1e-300) ** -0.5
        matrix = np.zeros(count * count)
        matrix[self._places] = entries * scales[self._rows] * scales[self._columns]
        self._factors, self._swaps, _ = lapack.dsytrf(
            matrix.reshape(count, count).T, 1, 64 * count, 1
        )
        # Bunch and Kaufman's blocks of two rows each have one eigenvalue of either sign.
        pivots = self._factors.diagonal()[self._swaps > 0]
        if not np.minimum.reduce(abs(pivots), initial=1.0) > 0:
            raise BreakdownError("the KKT matrix is singular")
        return int(np.count_nonzero(pivots < 0) + (count - pivots.size) // 2)

    def solve(self, right: Array) -> Array:
        solution = lapack.dsytrs(self._factors, self._swaps, self._scales * right, 1)[0]
        return np.asarray(self._scales * solution)


@attrs.frozen
class Dense(KKTSolver):
    """LAPACK's LDLᵀ with pivoting, for a small or a full matrix."""

    name = "dense"

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        return Factors(pattern)
