"""The immutable values that several kinds of strategy get."""

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp._base.arrays import Array, largest, lazy, norm
from rsqp._model.view import ActiveSet, Point
from rsqp._numerics.convexity import convexified, eigenvalues_exceed
from rsqp._strategy.basis import Basis, NoBasis

_NO_ROWS = ActiveSet()


@attrs.frozen(eq=False, slots=False)
class Iterate:
    """A point with its basis and the latest active set."""

    point: Point  # x, with its values and derivatives
    basis: Basis  # at that point
    active: ActiveSet  # of the latest step
    number: int  # k, which counts from 1

    @property
    def has_basis(self) -> bool:
        """False if its step works in the full space, and `basis` is a `NoBasis`."""
        return NoBasis not in type(self.basis).__mro__  # quicker than isinstance on an ABC

    @lazy
    def gradient(self) -> Array:
        """g, plus the ν-weighted gradients of the active rows."""
        return self.point.adjusted_gradient(self.active)

    @lazy
    def reduced_gradient(self) -> Array:
        """r = Zᵀg."""
        return self.basis.reduce(self.gradient)

    @lazy
    def error(self) -> float:
        """σ = ‖r‖ + ‖c‖."""
        return norm(self.reduced_gradient) + norm(self.point.equalities) + norm(self.point.excess)

    @lazy
    def multipliers(self) -> Array:
        """λ for the equalities. It costs a solve with Cᵀ, which a simulator does not offer."""
        return self.basis.multipliers(self.gradient)

    def reduced_rows(self, rows: Array) -> Array:
        """The gradients of some bounds and inequalities, times Z. `rows` must increase."""
        size = self.point.model.size
        split = int(rows.searchsorted(size))
        if split == rows.size:
            return self.basis.rows(rows)
        jacobian = self.point.inequality_jacobian
        if rows.size - split < jacobian.shape[0]:
            jacobian = jacobian[rows[split:] - size]
        general = jacobian.dot(self.basis.matrix())
        return np.concatenate([self.basis.rows(rows[:split]), general])

    def firm_rows(self) -> Array:
        """The active rows whose multipliers are clearly not zero."""
        rows, multipliers = self.active.rows, self.active.multipliers
        terms = abs(multipliers) * np.maximum.reduce(abs(self.reduced_rows(rows)), 1, initial=0.0)
        return np.asarray(rows[terms > 1e-7 * max(1.0, largest(self.point.gradient))])

    def frame(self, rows: Array, tolerance: float = 1e-8) -> tuple[Array, int]:
        """d orthonormal rows, and how many of the first ones span the `reduced_rows` of `rows`.

        Along the others, none of those bounds and inequalities changes.
        """
        if not (rows.size and self.basis.dimension):
            return np.eye(self.basis.dimension), 0
        normals = self.reduced_rows(rows)
        sizes = np.maximum.reduce(abs(normals), 1, keepdims=True, initial=1e-300)
        _, values, frame, _ = lapack.dgesdd(normals / sizes)
        return frame, (values > tolerance).nonzero()[0].size

    def convexified(self, reduced_hessian: Array, floor: float | None = None) -> Array:
        """ZᵀWZ itself if its eigenvalues exceed `floor`, and else a positive definite stand-in.

        That keeps the curvature along the active bounds and inequalities where it is positive.
        The usual floor keeps a step to a multiple of the size of x where nothing curves.
        """
        if floor is None:
            slope = min(1.0, norm(self.reduced_gradient))
            floor = max(1e-14, 1e-3 * slope / (1 + norm(self.point.x)))
        if eigenvalues_exceed(reduced_hessian, floor):
            return reduced_hessian
        frame, held = self.frame(self.active.rows)
        return convexified(reduced_hessian, frame, held, floor)


@attrs.frozen(eq=False)
class Estimate:
    """A cross term."""

    vector: Array  # w, of length d
    source: str  # a word for the log
    damping: float = 1.0  # ζ, from 0 to 1


@attrs.frozen(eq=False)
class Step:
    """A search direction Y pY + Z pZ, and how it came about."""

    direction: Array  # of length n
    range_step: Array  # Y pY, already scaled by 1 − relaxation
    null_step: Array  # pZ
    cross_term: Estimate  # that went into pZ
    active: ActiveSet  # the bounds and inequalities that bind at its end
    relaxation: float  # ξ: the share of the violation that the step does not aim to remove
    decrease: float  # of the ℓ₁ violation, by the linearisation; 0 if it promises none
    curvature: float  # pZᵀ B pZ


class FullStep(Step):
    """A search direction that is not split into Y and Z, and whose multipliers come with it.

    It is a [Step](#step). `curvature` is pᵀWp, `source` is a word for the log, and `violation` is
    that at its origin. For strategies that read them, the other members are those of Z = I.
    """

    def __init__(
        self, direction: Array, decrease: float, curvature: float, source: str, violation: float
    ) -> None:
        super().__init__(
            direction=direction,
            range_step=np.zeros(direction.size),
            null_step=direction,
            cross_term=Estimate(np.zeros(0), source),
            active=_NO_ROWS,
            relaxation=1 - decrease / violation if violation else 0.0,
            decrease=decrease,
            curvature=curvature,
        )


@attrs.frozen(eq=False)
class Move:
    """A step that was taken. Both iterates carry the step's active set."""

    before: Iterate  # at x
    after: Iterate  # at x₊
    step: Step  # from x
    length: float  # α

    @property
    def displacement(self) -> Array:
        """x₊ − x."""
        return np.asarray(self.after.point.x - self.before.point.x)

    @property
    def gradient_change(self) -> Array:
        """r₊ − r."""
        return np.asarray(self.after.reduced_gradient - self.before.reduced_gradient)
