"""Old factors, kept in use by iterative refinement while that is cheaper than new ones."""

import numpy as np

from rsqp.strategy import Array, Factorization, LinearSolver, Matrix, largest

ACCURACY = 1e-7


def factorize(
    solver: LinearSolver, matrix: Matrix, previous: Factorization | None, solves: float
) -> Factorization:
    """`solves` is how many are expected with this matrix; infinite to rule out old factors."""
    old = previous.factors if isinstance(previous, Lagged) else previous
    if old is not None and old.cost >= 2 * solves:
        return Lagged(solver, matrix, old, int(old.cost / solves))
    return solver.factorize(matrix, old)


class Lagged(Factorization):
    """Factorizes after all as soon as a solve looks like needing more than `sweeps` refinements."""

    def __init__(
        self, solver: LinearSolver, matrix: Matrix, old: Factorization, sweeps: int
    ) -> None:
        self._solver, self._matrix, self.factors, self._sweeps = solver, matrix, old, sweeps
        self._is_fresh, self.cost = False, old.cost
        self._rate = 0.0  # the slowest fall of the error in one sweep so far

    def solve(self, right: Array, transpose: bool = False, guess: Array | None = None) -> Array:
        if not self._is_fresh:
            if (solution := self._refined(right, transpose, guess)) is not None:
                return solution
            self.factors, self._is_fresh = self._solver.factorize(self._matrix, self.factors), True
        return self.factors.solve(right, transpose)

    def _refined(self, right: Array, transpose: bool, guess: Array | None) -> Array | None:
        matrix = self._matrix.T if transpose else self._matrix
        solution = self.factors.solve(right, transpose) if guess is None else guess
        last = largest(solution) or np.inf
        goal = ACCURACY * largest(solution)
        for left in range(self._sweeps - 1, -1, -1):
            change = self.factors.solve(right - matrix @ solution, transpose)
            solution, size = solution + change, largest(change)
            self._rate, last = max(self._rate, size / last), size
            if size * self._rate <= goal:
                return np.asarray(solution)
            if not size * self._rate ** (left + 1) <= goal:
                break
        return None
