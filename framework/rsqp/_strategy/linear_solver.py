"""The kind `linear_solver`: factors of a square matrix."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, Matrix, dense, largest
from rsqp._numerics.meter import Meter
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_close,
    require_type,
)


class Factorization(ABC):
    """The factors of a square matrix. They stay usable after later factorizations."""

    cost: float = 0.0  # of factorizing, counted in solves; 0 if unknown

    @abstractmethod
    def solve(self, right: Array, transpose: bool = False) -> Array:
        """Solve for a vector, or for each column of a matrix."""


class LinearSolver(Strategy, ABC):
    """Factorizes the basic columns."""

    kind = "linear_solver"

    @abstractmethod
    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        """Called for each new C, dense or CSC. Raises `BreakdownError` if it is singular.

        `previous` is this solver's last result for the same rows and columns, if there is one.
        """


class MeteredSolver(LinearSolver):
    """Counts and times the calls of another."""

    def __init__(self, inner: LinearSolver, meter: Meter) -> None:
        self._inner = inner
        self._meter = meter

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        old = previous.inner if isinstance(previous, _MeteredFactors) else None
        factors = self._meter.factorizing(self._inner.factorize, matrix, old)
        return _MeteredFactors(factors, self._meter)


class _MeteredFactors(Factorization):
    def __init__(self, inner: Factorization, meter: Meter) -> None:
        self.inner = inner
        self.cost = inner.cost
        self._meter = meter

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self._meter.solving(self.inner.solve, right, transpose)


def _form(_: Any, factors: Factorization, matrix: Matrix, previous: Any) -> None:
    require_type(factors, Factorization, "factorize")


def _trial(_: Any, factors: Factorization, matrix: Matrix, previous: Any) -> None:
    require_array(factors.solve(np.ones(matrix.shape[0])), matrix.shape[:1], "what solve returns")


def _substance(solver: Any, factors: Factorization, matrix: Any, previous: Any) -> None:
    square = dense(matrix)
    right = np.column_stack([np.arange(1.0, len(square) + 1), square[:, 0]])
    if np.linalg.cond(square) > 1e7:
        return
    solver.factorize(2 * matrix, factors)  # which must leave `factors` usable
    for given in (right[:, 0], right):
        for transpose, system in ((False, square), (True, square.T)):
            found = factors.solve(given.copy(), transpose)
            require(
                found.shape == given.shape,
                f"solve must return shape {given.shape}, found {found.shape}",
            )
            what = f"solve(transpose={transpose}), after a later factorization,"
            require_close(
                system @ found, given, largest(given), f"{what} does not solve the system"
            )


CONTRACT: Contract = {"factorize": Promise(_form, _substance, trial=_trial)}
