"""Linear programs for a move, in units that the matrix itself gives. SciPy's HiGHS solves them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rsqp._base.arrays import Array, Matrix, largest, scaled_matrix

VANISHED = 30.0  # this far below its row and its column, an entry tells nothing of their units
MOVE_COST = 1e-7  # beside a violation: it keeps a variable that does not help where it is


class Move(NamedTuple):
    direction: Array
    multipliers: Array  # the rate at which the cost grows with each row's value


class MoveProgram:
    """Finds d with low ≤ M d ≤ high and lower ≤ d ≤ upper.

    Rows and columns are scaled so that the entries of M, and `sizes`, come nearest to 1 (Curtis and
    Reid, 1972). So the answer does not depend on the units that they came in.
    """

    def __init__(self, matrix: Matrix, sizes: Array) -> None:
        both = sparse.hstack([sparse.csr_array(matrix), sparse.csr_array(sizes[:, None])])
        rows, columns = map(np.exp, _equilibrated(both))
        size = largest(sizes * rows) or 1.0
        self.rows, self.columns = rows / size, columns[:-1] * size

    def load(self, matrix: Matrix, lower: Array, upper: Array) -> None:
        """Take this M and these bounds. The units stay."""
        self._matrix = scaled_matrix(sparse.csr_array(matrix), self.rows, self.columns)
        self._box = np.minimum(0.0, lower / self.columns), np.maximum(0.0, upper / self.columns)

    def shortest(self, low: Array, high: Array, seconds: float) -> Move | None:
        """The least in the 1-norm, or None if there is none that rounding lets it find."""
        return self._solved(low, high, np.inf, None, seconds)

    def least_violating(
        self, low: Array, high: Array, weights: Array, radius: float, seconds: float
    ) -> Move | None:
        """The one with the least weighted sum of violations, within a radius in scaled units."""
        most = largest(weights / self.rows)
        move = self._solved(low, high, radius, weights / (self.rows * most), seconds)
        return move and Move(move.direction, move.multipliers * most)

    def _solved(
        self, low: Array, high: Array, radius: float, weights: Array | None, seconds: float
    ) -> Move | None:
        """The unknowns are the two signs of d, the rows' values, and their excess likewise."""
        from scipy.optimize import linprog  # its import takes longer than a small solve

        (count, size), unit = self._matrix.shape, sparse.eye_array(low.size)
        blocks, costs = [self._matrix, -self._matrix, -unit], [np.ones(2 * size), np.zeros(count)]
        least = [np.zeros(2 * size), low * self.rows]
        most = [np.minimum(radius, np.concatenate([self._box[1], -self._box[0]])), high * self.rows]
        if weights is not None:
            blocks += [unit, -unit]
            costs = [MOVE_COST * weights.min() * costs[0], costs[1], weights, weights]
            least, most = [*least, np.zeros(2 * count)], [*most, np.full(2 * count, np.inf)]
        found = linprog(
            np.concatenate(costs),
            A_eq=sparse.hstack(blocks, format="csc"),
            b_eq=np.zeros(count),
            bounds=np.column_stack([np.concatenate(least), np.concatenate(most)]),
            options={"time_limit": min(seconds, 1e9)},
        )
        if found.status:
            return None
        direction = (found.x[:size] - found.x[size : 2 * size]) * self.columns
        return Move(direction, -found.eqlin.marginals * self.rows)


def _equilibrated(matrix: Matrix) -> tuple[Array, Array]:
    """The logarithms of the factors for the rows, and for the columns."""
    (rows, columns, entries), (count, size) = sparse.find(matrix), matrix.shape
    logs, ends = np.log(abs(entries)), np.array([rows, count + columns])

    def peaks(values: Array) -> Array:
        found = np.full(count + size, -np.inf)
        np.maximum.at(found, ends.ravel(), np.tile(values, 2))
        return np.where(found > -np.inf, found, 0.0)

    kept = ends[:, is_kept := logs > peaks(logs)[ends].min(axis=0) - VANISHED]
    places = np.tile(np.arange(kept.shape[1]), 2), kept.ravel()
    sums = sparse.csr_array((np.ones(kept.size), places), (kept.shape[1], count + size))
    factors = lsqr(sums, -logs[is_kept], atol=1e-4, iter_lim=100)[0]
    for _ in range(4):  # Ruiz's iteration, so that no entry is huge
        factors -= peaks(logs + factors[ends].sum(axis=0)) / 2
    return factors[:count], factors[count:]
