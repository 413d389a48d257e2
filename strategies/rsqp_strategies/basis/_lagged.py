"""Old factors, kept in use by iterative refinement while that is cheaper than new ones."""

import numpy as np

from rsqp.strategy import Array, Factorization, LinearSolver, Matrix

ACCURACY = 1e-7


def factorize(
    solver: LinearSolver, matrix: Matrix, previous: Factorization | None, solves: float
) -> Factorization:
    """`solves` is how many are expected with this matrix; infinite to rule out old factors."""
    old = previous.factors if isinstance(previous, _Lagged) else previous
    if old is not None and old.cost >= 2 * solves:
        return _Lagged(solver, matrix, old, int(old.cost / solves))
    return solver.factorize(matrix, old)


class _Lagged(Factorization):
    """Factorizes after all as soon as a solve looks like needing more than `sweeps` refinements."""

    def __init__(
        self, solver: LinearSolver, matrix: Matrix, old: Factorization, sweeps: int
    ) -> None:
        self._solver, self._matrix, self.factors, self._sweeps = solver, matrix, old, sweeps
        self._is_fresh = False

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if not self._is_fresh:
            if (solution := self._refined(right, transpose)) is not None:
                return solution
            self.factors, self._is_fresh = self._solver.factorize(self._matrix, self.factors), True
        return self.factors.solve(right, transpose)

    def _refined(self, right: Array, transpose: bool) -> Array | None:
        matrix = self._matrix.T if transpose else self._matrix
        solution = self.factors.solve(right, transpose)
        goal = ACCURACY * (last := np.abs(solution).max(axis=0) + 1e-300)
        for left in range(self._sweeps, 0, -1):
            change = self.factors.solve(right - matrix @ solution, transpose)
            solution, size = solution + change, np.abs(change).max(axis=0) + 1e-320
            rate, last = size / last, size
            if (size * rate <= goal).all():
                return np.asarray(solution)
            if not (size * rate**left <= goal).all():
                break
        return None
