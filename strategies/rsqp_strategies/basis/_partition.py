"""A choice of independent rows and basic columns, and the basis that follows from it."""

import numpy as np

from rsqp import Factors
from rsqp.strategy import Array, Basis, BreakdownError, Factorization, Matrix, lazy
from rsqp_strategies._pattern import filled, numbered, same_pattern

EXPLICIT_FREEDOM = 500  # Z is kept as a matrix up to these sizes
EXPLICIT_ENTRIES = 50_000_000


def is_explicit(size: int, freedom: int) -> bool:
    return freedom <= EXPLICIT_FREEDOM and size * freedom <= EXPLICIT_ENTRIES


def others(taken: Array, count: int) -> Array:
    left = np.ones(count, dtype=bool)
    left[taken] = False
    return left.nonzero()[0]


class Partition:
    """J[rows] = [C N]. Row k is paired with column `basic[k]`, which makes C's diagonal."""

    def __init__(self, rows: Array, basic: Array, shape: tuple[int, int]) -> None:
        self.rows, self.basic, self.shape = rows, basic, shape
        self.dropped, self.nonbasic = others(rows, shape[0]), others(basic, shape[1])
        self._layout: tuple[Matrix, Matrix, Matrix] | None = None

    def split(self, jacobian: Matrix) -> tuple[Matrix, Matrix]:
        """C and N. Where each entry goes is worked out again only if the pattern has changed."""
        if isinstance(jacobian, np.ndarray):
            kept = jacobian[self.rows]
            return kept[:, self.basic], kept[:, self.nonbasic]
        if self._layout is None or not same_pattern(self._layout[0], jacobian):
            pattern = numbered(jacobian)
            numbers = pattern[self.rows].tocsc()
            self._layout = pattern, numbers[:, self.basic], numbers[:, self.nonbasic]
        return filled(self._layout[1], jacobian), filled(self._layout[2], jacobian)


class CoordinateBasis(Basis):
    """Z = [−C⁻¹N; I] and Y = [I; 0] (1.25–1.26). With many columns, Z stays implicit."""

    def __init__(self, partition: Partition, factors: Factorization, nonbasic: Matrix) -> None:
        self.partition, self.factors, self._nonbasic = partition, factors, nonbasic
        self.size, self.dimension = partition.shape[1], partition.nonbasic.size
        self.columns = partition.basic
        self.is_explicit = is_explicit(self.size, self.dimension)

    @lazy
    def sensitivity(self) -> Array:
        """(C⁻¹N)ᵀ: a row for each nonbasic variable."""
        right = self._nonbasic
        if not isinstance(right, np.ndarray):
            right = right.toarray(order="F")
        return self.factors.solve(right).T if right.size else np.asarray(right.T)

    def expand(self, reduced: Array) -> Array:
        full = np.empty(self.size)
        full[self.partition.nonbasic] = reduced
        if self.is_explicit:
            full[self.partition.basic] = -reduced @ self.sensitivity
        else:
            full[self.partition.basic] = -self.factors.solve(self._nonbasic @ reduced)
        return full

    def reduce(self, vector: Array) -> Array:
        basic = vector[self.partition.basic]
        if self.is_explicit:
            through = self.sensitivity @ basic
        else:
            through = self._nonbasic.T @ self.factors.solve(basic, transpose=True)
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

    def matrix(self) -> Array:
        return self._matrix

    @lazy
    def _matrix(self) -> Array:
        return self.combined(np.eye(self.dimension), -self.sensitivity).T

    def combined(self, nonbasic: Array, basic: Array) -> Array:
        """Rows of length n, from their nonbasic and their basic entries."""
        rows = np.empty((len(basic), self.size))
        for row, entries in zip(rows, basic, strict=True):
            row[self.partition.basic] = entries
        rows[:, self.partition.nonbasic] = nonbasic
        return rows


class NoFactors(Factorization):
    """Of the empty C that a Jacobian of rank zero leaves."""

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return right


class SimulatorBasis(CoordinateBasis):
    """The coordinate basis from a simulator's own solves. It never needs Cᵀ."""

    def __init__(self, basic: Array, factors: Factors) -> None:
        count, freedom = factors.sensitivity.shape
        partition = Partition(np.arange(count), basic, (count, count + freedom))
        super().__init__(partition, _OwnFactors(factors), None)
        self.is_explicit = True
        self.__dict__["sensitivity"] = factors.sensitivity.T


class _OwnFactors(Factorization):
    def __init__(self, factors: Factors) -> None:
        self._solve = factors.solve

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if transpose:
            raise BreakdownError("a simulator cannot solve with Cᵀ")
        return self._solve(right)
