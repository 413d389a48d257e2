from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rsqp.strategy import Array, BreakdownError, Factorization, LinearSolver, Matrix, lazy, option
from rsqp_strategies._pattern import filler, numbered, same_pattern


@attrs.frozen(eq=False, slots=False)
class _Ordering:
    """The fill-reducing order that SuperLU found for a pattern."""

    pattern: Matrix
    order: Array

    @lazy
    def reordered(self) -> Callable[[Matrix], Matrix]:
        numbers = numbered(self.pattern)[:, self.order][self.order]
        numbers.sort_indices()
        return filler(numbers)


def _cost(lu: Any) -> float:
    """SuperLU reports no flops, but on chains and grids the ratio follows the fill."""
    return float(lu.nnz / lu.shape[0] / 2)


@attrs.frozen(eq=False)
class _Factors(Factorization):
    lu: Any
    ordering: _Ordering
    is_reordered: bool
    cost: float = attrs.field(default=attrs.Factory(lambda self: _cost(self.lu), takes_self=True))

    def solve(self, right: Array, transpose: bool = False) -> Array:
        mode = "T" if transpose else "N"
        if not self.is_reordered:
            return np.asarray(self.lu.solve(right, mode))
        order, solution = self.ordering.order, np.empty(right.shape, order="F")
        solution.T[..., order] = self.lu.solve(right.T.take(order, axis=-1).T, mode).T
        return solution


@attrs.frozen
class SuperLU(LinearSolver):
    """SciPy's sparse LU, tuned for a large diagonal. It reuses the ordering."""

    name = "superlu"
    pivot_threshold: float = option(
        0.01, "Keep a diagonal pivot of this share of its column's largest.", at_least=0, at_most=1
    )

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        matrix = sparse.csc_array(matrix)
        if isinstance(previous, _Factors) and same_pattern(previous.ordering.pattern, matrix):
            reordered = previous.ordering.reordered(matrix)
            return _Factors(self._lu(reordered, "NATURAL"), previous.ordering, True)
        # Minimum degree takes quadratic time on a dense row or column, which COLAMD sets aside.
        longest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices, minlength=1).max())
        crowded = longest > 10 * matrix.shape[0] ** 0.5
        lu = self._lu(matrix, "COLAMD" if crowded else "MMD_AT_PLUS_A")
        return _Factors(lu, _Ordering(matrix, np.argsort(lu.perm_c)), False)

    def _lu(self, matrix: Matrix, ordering: str) -> Any:
        try:
            return splu(
                matrix,
                permc_spec=ordering,
                diag_pivot_thresh=self.pivot_threshold,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise BreakdownError("the basic columns are singular") from error
