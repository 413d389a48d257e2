"""The barrier problem: a variable for each inequality, and a logarithm for each bound."""

import math

import numpy as np
from scipy import sparse

from rsqp.strategy import Array, Matrix, Model, Point, largest, lazy
from rsqp_strategies._numerics import EPSILON

RELAXATION = 1e-14  # of each bound, so that a feasible set with no interior gets one
DAMPING = 1e-5  # κ_d: a slope that keeps a variable with one bound from running off
_NONE = np.zeros(0)


def to_boundary(values: Array, changes: Array, share: float) -> float:
    """The longest step, up to 1, that uses at most this share of each positive value."""
    return share / max(share, -float(np.minimum.reduce(changes / values, initial=0.0)))


class Bounds:
    """The finite bounds on a model's variables and inequalities, the lower ones first."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.size = model.row_lower.size
        lower = (model.row_lower > -np.inf).nonzero()[0]
        upper = (model.row_upper < np.inf).nonzero()[0]
        self.rows = np.concatenate([lower, upper])
        self.signs = np.ones(self.rows.size)
        self.signs[lower.size :] = -1.0
        ends = np.concatenate([model.row_lower[lower], model.row_upper[upper]])
        self.sizes = np.maximum(1.0, abs(ends))
        self.ends = ends - self.signs * RELAXATION * self.sizes
        widths = (model.row_upper - model.row_lower)[self.rows]
        self.spans = np.minimum(self.sizes, widths)  # what a distance from the bound is relative to
        self.damping = np.where(widths == np.inf, DAMPING, 0.0)

    def slacks(self, values: Array) -> Array:
        return np.asarray(self.signs * (values.take(self.rows) - self.ends))

    def changes(self, direction: Array) -> Array:
        """Of the slacks."""
        return np.asarray(self.signs * direction.take(self.rows))

    def by_row(self, values: Array) -> Array:
        """The sum over each row's bounds."""
        return np.bincount(self.rows, values, self.size).astype(float, copy=False)

    def inside(self, values: Array, margins: Array) -> Array:
        """The values, moved so that each slack is at least its margin."""
        is_short = self.slacks(values) < margins
        moved = values.copy()
        moved[self.rows[is_short]] = (self.ends + self.signs * margins)[is_short]
        return moved

    def margins(self, share: float) -> Array:
        return np.asarray(np.maximum(share * self.spans, 4 * EPSILON * self.sizes))


class BarrierModel(Model):
    """Minimise f(x) − μ Σ log slack, with c(x) = 0 and inequalities(x) = s, in v = [x; s]."""

    def __init__(self, bounds: Bounds, parameter: float) -> None:
        self.bounds = bounds
        self.parameter = parameter
        self.size = bounds.size
        self.lower = self.row_lower = bounds.model.row_lower
        self.upper = self.row_upper = bounds.model.row_upper

    def at(self, x: Array) -> "BarrierPoint":
        inner = self.bounds.model
        return BarrierPoint(self, x, inner.at(x[: inner.size]))

    def lifted(self, point: Point, margins: Array | None = None) -> "BarrierPoint":
        """The nearest point that keeps these margins from the bounds."""
        bounds, size = self.bounds, point.x.size
        if margins is None:
            margins = bounds.margins(0.1 * min(0.1, self.parameter))
        values = bounds.inside(point.rows, margins)
        if (values[:size] != point.x).any():
            point = point.model.at(values[:size])
            values = bounds.inside(np.concatenate([values[:size], point.inequalities]), margins)
        return BarrierPoint(self, values, point)


class BarrierPoint(Point):
    model: BarrierModel

    def __init__(self, model: BarrierModel, x: Array, inner: Point) -> None:
        self.model = model
        self.x = x
        self.inner = inner
        self.slacks = model.bounds.slacks(x)
        self.inequalities = self.excess = _NONE
        self.logarithms = float(
            model.bounds.damping.dot(self.slacks) - np.add.reduce(np.log(self.slacks))
        )
        self.is_defined = math.isfinite(self.logarithms) and inner.is_defined
        if not self.is_defined:
            self.objective = math.nan
            self.violation = self.largest_violation = math.inf
            return
        self.objective = inner.objective + model.parameter * self.logarithms
        self.equalities = inner.equalities
        if x.size == inner.x.size:
            self.violation = inner.violation
            self.largest_violation = inner.largest_violation
        else:
            self.equalities = np.concatenate(
                [self.equalities, inner.inequalities - x[inner.x.size :]]
            )
            self.violation = float(np.add.reduce(abs(self.equalities)))
            self.largest_violation = largest(self.equalities)

    def with_parameter(self, parameter: float) -> "BarrierPoint":
        if parameter == self.model.parameter:
            return self
        twin = object.__new__(BarrierPoint)
        twin.__dict__.update(vars(self), model=BarrierModel(self.model.bounds, parameter))
        twin.__dict__.pop("gradient", None)
        twin.objective = self.inner.objective + parameter * self.logarithms
        return twin

    @property
    def rounding(self) -> float:  # type: ignore[override]
        """A small slack is the difference of two large numbers."""
        shares = float(abs(self.model.bounds.ends).dot(1 / self.slacks))
        return EPSILON * self.model.parameter * shares + self.inner.rounding

    @lazy
    def residuals(self) -> Array | None:
        return self.inner.residuals

    @lazy
    def residual_jacobian(self) -> Matrix:
        """With empty columns for s."""
        jacobian, count = self.inner.residual_jacobian, self.inner.inequalities.size
        if jacobian is None or not count:
            return jacobian
        empty = sparse.csr_array((jacobian.shape[0], count))
        return sparse.hstack([sparse.csr_array(jacobian), empty], format="csr")

    def barrier_gradient(self, parameter: float) -> Array:
        """Of the logarithms and the damping, times this μ."""
        bounds = self.model.bounds
        return bounds.by_row(parameter * bounds.signs * (bounds.damping - 1 / self.slacks))

    @lazy
    def gradient(self) -> Array:
        gradient = self.barrier_gradient(self.model.parameter)
        gradient[: self.inner.x.size] += self.inner.gradient
        return gradient

    @lazy
    def jacobian(self) -> Matrix:
        """No built-in strategy reads it."""
        rows, count = sparse.csr_array(self.inner.constraint_jacobian), self.inner.inequalities.size
        own = -sparse.eye_array(rows.shape[0], count, k=count - rows.shape[0])
        return sparse.hstack([rows, own], format="csr") if count else rows

    @lazy
    def inequality_jacobian(self) -> Matrix:
        return np.zeros((0, self.x.size))
