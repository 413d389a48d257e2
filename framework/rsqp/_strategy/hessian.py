"""The kind `hessian`: the model of the reduced Hessian."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rsqp._base.arrays import DENSE_LIMIT, Array, Matrix, is_finite, largest, lazy, times
from rsqp._base.errors import BreakdownError, InputError
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.basis import Basis
from rsqp._strategy.contract import (
    Breach,
    Contract,
    NotFinite,
    Promise,
    fault_report,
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

    def upper_factor(self) -> Array | None:
        """An upper triangular T with B = TᵀT, from a strategy that has it more exactly than B."""
        return None

    @lazy
    def _cholesky(self) -> Any:
        if (own := self.upper_factor()) is not None:
            return own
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
        if not _is_positive_definite(matrix):
            return None
        return cls(matrix, curvature.products(), is_measured_convex=curvature.is_measured_convex)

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


def _by_rows(matrix: Matrix) -> Matrix:
    if sparse.issparse(matrix) and matrix.format != "csr":
        return sparse.csr_array(matrix)
    return matrix


@attrs.frozen(eq=False)
class WholeHessian:
    """W = matrix + diag(scale) − Rᵀ M⁻¹ R, for a step in the full space."""

    source: str  # a word for the log
    matrix: Matrix = attrs.field(default=None, converter=_by_rows)  # dense or sparse, if any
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


@attrs.frozen(eq=False, slots=False)
class _FromWhole(Curvature):
    whole: WholeHessian
    reduced: Array  # ZᵀWZ, made positive definite
    rows: Array | None  # ZᵀW
    is_measured_convex: bool = False

    def matrix(self) -> Array:
        return self.reduced

    def products(self) -> Array | None:
        return self.rows


class Hessian(Strategy, ABC):
    """Models the Hessian of the Lagrangian: the whole of W, or the reduced B, or both.

    A class that has only `whole` works under either step. One without it needs a basis.
    """

    kind = "hessian"
    knows_cross_term: ClassVar[bool] = False  # True if its curvatures have `products()`

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "whole" in vars(cls) and "needs_basis" not in vars(cls):
            cls.needs_basis = False
        if "whole" in vars(cls) and "knows_cross_term" not in vars(cls) and not gives_reduced(cls):
            cls.knows_cross_term = True

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        """To a problem for which B cannot be formed from W, if the class has only `whole`."""
        if gives_reduced(self) or "hessian" not in getattr(chosen.get("step"), "uses", ()):
            return None
        if structure.is_simulator:
            return "it needs multipliers, and a simulator cannot solve with Cᵀ."
        if structure.variables * structure.freedom > DENSE_LIMIT:
            return f"W Z would have more than {DENSE_LIMIT:,} entries. Choose a full-space step."
        return None

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian | None:
        """W at each point. `previous` is the last that it gave, and None after a restart.

        None hands the run to the next candidate: return it if W would take more than `most` calls.
        """
        raise NotImplementedError

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        """B at the first point, at a restart, and after a change of basis or of rank.

        Unless the class has its own, it is ZᵀWZ from `whole`, made positive definite.
        """
        curvature = self._from_whole(None, iterate)
        if guess is None or curvature.whole.is_measured:
            return curvature
        return _FromWhole(curvature.whole, reduced=guess.matrix, rows=guess.products)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        """B after every other move. `correction` is the cross term's w̄."""
        assert isinstance(curvature, _FromWhole)
        return self._from_whole(curvature.whole, move.after)

    def _from_whole(self, previous: WholeHessian | None, iterate: Iterate) -> _FromWhole:
        point, active = iterate.point, iterate.active
        is_inequality = active.rows >= point.x.size
        inequalities = ActiveSet(active.rows[is_inequality], active.multipliers[is_inequality])
        whole = self._checked_whole(previous, point, iterate.multipliers, inequalities)
        null_space = iterate.basis.matrix()
        products = [whole.times(column) for column in null_space.T]
        rows = np.array(products).reshape(null_space.T.shape)
        reduced = rows @ null_space
        reduced = (reduced + reduced.T) / 2
        positive = iterate.convexified(reduced)
        is_convex = whole.is_measured and positive is reduced
        return _FromWhole(whole, reduced=positive, rows=rows, is_measured_convex=is_convex)

    def _checked_whole(
        self, previous: WholeHessian | None, point: Point, multipliers: Array, active: ActiveSet
    ) -> WholeHessian:
        """The run's checks on a plugin do not see this call, since the class makes it itself."""
        whole = self.whole(previous, point, multipliers, active, np.inf)
        name = getattr(self, "name", type(self).__name__)
        try:
            _whole_form(self, whole, previous, point, np.inf)
        except NotFinite:
            raise BreakdownError(f"the hessian '{name}' gave NaN or infinity") from None
        except Breach as breach:
            raise InputError(fault_report(self.kind, name, breach)) from None
        assert whole is not None
        return whole


def gives_whole(strategy: Any) -> bool:
    """Of a Hessian strategy or its class."""
    owner = strategy if isinstance(strategy, type) else type(strategy)
    return getattr(owner, "whole", None) is not Hessian.whole


def gives_reduced(strategy: Any) -> bool:
    """Whether a Hessian strategy or its class keeps B by methods of its own."""
    owner: Any = strategy if isinstance(strategy, type) else type(strategy)
    return owner.start is not Hessian.start and owner.update is not Hessian.update


def _form(_: Any, curvature: Curvature, iterate: Iterate) -> None:
    require_type(curvature, Curvature, "a Hessian strategy")
    size = iterate.basis.dimension
    if type(curvature).solve is Curvature.solve or iterate.point.model.limited.size:
        require_array(curvature.matrix(), (size, size), "B")
    else:  # it may be too large to form
        require_array(curvature.solve(np.ones(size)), (size,), "solve(v)")
    products = curvature.products()
    if products is not None:
        require_array(products, (size, iterate.basis.size), "products()")


def _substance(strategy: Hessian, curvature: Curvature, iterate: Iterate) -> None:
    if isinstance(curvature, _FromWhole):
        _whole_substance(strategy, curvature.whole, None, iterate.point)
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
    most = rest[-1]
    if whole is None and most < np.inf:
        return
    require_type(whole, WholeHessian, "whole")
    assert whole is not None
    square = point.x.size, point.x.size
    shape = square if whole.matrix is None else whole.matrix.shape
    require(shape == square, f"W must be n × n, found shape {shape}")
    require_array(whole.times(np.ones(point.x.size)), point.x.shape, "W")


def _whole_substance(
    _: Any, whole: WholeHessian | None, previous: Any, point: Point, *rest: Any
) -> None:
    if whole is not None:
        matrix = np.array([whole.times(unit) for unit in np.eye(point.x.size)])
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
