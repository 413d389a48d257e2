"""The barrier problem: a slack for each inequality, and a logarithm for each limit."""

import attrs
import numpy as np
from scipy import sparse

from rsqp.strategy import (
    ActiveSet,
    Array,
    Iterate,
    Matrix,
    Model,
    NoBasis,
    Point,
    Rearrangement,
    lazy,
    transposed_times,
)

EPSILON = float(np.finfo(float).eps)
RELAXATION = 1e-12  # of each limit, so that a feasible set with no interior gets one
DAMPING = 1e-5  # κ_d: a slope that keeps a variable with one bound from running off


def to_boundary(values: Array, changes: Array, share: float) -> float:
    """The longest step, up to 1, that uses at most this share of each positive value."""
    return share / max(share, -float((changes / values).min(initial=0.0)))


class Limits:
    """The finite limits of a model's rows, the lower ones first."""

    def __init__(self, model: Model) -> None:
        self.model, self.size = model, model.row_lower.size
        has_lower, has_upper = np.isfinite(model.row_lower), np.isfinite(model.row_upper)
        self.rows = np.append(has_lower.nonzero()[0], has_upper.nonzero()[0])
        self.signs = np.repeat([1.0, -1.0], [has_lower.sum(), has_upper.sum()])
        ends = np.append(model.row_lower[has_lower], model.row_upper[has_upper])
        self.ends = ends - self.signs * RELAXATION * np.maximum(1.0, np.abs(ends))
        self.widths = (model.row_upper - model.row_lower)[self.rows]
        self.damping = DAMPING * np.isinf(self.widths)
        self.stack = Rearrangement(lambda *parts: sparse.vstack(parts, format="csr"))

    def gaps(self, values: Array) -> Array:
        return np.asarray(self.signs * (values.take(self.rows) - self.ends))

    def by_row(self, values: Array) -> Array:
        """The sum over each row's limits."""
        return np.bincount(self.rows, values, self.size).astype(float, copy=False)

    def inside(self, values: Array, margins: Array) -> Array:
        """The values, moved so that each gap is at least its margin."""
        lack = np.maximum(0.0, margins - self.gaps(values))
        moved = values.copy()
        moved[self.rows[lack > 0]] = (self.ends + self.signs * margins)[lack > 0]
        return moved


class BarrierModel(Model):
    """Minimise f(x) − weight · Σ log gap, with c(x) = 0 and inequalities(x) = s, in v = [x; s]."""

    def __init__(self, limits: Limits, weight: float, ceiling: float) -> None:
        self.limits, self.weight, self.size = limits, weight, limits.size
        self.ceiling = ceiling  # on the violation: far from feasibility, f may fall without end
        self.lower = self.row_lower = limits.model.row_lower
        self.upper = self.row_upper = limits.model.row_upper

    def at(self, x: Array) -> "BarrierPoint":
        inner = self.limits.model
        return BarrierPoint(self, x, inner.at(x[: inner.size]))


class BarrierPoint(Point):
    model: BarrierModel

    def __init__(self, model: BarrierModel, x: Array, inner: Point) -> None:
        self.model, self.x, self.inner = model, x, inner
        self.room = model.limits.gaps(x)

    def weighted(self, weight: float) -> "BarrierPoint":
        if weight == self.model.weight:
            return self
        return BarrierPoint(
            BarrierModel(self.model.limits, weight, self.model.ceiling), self.x, self.inner
        )

    @lazy
    def objective(self) -> float:
        """NaN beyond a limit or the ceiling, and so not defined."""
        term = self.model.limits.damping.dot(self.room) - np.log(self.room).sum()
        if self.violation > self.model.ceiling:
            return np.nan
        return self.inner.objective + self.model.weight * float(term)

    @property
    def rounding(self) -> float:  # type: ignore[override]
        """A small gap is the difference of two large numbers."""
        shares = float((np.abs(self.model.limits.ends) / self.room).sum())
        return EPSILON * self.model.weight * shares + self.inner.rounding

    @lazy
    def equalities(self) -> Array:
        inner = self.inner
        if not inner.inequalities.size:
            return inner.equalities
        return np.concatenate([inner.equalities, inner.inequalities - self.x[inner.x.size :]])

    @lazy
    def inequalities(self) -> Array:
        return np.zeros(0)

    @lazy
    def gradient(self) -> Array:
        limits = self.model.limits
        gradient = limits.by_row(
            self.model.weight * limits.signs * (limits.damping - 1 / self.room)
        )
        gradient[: self.inner.x.size] += self.inner.gradient
        return gradient

    @lazy
    def jacobian(self) -> Matrix:
        inner = self.inner
        slacks = -sparse.eye_array(inner.inequalities.size)
        parts = [
            [sparse.csr_array(inner.jacobian), None],
            [sparse.csr_array(inner.inequality_jacobian), slacks],
        ]
        return sparse.block_array(parts, format="csr")

    @lazy
    def inequality_jacobian(self) -> Matrix:
        return np.zeros((0, self.x.size))


@attrs.frozen(eq=False, slots=False)
class Interior:
    """A point strictly inside the limits, with all of its multipliers."""

    point: BarrierPoint
    multipliers: Array  # λ of the equalities, and then of the inequalities
    duals: Array  # z > 0, one a limit

    @property
    def limits(self) -> Limits:
        return self.point.model.limits

    @lazy
    def jacobian(self) -> Matrix:
        """Of the equalities and then the inequalities, in x alone."""
        both = self.point.inner.jacobian, self.point.inner.inequality_jacobian
        parts = [part for part in both if part.shape[0]]
        if not parts or isinstance(parts[0], np.ndarray):
            return sparse.csr_array(np.concatenate(both))
        return self.limits.stack(*parts) if parts[1:] else parts[0]

    @lazy
    def pull(self) -> Array:
        """Aᵀλ."""
        slacks = self.multipliers[self.point.inner.equalities.size :]
        return np.concatenate([transposed_times(self.jacobian, self.multipliers), -slacks])

    @lazy
    def slope(self) -> Array:
        """∇f + Aᵀλ, which the duals must balance."""
        slope, gradient = self.pull.copy(), self.point.inner.gradient
        slope[: gradient.size] += gradient
        return slope

    @lazy
    def stiffness(self) -> Array:
        """Σ."""
        return self.limits.by_row(self.duals / self.point.room)

    @property
    def weights(self) -> tuple[Array, ActiveSet]:
        """λ in the form that the model's Hessian takes."""
        inner, count = self.point.inner, self.point.inner.equalities.size
        slacks = np.arange(inner.x.size, self.point.x.size)
        return self.multipliers[:count], ActiveSet(slacks, self.multipliers[count:])

    def iterate(self, number: int) -> Iterate:
        """In the model's own terms, for the engine's verdict."""
        limits, inner = self.limits, self.point.inner
        # The duals suffer from the rounding in small gaps, so ∇L says better what binding ones are.
        binds = (self.duals > self.point.room) | (limits.rows >= inner.x.size)
        duals = np.where(
            binds, np.maximum(0.0, limits.signs * self.slope.take(limits.rows)), self.duals
        )
        rows, own = inner.model.limited, self.multipliers[: inner.equalities.size]
        active = ActiveSet(rows, limits.by_row(-limits.signs * duals)[rows])
        pull = transposed_times(inner.jacobian, own) if inner.inequalities.size else self.pull
        return Iterate(inner, NoBasis(own, pull), active, number)
