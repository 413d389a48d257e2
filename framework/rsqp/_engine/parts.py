"""The strategies of one run, and the state that the engine carries for them."""

import time
from typing import Any

import attrs
import numpy as np

from rsqp._arrays import Array, Matrix
from rsqp._errors import BreakdownError
from rsqp._interfaces import (
    Basis,
    BasisStrategy,
    CrossTerm,
    Curvature,
    Factorization,
    Globalization,
    Guess,
    Hessian,
    LinearSolver,
    Penalty,
)
from rsqp._model.model import ActiveSet, Point
from rsqp._values import Iterate

CARRIED_ENTRIES = 20_000_000  # B and Z are carried over only while they are this small
CARRIED_DIMENSION = 1000


@attrs.frozen(eq=False)
class State:
    """Everything that an iteration starts from."""

    iterate: Iterate
    curvature: Curvature
    cross_term: Any = None
    penalty: float | None = None
    search: Any = None


class WholeSpace(Basis):
    """The basis of a problem with no equalities: Z = I."""

    def __init__(self, size: int) -> None:
        self.size = self.dimension = size

    def expand(self, reduced: Array) -> Array:
        return reduced

    def reduce(self, vector: Array) -> Array:
        return vector

    def range_step(self, equalities: Array) -> Array:
        return np.zeros(self.size)

    def multipliers(self, gradient: Array) -> Array:
        return np.zeros(0)

    def residual(self, reduced_gradient: Array) -> Array:
        return reduced_gradient


class MeteredSolver(LinearSolver):
    """Counts a linear solver's factorizations, and times those and its solves."""

    def __init__(self, inner: LinearSolver) -> None:
        self._inner = inner
        self.count, self.seconds = 0, 0.0

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        started = time.perf_counter()
        self.count += 1
        try:
            inner = previous.inner if isinstance(previous, _MeteredFactors) else None
            return _MeteredFactors(self._inner.factorize(matrix, inner), self)
        finally:
            self.seconds += time.perf_counter() - started


class _MeteredFactors(Factorization):
    def __init__(self, inner: Factorization, meter: MeteredSolver) -> None:
        self.inner, self._meter, self.cost = inner, meter, inner.cost

    def solve(self, right: Array, transpose: bool = False) -> Array:
        started = time.perf_counter()
        solution = self.inner.solve(right, transpose)
        self._meter.seconds += time.perf_counter() - started
        return solution


@attrs.frozen(eq=False)
class Strategies:
    linear_solver: MeteredSolver = attrs.field(converter=MeteredSolver)
    basis: BasisStrategy
    hessian: Hessian
    cross_term: CrossTerm
    penalty: Penalty
    globalization: Globalization

    def decompose(self, point: Point, previous: Basis | None) -> Basis:
        if point.equalities.size:
            return self.basis.decompose(point, previous, self.linear_solver)
        return previous or WholeSpace(point.x.size)

    def restart(self, point: Point, near: Iterate, guess: Guess | None = None) -> State:
        """A state at `point` that has forgotten all but the basis and the count."""
        basis = near.basis if point is near.point else self.decompose(point, near.basis)
        iterate = Iterate(point, basis, ActiveSet(), near.number)
        fits = basis is near.basis or basis.continues(near.basis)
        return State(iterate, self.hessian.start(iterate, guess if fits else None))


def can_carry(basis: Basis) -> bool:
    return basis.dimension <= CARRIED_DIMENSION and basis.size * basis.dimension <= CARRIED_ENTRIES


def as_guess(curvature: Curvature, basis: Basis) -> Guess | None:
    return Guess(curvature.matrix(), curvature.products()) if can_carry(basis) else None


def carry(guess: Guess, null_space: Array, basis: Basis) -> Guess | None:
    """A guess that belongs to the columns of `null_space`, as it reads in another basis."""
    if not basis.dimension or len(guess.matrix) != basis.dimension or not can_carry(basis):
        return None
    try:
        transfer = np.linalg.solve(null_space.T @ null_space, null_space.T @ basis.matrix())
        matrix = transfer.T @ guess.matrix @ transfer
        matrix = (matrix + matrix.T) / 2
        np.linalg.cholesky(matrix)
    except (np.linalg.LinAlgError, BreakdownError):
        return None
    return Guess(matrix, None if guess.products is None else transfer.T @ guess.products)
