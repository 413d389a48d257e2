"""The barrier problem: a variable for each inequality, and a logarithm for each bound."""

import math
from typing import NamedTuple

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


class Relaxed(NamedTuple):
    """Rows that may be violated by r, at the price r² / 2δ of a quadratic penalty.

    δ falls with μ, as in Fiacco and McCormick's (1968) mixed method. So the barrier problem has an
    interior and bounded multipliers, even where the constraints have neither.
    """

    rows: Array  # among the equalities and then the inequalities
    weights: Array  # δ over μ

    def deltas(self, parameter: float) -> Array:
        return self.weights * min(parameter, 1.0)


_NO_ROWS = Relaxed(np.zeros(0, dtype=int), _NONE)


class Bounds:
    """The finite bounds on a model's variables and inequalities, the lower ones first."""

    def __init__(self, model: Model, relaxed: Relaxed = _NO_ROWS) -> None:
        self.model = model
        self.relaxed = relaxed
        self.first_r = model.row_lower.size  # the place of r in v = [x; s; r]
        self.size = self.first_r + relaxed.rows.size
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
    """Minimise f(x) − μ Σ log slack, with c(x) = 0 and inequalities(x) = s, in v = [x; s; r].

    The relaxed rows have r on their right-hand sides too, and f has its penalty.
    """

    def __init__(self, bounds: Bounds, parameter: float) -> None:
        self.bounds = bounds
        self.parameter = parameter
        self.size = bounds.size
        self.lower = self.row_lower = bounds.model.row_lower
        self.upper = self.row_upper = bounds.model.row_upper
        self.deltas = _NONE
        if bounds.relaxed.rows.size:
            self.deltas = bounds.relaxed.deltas(parameter)
            free = np.full(self.deltas.size, np.inf)
            self.lower = self.row_lower = np.concatenate([self.lower, -free])
            self.upper = self.row_upper = np.concatenate([self.upper, free])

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
        return BarrierPoint(self, np.concatenate([values, 0 * self.deltas]), point)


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
            return
        first = model.bounds.first_r
        slacks = x[inner.x.size : first]
        self.equalities = np.concatenate([self.equalities, inner.inequalities - slacks])
        if model.deltas.size:
            self.equalities[model.bounds.relaxed.rows] -= x[first:]
            self.objective += 0.5 * float(x[first:].dot(self.penalty_gradient))
        self.violation = float(np.add.reduce(abs(self.equalities)))
        self.largest_violation = largest(self.equalities)

    @property
    def penalty_gradient(self) -> Array:
        """r / δ, which estimates the relaxed rows' multipliers."""
        return np.asarray(self.x[self.model.bounds.first_r :] / self.model.deltas)

    def with_parameter(self, parameter: float) -> "BarrierPoint":
        if parameter == self.model.parameter:
            return self
        model = BarrierModel(self.model.bounds, parameter)
        if model.deltas.size:  # r shrinks with δ, since the multipliers stay
            kept = self.x[: model.bounds.first_r]
            moved = np.concatenate([kept, model.deltas * self.penalty_gradient])
            return BarrierPoint(model, moved, self.inner)
        twin = object.__new__(BarrierPoint)
        twin.__dict__.update(vars(self), model=model)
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
        """With empty columns for s and r."""
        jacobian, count = self.inner.residual_jacobian, self.x.size - self.inner.x.size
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
        if self.model.deltas.size:
            gradient[self.model.bounds.first_r :] = self.penalty_gradient
        return gradient

    @lazy
    def jacobian(self) -> Matrix:
        """No built-in strategy reads it."""
        rows = sparse.csr_array(self.inner.constraint_jacobian)
        of_slacks = np.arange(self.inner.equalities.size, rows.shape[0])
        owners = np.concatenate([of_slacks, self.model.bounds.relaxed.rows])
        own = -sparse.eye_array(rows.shape[0], format="csc")[:, owners]
        return sparse.hstack([rows, own], format="csr") if owners.size else rows

    @lazy
    def inequality_jacobian(self) -> Matrix:
        return np.zeros((0, self.x.size))
