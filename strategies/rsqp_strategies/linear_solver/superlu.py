import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rsqp.strategy import (
    Array,
    BreakdownError,
    Factorization,
    LinearSolver,
    Matrix,
    Rearrangement,
    lazy,
    option,
    same_pattern,
    with_entries,
)
from rsqp_strategies._matching import match_all
from rsqp_strategies._numerics import as_csc
from rsqp_strategies._superlu import complete_lu


@attrs.frozen(eq=False, slots=False)
class _Ordering:
    """The fill-reducing order that SuperLU found for a pattern."""

    pattern: Matrix
    order: Array

    @lazy
    def reordered(self) -> Callable[[Matrix], Matrix]:
        return Rearrangement(functools.partial(_permuted, order=self.order))


def _permuted(matrix: Matrix, order: Array) -> Matrix:
    return matrix[:, order][order].sorted_indices()


class _Factors(Factorization):
    """Of the matrix with its rows and columns in `order`, or as they came if that is None."""

    def __init__(self, lu: Any, order: Array | None, ordering: _Ordering) -> None:
        self._lu, self._order, self.ordering = lu, order, ordering
        self.cost = lu.nnz / lu.shape[0]  # SuperLU reports no flops, but they follow the fill

    def solve(self, right: Array, transpose: bool = False) -> Array:
        mode, order = "T" if transpose else "N", self._order
        if order is None:
            return np.asarray(self._lu.solve(right, mode))
        solution = np.empty(right.shape, order="F")
        solution.T[..., order] = self._lu.solve(right.T.take(order, axis=-1).T, mode).T
        return solution


class _Paired(Factorization):
    """Of the matrix whose entry (rows[k], columns[k]) is the k-th on `inner`'s diagonal."""

    def __init__(
        self, inner: Factorization, rows: Array, columns: Array, moved: Rearrangement
    ) -> None:
        self.inner = inner
        self.rows = rows
        self.columns = columns
        self.moved = moved
        self.cost = inner.cost

    def solve(self, right: Array, transpose: bool = False) -> Array:
        given, found = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        solution = np.empty(right.shape, order="F")
        solution[found] = self.inner.solve(right[given], transpose)
        return solution


@attrs.frozen
class SuperLU(LinearSolver):
    """SciPy's sparse LU, tuned for a large diagonal. It reuses the ordering."""

    name = "superlu"
    needs_basis = False  # a step with no basis does without it, and says so
    pivot_threshold: float = option(
        0.01, "Keep a diagonal pivot of this share of its column's largest.", at_least=0, at_most=1
    )

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        is_unpaired = previous is None and sparse.issparse(matrix) and not matrix.diagonal().all()
        if is_unpaired or isinstance(previous, _Paired):
            return self._paired(as_csc(matrix), previous)
        return self._on_diagonal(as_csc(matrix), previous)

    def _paired(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        """Its orderings fill badly unless the large entries are on the diagonal."""
        if isinstance(previous, _Paired):
            rows = previous.rows
            columns = previous.columns
            moved = previous.moved
            old = previous.inner
        else:
            rows, columns = match_all(sparse.csr_array(matrix))
            if rows.size < matrix.shape[0]:
                raise BreakdownError("the basic columns are singular")
            moved, old = Rearrangement(lambda whole: whole[:, columns][rows].sorted_indices()), None
        return _Paired(self._on_diagonal(moved(matrix), old), rows, columns, moved)

    def _on_diagonal(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        if isinstance(previous, _Factors) and same_pattern(previous.ordering.pattern, matrix):
            known = previous.ordering
            return _Factors(self._lu(known.reordered(matrix), "NATURAL"), known.order, known)
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        # Minimum degree takes quadratic time on a dense row or column, which COLAMD sets aside.
        crowded = (
            max(lengths.max(), np.bincount(matrix.indices, minlength=1).max()) > 10 * size**0.5
        )
        method = "COLAMD" if crowded else "MMD_AT_PLUS_A"
        # It also breaks ties by position, and fills far more if neighbours are scattered.
        spread = np.abs(matrix.indices - np.repeat(np.arange(size), lengths)).sum()
        if crowded or size < 1000 or spread < 0.1 * size * matrix.nnz:
            lu = self._lu(matrix, method)
            return _Factors(lu, None, _Ordering(matrix, np.argsort(lu.perm_c)))
        order = reverse_cuthill_mckee(with_entries(matrix, np.ones(matrix.nnz))).astype(int)
        lu = self._lu(_permuted(matrix, order), method)
        return _Factors(lu, order, _Ordering(matrix, order[np.argsort(lu.perm_c)]))

    def _lu(self, matrix: Matrix, method: str) -> Any:
        tuning = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        return complete_lu(
            matrix, permc_spec=method, diag_pivot_thresh=self.pivot_threshold, **tuning
        )
