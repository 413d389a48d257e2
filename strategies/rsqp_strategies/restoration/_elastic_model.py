"""The problem of the least ℓ₁ violation, as a smooth one.

Minimise ρ Σ(p + n) + ζ/2 ‖D(x − x₀)‖², with each constraint moved by n − p, and p, n ≥ 0.
It is problem (30) of Wächter and Biegler (2006).
"""

import numpy as np
from scipy import sparse

from rsqp.strategy import (
    ActiveSet,
    Array,
    Matrix,
    Model,
    Point,
    compressed,
    lazy,
    same_pattern,
    with_entries,
)

PENALTY = 1e3  # ρ
HUGE = 2.0**60  # multipliers times this leave nothing of ∇²f in the model's Hessian


class ElasticModel(Model):
    """The variables are x, p and n."""

    def __init__(self, start: Point, proximity: float) -> None:
        inner, count = start.model, start.equalities.size + start.inequalities.size
        self.start, self.count, self.size = start, count, inner.size + 2 * count
        self.proximity = proximity  # ζ
        self.weights = np.maximum(1.0, abs(start.x)) ** -2.0  # D²
        self.lower = np.concatenate([inner.lower, np.zeros(2 * count)])
        self.upper = np.concatenate([inner.upper, np.full(2 * count, np.inf)])
        self.row_lower = np.concatenate([self.lower, inner.row_lower[inner.size :]])
        self.row_upper = np.concatenate([self.upper, inner.row_upper[inner.size :]])
        self._layout: tuple[Matrix, Matrix, Array] | None = None

    def at(self, x: Array) -> "ElasticPoint":
        return ElasticPoint(self, x, self.start.model.at(x[: self.start.x.size]))

    def balanced(self, point: Point, parameter: float) -> "ElasticPoint":
        """With the p and n that are best for this x and this barrier parameter (33)."""
        values, least = np.concatenate([point.equalities, point.excess]), parameter / PENALTY
        smaller = (least + least**2 / (np.hypot(least, values) + abs(values))) / 2
        parts = point.x, smaller + np.maximum(values, 0), smaller + np.maximum(-values, 0)
        return ElasticPoint(self, np.concatenate(parts), point)

    def check_time(self) -> float:
        return self.start.model.check_time()

    def widened(self, jacobian: Matrix) -> Matrix:
        """[J −I I]."""
        jacobian = sparse.csr_array(jacobian) if isinstance(jacobian, np.ndarray) else jacobian
        if self._layout is None or not same_pattern(self._layout[0], jacobian):
            starts, every = jacobian.indptr + 2 * np.arange(self.count + 1), np.arange(self.count)
            places = np.arange(jacobian.data.size) + 2 * every.repeat(np.diff(jacobian.indptr))
            columns, entries = np.empty(starts[-1], dtype=int), np.ones(starts[-1])
            columns[places], entries[starts[1:] - 2] = jacobian.indices, -1.0
            columns[starts[1:] - 2] = jacobian.shape[1] + every
            columns[starts[1:] - 1] = jacobian.shape[1] + self.count + every
            self._layout = jacobian, compressed(starts, columns, self.size, entries), places
        _, whole, places = self._layout
        entries = whole.data.copy()
        entries[places] = jacobian.data
        return with_entries(whole, entries)


class ElasticPoint(Point):
    model: ElasticModel

    def __init__(self, model: ElasticModel, x: Array, inner: Point) -> None:
        self.model, self.x, self.inner, self.is_defined = model, x, inner, inner.is_defined
        if self.is_defined:
            size, split, moved = inner.x.size, inner.equalities.size, inner.x - model.start.x
            shifts = x[size + model.count :] - x[size : size + model.count]
            slope = model.proximity * model.weights * moved
            self.objective = PENALTY * float(x[size:].sum()) + 0.5 * float(slope.dot(moved))
            self.gradient = np.concatenate([slope, np.full(2 * model.count, PENALTY)])
            self.equalities = inner.equalities + shifts[:split]
            self.inequalities = inner.inequalities + shifts[split:]

    @lazy
    def constraint_jacobian(self) -> Matrix:
        return self.model.widened(self.inner.constraint_jacobian)

    @lazy
    def jacobian(self) -> Matrix:
        return _rows(self.constraint_jacobian, 0, self.equalities.size)

    @lazy
    def inequality_jacobian(self) -> Matrix:
        return _rows(self.constraint_jacobian, self.equalities.size, self.model.count)

    def hessian(self, multipliers: Array, active: ActiveSet) -> Matrix:
        """Of the constraints alone, in x."""
        own = ActiveSet(active.rows - 2 * self.model.count, HUGE * active.multipliers)
        if (matrix := self.inner.hessian(HUGE * multipliers, own)) is None:
            return None
        starts = np.concatenate([matrix.indptr, np.full(2 * self.model.count, matrix.indptr[-1])])
        return compressed(starts, matrix.indices, self.model.size, matrix.data / HUGE)


def _rows(matrix: Matrix, first: int, end: int) -> Matrix:
    starts = matrix.indptr[first : end + 1]
    own = slice(starts[0], starts[-1])
    return compressed(starts - starts[0], matrix.indices[own], matrix.shape[1], matrix.data[own])
