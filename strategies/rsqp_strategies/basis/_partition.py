"""A choice of independent rows and basic columns, and the basis that follows from it."""

import numpy as np
from scipy import sparse

from rsqp import Factors
from rsqp.strategy import (
    Array,
    Basis,
    BreakdownError,
    Factorization,
    Matrix,
    Rearrangement,
    lazy,
    with_entries,
)
from rsqp_strategies.basis._lagged import Lagged
from rsqp_strategies.basis._rank import scattered


def others(taken: Array, count: int) -> Array:
    left = np.ones(count, dtype=bool)
    left[taken] = False
    return left.nonzero()[0]


def _reordered(jacobian: Matrix, rows: Array, order: Array) -> Matrix:
    """jacobian[rows][:, order] as a CSC array. SciPy's indexing would take three times as long."""
    is_whole = rows.size == jacobian.shape[0] and (rows[1:] > rows[:-1]).all()
    kept = with_entries(jacobian, jacobian.data) if is_whole else jacobian[rows]
    places = np.empty(order.size, dtype=kept.indices.dtype)
    places[order] = np.arange(order.size)
    kept.indices = places[kept.indices]
    return kept.tocsc()


def _split_columns(matrix: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The first `count` columns of a CSC array and the rest, with no copy of either."""
    data, rows, starts = matrix.data, matrix.indices, matrix.indptr
    cut, (height, width) = starts[count], matrix.shape
    return (
        sparse.csc_array((data[:cut], rows[:cut], starts[: count + 1]), (height, count)),
        sparse.csc_array((data[cut:], rows[cut:], starts[count:] - cut), (height, width - count)),
    )


class Partition:
    """J[rows] = [C N]. Row k is paired with column `basic[k]`, which makes C's diagonal."""

    def __init__(self, rows: Array, basic: Array, shape: tuple[int, int], sizes: Array) -> None:
        self.rows, self.basic, self.shape = rows, basic, shape
        self.sizes = sizes  # of all rows, where the choice was made
        self.is_best = basic.size == shape[1]  # whether no other columns would do much better
        self.dropped, self.nonbasic = others(rows, shape[0]), others(basic, shape[1])
        order = np.concatenate([basic, self.nonbasic])
        self._in_order = Rearrangement(lambda jacobian: _reordered(jacobian, rows, order))
        self._parts: tuple[Array, Matrix, Matrix] | None = None

    def split(self, jacobian: Matrix) -> tuple[Matrix, Matrix]:
        """C and N. Where each entry goes is worked out again only if the pattern has changed."""
        if isinstance(jacobian, np.ndarray):
            kept = jacobian[self.rows]
            return kept[:, self.basic], kept[:, self.nonbasic]
        both = self._in_order(jacobian)
        if self._parts is None or self._parts[0] is not both.indptr:
            self._parts = both.indptr, *_split_columns(both, self.basic.size)
        _, square, nonbasic = self._parts
        cut = square.data.size
        return with_entries(square, both.data[:cut]), with_entries(nonbasic, both.data[cut:])

    @lazy
    def probe(self) -> Array:
        """A right-hand side with no pattern, of the size of C's rows."""
        return np.asarray(self.sizes[self.rows] * scattered(self.rows.size))


class CoordinateBasis(Basis):
    """Z = [−C⁻¹N; I] and Y = [I; 0] (1.25–1.26).

    An explicit Z costs d solves with C. An implicit one costs a solve with C or Cᵀ a product.
    """

    def __init__(
        self, partition: Partition, factors: Factorization, nonbasic: Matrix, explicit: bool
    ) -> None:
        self.partition, self.factors, self.nonbasic_part = partition, factors, nonbasic
        self.size, self.dimension = partition.shape[1], partition.nonbasic.size
        self.columns = partition.basic
        self.is_explicit, self.cost = explicit, factors.cost
        self._old_columns: Array | None = None

    def expand(self, reduced: Array) -> Array:
        if self.is_explicit:
            return np.asarray(reduced @ self._transposed)
        full = np.empty(self.size)
        full[self.partition.nonbasic] = reduced
        full[self.partition.basic] = self.factors.solve(self.nonbasic_part @ -reduced)
        return full

    def reduce(self, vector: Array) -> Array:
        if self.is_explicit:
            return np.asarray(self._transposed @ vector)
        through = self.nonbasic_part.T @ self.factors.solve(
            vector[self.partition.basic], transpose=True
        )
        return np.asarray(vector[self.partition.nonbasic] - through)

    def range_step(self, equalities: Array) -> Array:
        step = np.zeros(self.size)
        step[self.partition.basic] = self.factors.solve(-equalities[self.partition.rows])
        return step

    def multipliers(self, gradient: Array) -> Array:
        multipliers = np.zeros(self.partition.shape[0])
        right = -gradient[self.partition.basic]
        multipliers[self.partition.rows] = self.factors.solve(right, transpose=True)
        return multipliers

    def residual(self, reduced_gradient: Array) -> Array:
        residual = np.zeros(self.size)
        residual[self.partition.nonbasic] = reduced_gradient
        return residual

    def rows(self, variables: Array) -> Array:
        """Nonbasic variables, such as bounded controls, need no solve."""
        nonbasic = self.partition.nonbasic
        if (
            variables.size > nonbasic.size
            or self.is_explicit
            or not np.isin(variables, nonbasic).all()
        ):
            return super().rows(variables)
        return np.asarray(variables[:, None] == nonbasic, dtype=float)

    def matrix(self) -> Array:
        self.is_explicit = True  # once Z is there, products with it are cheaper than solves
        return self._transposed.T

    @lazy
    def _transposed(self) -> Array:
        transposed, basic = np.empty((self.dimension, self.size)), self.partition.basic
        transposed[:, self.partition.nonbasic] = np.eye(self.dimension)
        # A few columns at a time stay in the cache, and KLU solves for four at once.
        width = 4 * max(1, 100_000 // (self.size or 1))
        for first in range(0, self.dimension if basic.size else 0, width):
            solved = self._solved_columns(slice(first, first + width))
            for row, entries in zip(transposed[first : first + width], solved.T, strict=True):
                row[basic] = entries
        self._old_columns = None
        return transposed

    def _solved_columns(self, columns: slice) -> Array:
        """Of −C⁻¹N."""
        right = self.nonbasic_part
        right = right[:, columns] if columns.stop - columns.start < self.dimension else right
        right = -(right if isinstance(right, np.ndarray) else right.toarray(order="F"))
        if isinstance(self.factors, Lagged) and self._old_columns is not None:
            guess = self._old_columns[columns].take(self.partition.basic, axis=1).T
            return self.factors.solve(right, guess=guess)
        return self.factors.solve(right)

    def follow(self, previous: "CoordinateBasis") -> None:
        """Let refinement with old factors start from the old Z."""
        if previous.is_explicit and self.is_explicit and isinstance(self.factors, Lagged):
            self._old_columns = previous.matrix().T


class NoFactors(Factorization):
    """Of the empty C that a Jacobian of rank zero leaves."""

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return right


class SimulatorBasis(CoordinateBasis):
    """The coordinate basis from a simulator's own solves. It never needs Cᵀ."""

    def __init__(self, basic: Array, factors: Factors) -> None:
        count, freedom = factors.sensitivity.shape
        partition = Partition(np.arange(count), basic, (count, count + freedom), np.ones(count))
        super().__init__(partition, _OwnFactors(factors), None, explicit=True)
        self._sensitivity = factors.sensitivity

    def _solved_columns(self, columns: slice) -> Array:
        return -self._sensitivity[:, columns]


class _OwnFactors(Factorization):
    def __init__(self, factors: Factors) -> None:
        self._solve = factors.solve

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if transpose:
            raise BreakdownError("a simulator cannot solve with Cᵀ")
        return self._solve(right)
