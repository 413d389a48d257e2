from typing import Any

import attrs
import numpy as np
import qdldl
from scipy import sparse

from rsqp.strategy import Array, BreakdownError, KKTFactors, KKTSolver, Matrix, option, with_entries
from rsqp_strategies._numerics import EPSILON
from rsqp_strategies.kkt_solver._fill import BYTES, Fill, predicted, require_memory
from rsqp_strategies.kkt_solver._static import DOC, static_terms


def seconds(fill: Fill, count: int) -> float:
    return 0.5e-9 * fill.work + 15e-9 * fill.entries + 40e-9 * count + 150e-6


class Factors(KKTFactors):
    note = "qdldl"

    def __init__(
        self, pattern: Matrix, size: int, regularization: float, fill: Fill | None
    ) -> None:
        if fill is not None:
            require_memory(BYTES * fill.entries)
            self.seconds = seconds(fill, pattern.shape[0])
        # The lower triangle by rows is the upper one by columns.
        self._upper = sparse.csc_matrix(
            (pattern.data, pattern.indices, pattern.indptr), pattern.shape
        )
        self._diagonal = pattern.indptr[1:] - 1
        self._signs, self.regularization = static_terms(pattern.shape[0], size, 1.0), regularization
        self._solver: Any = None

    def factorize(self, entries: Array) -> int:
        upper = with_entries(self._upper, entries.copy())
        upper.data[self._diagonal] += self.regularization * self._signs
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise BreakdownError("the KKT matrix has a zero pivot") from error
        self._lower, self._pivots, _ = self._solver.factors()
        # `update` stops at one, and does not say so.
        if not np.minimum.reduce(abs(self._pivots)) > 0:
            raise BreakdownError("the KKT matrix has a zero pivot")
        return int(np.count_nonzero(self._pivots < 0))

    def solve(self, right: Array) -> Array:
        solution: Array = self._solver.solve(right)
        return solution

    @property
    def is_factorized(self) -> bool:
        return self._solver is not None

    def fill(self) -> Fill:
        """Of the last factors."""
        return Fill.of(np.diff(self._lower.indptr) + 1)

    def doubtful_pivots(self) -> int:
        """How many are smaller than the rounding error in the terms that they came from."""
        sizes = abs(self._pivots)
        terms = with_entries(self._lower, self._lower.data**2) @ sizes
        return int(np.count_nonzero(sizes < 10 * EPSILON * terms))


@attrs.frozen
class QDLDL(KKTSolver):
    """QDLDL, which does not pivot. It is the fastest where the factors stay thin."""

    name = "qdldl"
    regularization: float = option(1e-9, DOC, at_least=0)

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        return Factors(pattern, size, self.regularization, predicted(pattern))
