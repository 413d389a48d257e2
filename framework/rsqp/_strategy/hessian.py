"""The kind `hessian`: the model of the reduced Hessian."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp._base.arrays import Array, Matrix, is_finite, largest, lazy, times
from rsqp._base.errors import BreakdownError
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.basis import Basis
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_close,
    require_type,
)
from rsqp._strategy.values import Iterate, Move

CARRIED_ENTRIES = 20_000_000  # B and Z are carried over only while they are this small
CARRIED_DIMENSION = 1000


def can_carry(basis: Basis) -> bool:
    return basis.dimension <= CARRIED_DIMENSION and basis.size * basis.dimension <= CARRIED_ENTRIES


def _is_positive_definite(matrix: Array) -> bool:
    return is_finite(matrix) and not (matrix.size and lapack.dpotrf(matrix)[1])


class Curvature(ABC):
    """A Hessian strategy's state: a positive definite B ≈ ZᵀWZ."""

    skipped: bool = False  # True if the last update left B as it was
    is_measured_convex: bool = False  # True if ZᵀWZ was measured, and needed no repair to be B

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
    """An earlier curvature, carried over to the present basis."""

    matrix: Array  # its `matrix()`
    products: Array | None = None  # its `products()`
    is_measured_convex: bool = False  # its attribute of that name

    @classmethod
    def of(cls, curvature: Curvature | None, basis: Basis) -> "Guess | None":
        """A curvature in its own basis, unless it is too large to be carried, or is spoilt."""
        if curvature is None or not can_carry(basis):
            return None
        matrix = curvature.matrix()
        parts = matrix, curvature.products(), curvature.is_measured_convex
        return cls(*parts) if _is_positive_definite(matrix) else None

    def carried(self, null_space: Array, basis: Basis) -> "Guess | None":
        """This guess for the columns of `null_space`, as it reads in `basis`, if it can."""
        if not basis.dimension or len(self.matrix) != basis.dimension or not can_carry(basis):
            return None
        try:
            transfer = np.linalg.solve(null_space.T @ null_space, null_space.T @ basis.matrix())
            matrix = transfer.T @ self.matrix @ transfer
            matrix = (matrix + matrix.T) / 2
            np.linalg.cholesky(matrix)
        except (np.linalg.LinAlgError, BreakdownError):
            return None
        return Guess(matrix, None if self.products is None else transfer.T @ self.products)


@attrs.frozen(eq=False)
class WholeHessian:
    """W = matrix + diag(scale) − Rᵀ M⁻¹ R, for a step in the full space."""

    source: str  # a word for the log
    matrix: Matrix = None  # a CSR array, if any
    scale: float | Array = 0.0  # at least zero: one number, or one a variable
    low_rank: tuple[Array, Array] | None = None  # R and M. With them, W must be positive definite
    is_measured: bool = True  # False for a secant model, which cannot show negative curvature
    memory: Any = None  # whatever else the strategy keeps
    choice: int = 0  # for the engine

    def times(self, vector: Array) -> Array:
        """W times a vector."""
        product = self.scale * vector
        if self.matrix is not None:
            product += times(self.matrix, vector)
        if self.low_rank:
            rows, middle = self.low_rank
            product -= lapack.dgesv(middle, rows @ vector)[2] @ rows
        return product


class Hessian(Strategy, ABC):
    """Keeps B, the model of the reduced Hessian. It may also give the whole of W."""

    kind = "hessian"
    knows_cross_term: ClassVar[bool] = False  # True if its curvatures have `products()`

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian | None:
        """Called at each point of `barrier`, if the class sets `needs_basis = False`.

        None hands the run to the next candidate: return it if W would take more than `most` calls.
        """
        raise NotImplementedError

    @abstractmethod
    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        """Called at the first point, at a restart, and after a change of basis or of rank."""

    @abstractmethod
    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        """Called after every other move. `correction` is the cross term's w̄."""


def _form(_: Any, curvature: Curvature, iterate: Iterate) -> None:
    require_type(curvature, Curvature, "a Hessian strategy")
    size = iterate.basis.dimension
    if type(curvature).solve is Curvature.solve or iterate.point.model.limited.size:
        require_array(curvature.matrix(), (size, size), "B")
    else:  # it may be too large to form
        require_array(curvature.solve(np.ones(size)), (size,), "solve(v)")
    if (products := curvature.products()) is not None:
        require_array(products, (size, iterate.basis.size), "products()")


def _substance(strategy: Hessian, curvature: Curvature, iterate: Iterate) -> None:
    matrix, size = curvature.matrix(), iterate.basis.dimension
    require_array(matrix, (size, size), "B")
    require_close(matrix, matrix.T, largest(matrix), "B must be symmetric")
    require(
        (np.linalg.eigvalsh(matrix) > 0).all(),
        "B must be positive definite. Skip or damp the update.",
    )
    require_close(
        matrix @ curvature.solve(np.ones(size)),
        1.0,
        np.linalg.cond(matrix) if size else 0,
        "solve(v) must equal B⁻¹v",
    )
    require(
        curvature.products() is None or strategy.knows_cross_term,
        "it has products(), so set knows_cross_term = True",
    )


def _whole_form(
    _: Any, whole: WholeHessian | None, previous: Any, point: Point, *rest: Any
) -> None:
    if whole is not None or rest[-1] == np.inf:
        require_type(whole, WholeHessian, "whole")
        assert whole is not None
        shape = getattr(whole.matrix, "shape", (point.x.size,) * 2)
        require(shape == (point.x.size,) * 2, f"W must be n × n, found shape {shape}")
        require_array(whole.times(np.ones(point.x.size)), point.x.shape, "W")


def _whole_substance(
    _: Any, whole: WholeHessian | None, previous: Any, point: Point, *rest: Any
) -> None:
    if whole is not None:
        matrix = np.array([*map(whole.times, np.eye(point.x.size))])
        require_close(matrix, matrix.T, largest(matrix), "W must be symmetric")


CONTRACT: Contract = {
    "whole": Promise(_whole_form, _whole_substance),
    "start": Promise(
        lambda own, new, iterate, guess: _form(own, new, iterate),
        lambda own, new, iterate, guess: _substance(own, new, iterate),
    ),
    "update": Promise(
        lambda own, new, old, move, correction: _form(own, new, move.after),
        lambda own, new, old, move, correction: _substance(own, new, move.after),
    ),
}
