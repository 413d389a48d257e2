"""The Hessian of the Lagrangian, as Gᵀ D G.

G holds the gradients of the forms, and D the second partials of the nodes, each times its adjoint.
So each pair of arguments a and b adds a multiple of ∇a ∇bᵀ + ∇b ∇aᵀ.
"""

import itertools
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, compressed, with_entries
from rsqp._base.products import Rows, run_starts, sorted_with_order, spans, starts_of
from rsqp._model.calls import check_deadline
from rsqp.frontends._expressions.accumulation import Accumulation
from rsqp.frontends._expressions.evaluation import Evaluation
from rsqp.frontends._expressions.tape import Tape

DENSE, DENSE_PER_ROW = 4_000_000, 50  # entries: with more of both, the Hessian is an operator
LISTED, LISTED_PER_PAIR = 200_000, 20  # multiplications that are worth a list of their own
BLAS_GAIN = 100  # how many multiplications a dense product makes in the time of a sparse one


class Assembly(Protocol):
    pattern: Matrix

    def entries(self, gradients: Array, curvatures: Array) -> Array: ...


def assembly(tape: Tape, forward: Accumulation | None) -> Assembly | None:
    """None if the matrix would be large and dense."""
    if forward is None:
        return None
    left, right = (_Side(forward, forms, tape.size) for forms in tape.pairs)
    halves = np.where(np.equal(*tape.pairs), 0.5, 1.0)
    if (work := left.lengths @ right.lengths) <= LISTED + LISTED_PER_PAIR * halves.size:
        return _Listed(left, right, halves)
    if (pattern := _pattern(left, right)) is None:
        return None
    is_dense = halves.size * tape.size**2 < BLAS_GAIN * int(work)
    return _Multiplied(left, right, halves, pattern, is_dense)


def operator(tape: Tape, point: Evaluation, curvatures: Array) -> LinearOperator:
    """Each product is one pass up the tape and one pass down."""
    left, right = tape.pairs
    halved = np.where(left == right, 0.5, 1.0) * curvatures
    half = sparse.csr_array((halved, (left, right)), shape=(tape.form_count,) * 2)
    second = half + half.T

    def times(vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return point.adjoints(second @ point.tangents(vector.ravel()))[: tape.size]

    return LinearOperator((tape.size,) * 2, times, times, dtype=float)


class _Side:
    """The gradient of one argument of each pair."""

    def __init__(self, forward: Accumulation, forms: Array, size: int) -> None:
        self.size, self.lengths = size, forward.starts[forms + 1] - forward.starts[forms]
        self.places = spans(forward.starts[forms], self.lengths)
        self.starts = np.concatenate([[0], self.lengths.cumsum()])
        self.columns = forward.columns[self.places]

    def pattern(self) -> Matrix:
        return compressed(self.starts, self.columns, self.size)


class _Listed:
    """For short gradients: every multiplication is listed, by its entry in the upper triangle."""

    def __init__(self, left: _Side, right: _Side, halves: Array) -> None:
        self._pairs, self._halves = np.arange(halves.size).repeat(left.lengths), halves
        lengths, bits = right.lengths[self._pairs], left.size.bit_length()
        lefts = np.arange(lengths.size).repeat(lengths)
        rights = spans(right.starts[self._pairs], lengths)
        i, j = left.columns[lefts], right.columns[rights]
        keys, order = sorted_with_order(np.minimum(i, j) << bits | np.maximum(i, j))
        check_deadline()
        self._runs, self._lefts = run_starts(keys), lefts[order]
        self._left_places, self._right_places = left.places, right.places[rights[order]]
        keys, mask = keys[self._runs[:-1]], (1 << bits) - 1
        rows, columns = keys >> bits, keys & mask
        self._diagonal, above = (rows == columns).nonzero()[0], (rows != columns).nonzero()[0]
        keys, order = sorted_with_order(np.concatenate([keys, (columns << bits | rows)[above]]))
        self._mirror = np.concatenate([np.arange(rows.size), above])[order]
        self.pattern = compressed(starts_of(keys >> bits, left.size), keys & mask, left.size)

    def entries(self, gradients: Array, curvatures: Array) -> Array:
        upper = np.zeros(self._runs.size - 1)
        weighted = (self._halves * curvatures)[self._pairs] * gradients[self._left_places]
        Rows(self._runs, self._lefts, gradients[self._right_places]).add_product(weighted, upper)
        upper[self._diagonal] *= 2
        return np.asarray(upper[self._mirror])


class _Multiplied:
    """For long gradients: a product of matrices, since a list would outgrow the model."""

    def __init__(
        self, left: _Side, right: _Side, halves: Array, pattern: Matrix, is_dense: bool
    ) -> None:
        self.pattern, self._halves, self._is_dense = pattern, halves, is_dense
        self._left, self._right, self._patterns = left, right, (left.pattern(), right.pattern())
        self._rows = np.arange(left.size).repeat(np.diff(pattern.indptr))

    def entries(self, gradients: Array, curvatures: Array) -> Array:
        weights = (self._halves * curvatures).repeat(self._left.lengths)
        left = with_entries(self._patterns[0], weights * gradients[self._left.places])
        right = with_entries(self._patterns[1], gradients[self._right.places])
        half = left.toarray().T @ right.toarray() if self._is_dense else left.T.tocsr() @ right
        if self._is_dense or self._left.size**2 <= DENSE:
            half = half if self._is_dense else half.toarray()
        else:
            half.sum_duplicates()  # sorts them, for the look-up
        return np.asarray((half + half.T)[self._rows, self.pattern.indices])


def _pattern(left: _Side, right: _Side) -> Matrix:
    """A few rows at a time, so that a dense one is given up early. Then it is None."""
    size, most = left.size, max(DENSE, DENSE_PER_ROW * left.size)
    rows, columns = left.pattern().T.tocsr(), right.pattern()
    bounds = np.minimum(rows @ right.lengths, size).cumsum()
    edges = run_starts(bounds // (most // 2))
    parts = []
    for start, end in itertools.pairwise(edges):
        check_deadline()
        parts.append(rows[start:end] @ columns)
        if sum(part.nnz for part in parts) > most:
            return None
    half = sparse.vstack(parts, format="csc")
    whole = half + half.tocsr().T
    whole.sort_indices()
    return None if whole.nnz > most else compressed(whole.indptr, whole.indices, size)
