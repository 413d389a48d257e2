"""The kind `basis`: the split of the space into Y and Z."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from rsqp._base.arrays import Array, dense, largest, lazy
from rsqp._model.view import Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_close,
    require_type,
)
from rsqp._strategy.linear_solver import LinearSolver


class Basis(ABC):
    """The split of the space at one point into Y and Z, with J Z = 0."""

    size: int  # n
    dimension: int  # d: the number of Z's columns
    changed: bool = False  # True if reduced vectors of the previous basis mean nothing in this one
    columns: Array | None = None  # the basic columns, if the basis has any
    cost: float = 0.0  # of its factorization, counted in solves; 0 if unknown
    given_multipliers: Array | None = None  # λ, if it is a step's own and follows from no gradient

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

    def continues(self, previous: "Basis") -> bool:
        """Whether reduced vectors of the basis that this one was built on keep their meaning."""
        return not self.changed and self.dimension == previous.dimension

    def rows(self, variables: Array) -> Array:
        """Some rows of Z, for the bounds."""
        return np.asarray(self.matrix().T.take(variables, axis=1).T)

    @lazy
    def _columns_of_z(self) -> Array:
        columns = [self.expand(unit) for unit in np.eye(self.dimension)]
        return np.array(columns).reshape(self.dimension, self.size).T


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


class NoBasis(WholeSpace):
    """Stands in for the basis in the iterates of a step that estimates λ itself.

    Its second argument is Jᵀλ. The `reduced_gradient` of such an iterate is the whole of ∇L.
    Its other members are those of [Basis](#basis), with Z = I.
    """

    given_multipliers: Array  # λ

    def __init__(self, multipliers: Array, pull: Array) -> None:
        super().__init__(pull.size)
        self.given_multipliers = multipliers
        self._constraint_term = pull

    def reduce(self, vector: Array) -> Array:
        """The vector plus Jᵀλ."""
        return np.asarray(vector + self._constraint_term)

    def multipliers(self, gradient: Array) -> Array:
        """λ as it was given."""
        return self.given_multipliers


class BasisStrategy(Strategy, ABC):
    """Builds the basis at each point."""

    kind = "basis"
    uses_solver: ClassVar[bool] = True  # False if it factorizes without the linear solver

    @abstractmethod
    def decompose(self, point: Point, previous: Basis | None, solver: LinearSolver) -> Basis:
        """Called at each new point and at cross-term probes, if the problem has equalities.

        The result should continue `previous` smoothly, or else say that it has `changed`.
        """


def _form(_: Any, basis: Basis, point: Point, previous: Any, solver: Any) -> None:
    require_type(basis, Basis, "decompose")
    size, freedom = point.x.size, getattr(basis, "dimension", None)
    require(getattr(basis, "size", None) == size, f"its size must be n = {size}")
    require(freedom in range(size + 1), f"dimension must lie in [0, {size}], found {freedom}")


def _trial(_: Any, basis: Basis, point: Point, previous: Any, solver: Any) -> None:
    size, ones = basis.size, np.ones(basis.dimension)
    require_array(basis.expand(ones), (size,), "expand(p)")
    require_array(basis.reduce(np.ones(size)), ones.shape, "reduce(v)")
    require_array(basis.residual(ones), (size,), "residual(r)")
    require_array(basis.range_step(point.equalities), (size,), "range_step(c)")


def _substance(_: Any, basis: Basis, point: Point, previous: Any, solver: Any) -> None:
    jacobian, size = dense(point.jacobian), point.x.size
    freedom = size - np.linalg.matrix_rank(jacobian, 1e-10)
    require(
        basis.dimension == freedom,
        f"dimension must be n − rank(J) = {freedom}, found {basis.dimension}",
    )
    null_space, vector, reduced = basis.matrix(), np.cos(np.arange(size)), np.ones(freedom)
    require(null_space.shape == (size, freedom), f"matrix() must have shape {(size, freedom)}")
    scale = largest(null_space) * (1 + largest(jacobian))
    require_close(jacobian @ null_space, 0.0, scale, "J Z must be zero")
    require_close(basis.expand(reduced), null_space @ reduced, scale, "expand(p) must equal Z p")
    require_close(basis.reduce(vector), vector @ null_space, scale, "reduce(v) must equal Zᵀv")
    values = jacobian @ vector
    require_close(
        jacobian @ basis.range_step(values), -values, scale, "J range_step(c) must equal −c"
    )
    residual = vector + basis.multipliers(vector) @ jacobian
    require_close(
        basis.residual(basis.reduce(vector)),
        residual,
        scale,
        "residual(Zᵀg) must equal g + Jᵀ multipliers(g)",
    )


CONTRACT: Contract = {"decompose": Promise(_form, _substance, trial=_trial)}
