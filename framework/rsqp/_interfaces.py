"""The six kinds of strategy, and the objects that they hand back.

A strategy is a frozen attrs class whose fields are its options. It keeps nothing on
`self`: it returns its state, and gets it back at the next call. States are never changed
in place, so that a watchdog rolls back by holding on to an earlier one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp._arrays import Array, Matrix, lazy
from rsqp._errors import BreakdownError

if TYPE_CHECKING:
    from rsqp._model.model import Point
    from rsqp._values import Accepted, Estimate, Iterate, Line, Move, Step, Subproblem

DENSE_LIMIT = 100_000_000  # entries in any one dense matrix: 800 MB


@attrs.frozen
class Structure:
    """What is known of a problem when strategies are chosen. Fixed variables do not count."""

    variables: int
    equalities: int  # the independent ones, as far as is known
    limits: int  # bounded variables and inequalities
    sparse: bool
    has_hessian: bool
    is_simulator: bool

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return max(0, self.variables - self.equalities)


class Strategy:
    """What all kinds share."""

    kind: ClassVar[str]
    name: ClassVar[str]

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        """Called before a run: why this strategy cannot work, and what to choose instead.

        `chosen` holds the strategies of the kinds that come before this one in `KINDS`.
        """
        return None


class Factorization(ABC):
    """The factors of a square matrix. They stay usable after later factorizations."""

    cost: float = 0.0  # of factorizing, counted in solves; 0 if unknown

    @abstractmethod
    def solve(self, right: Array, transpose: bool = False) -> Array:
        """Solve for a vector, or for each column of a matrix."""


class LinearSolver(Strategy, ABC):
    kind = "linear_solver"

    @abstractmethod
    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        """Called for each new C, dense or CSC. Raises `BreakdownError` if it is singular.

        `previous` is this solver's last result for the same rows and columns, if there is one.
        """


class Basis(ABC):
    """The split of the space at one point into Y and Z, with J Z = 0."""

    size: int  # n
    dimension: int  # d: the number of Z's columns
    changed: bool = False  # True if reduced vectors of the previous basis mean nothing in this one
    columns: Array | None = None  # the basic columns, if the basis has any
    cost: float = 0.0  # of its factorization, counted in solves; 0 if unknown

    @abstractmethod
    def expand(self, reduced: Array) -> Array:
        """Z times a vector."""

    @abstractmethod
    def reduce(self, vector: Array) -> Array:
        """Zᵀ times a vector."""

    @abstractmethod
    def range_step(self, equalities: Array) -> Array:
        """Y pY, with J Y pY = −equalities on the rows that are independent."""

    @abstractmethod
    def multipliers(self, gradient: Array) -> Array:
        """λ with Yᵀ(gradient + Jᵀλ) = 0. Called only when someone needs it."""

    @abstractmethod
    def residual(self, reduced_gradient: Array) -> Array:
        """gradient + Jᵀλ, which follows from Zᵀ gradient without λ."""

    def matrix(self) -> Array:
        """Z itself. Called only when someone needs it."""
        return self._columns_of_z

    def continues(self, previous: Basis) -> bool:
        """Whether reduced vectors of the basis that this one was built on keep their meaning."""
        return not self.changed and self.dimension == previous.dimension

    def rows(self, variables: Array) -> Array:
        """Some rows of Z, for the bounds."""
        return np.asarray(self.matrix().T.take(variables, axis=1).T)

    @lazy
    def _columns_of_z(self) -> Array:
        columns = [self.expand(unit) for unit in np.eye(self.dimension)]
        return np.array(columns).reshape(self.dimension, self.size).T


class BasisStrategy(Strategy, ABC):
    kind = "basis"

    @abstractmethod
    def decompose(self, point: Point, previous: Basis | None, solver: LinearSolver) -> Basis:
        """Called at each new point and at cross-term probes, if the problem has equalities.

        The result should continue `previous` smoothly, or else say that it has `changed`.
        """


class Curvature(ABC):
    """A Hessian strategy's state: a positive definite B ≈ ZᵀWZ."""

    skipped: bool = False  # True if the last update left B as it was

    @abstractmethod
    def matrix(self) -> Array:
        """B itself. Called if there are bounds or inequalities, and for warm starts."""

    def solve(self, vector: Array) -> Array:
        """B⁻¹ times a vector."""
        if not vector.size:
            return vector
        solution: Array = lapack.dpotrs(self._cholesky, vector)[0]
        return solution

    def products(self) -> Array | None:
        """ZᵀW, as d rows of length n, from a strategy that `knows_cross_term` and has it yet."""
        return None

    @lazy
    def _cholesky(self) -> Any:
        factor, failed = lapack.dpotrf(self.matrix())
        if failed:
            raise BreakdownError("the reduced Hessian is not positive definite")
        return factor


@attrs.frozen(eq=False)
class Guess:
    """An earlier curvature's `matrix()` and `products()`, carried over to the present basis."""

    matrix: Array
    products: Array | None = None


class Hessian(Strategy, ABC):
    kind = "hessian"
    knows_cross_term: ClassVar[bool] = False

    @abstractmethod
    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        """Called at the first point, at a restart, and after a change of basis or of rank."""

    @abstractmethod
    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        """Called after every other move. `correction` is the cross term's w̄."""


class CrossTerm(Strategy, ABC):
    """Its state starts as None, and returns to None whenever the Hessian strategy starts anew."""

    kind = "cross_term"

    @abstractmethod
    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        """Called once the range step is known: w ≈ ZᵀW Y pY."""

    @abstractmethod
    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        """Called after each move, before the Hessian's update: the new state, and w̄."""


class Penalty(Strategy, ABC):
    kind = "penalty"

    @abstractmethod
    def update(self, penalty: float | None, iterate: Iterate, step: Step) -> float:
        """Called before each search: a μ that makes the step one of descent.

        `penalty` is the last μ, or None at the first point and after a restart.
        """


class Globalization(Strategy, ABC):
    """Its state starts as None, and returns to None after a restart."""

    kind = "globalization"

    @abstractmethod
    def search(self, state: Any, line: Line) -> Accepted | None:
        """Called once an iteration: the next point, or None if there is no acceptable one."""


KINDS: Mapping[str, type[Strategy]] = {
    interface.kind: interface
    for interface in (LinearSolver, BasisStrategy, Hessian, CrossTerm, Penalty, Globalization)
}
