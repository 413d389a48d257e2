"""The immutable values that the engine and the strategies pass to each other."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from rsqp._arrays import EPSILON, Array, lazy, norm, total
from rsqp._interfaces import Basis, Curvature
from rsqp._model.model import ActiveSet, Point


@attrs.frozen(eq=False, slots=False)
class Iterate:
    """A point with its basis and the latest active set. `number` counts from 1."""

    point: Point
    basis: Basis
    active: ActiveSet
    number: int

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


@attrs.frozen(eq=False)
class Estimate:
    """A cross term w, the word for its source in the log, and the damping ζ to apply to it."""

    vector: Array
    source: str
    damping: float = 1.0


@attrs.frozen(eq=False)
class Step:
    """A search direction Y pY + Z pZ, and how it came about."""

    direction: Array
    range_step: Array  # Y pY, already scaled by 1 − relaxation
    null_step: Array  # pZ
    cross_term: Estimate
    active: ActiveSet
    relaxation: float  # ξ: zero unless the linearised constraints contradict each other
    decrease: float  # of the ℓ₁ violation, by the linearisation
    curvature: float  # pZᵀ B pZ


@attrs.frozen(eq=False)
class Subproblem:
    """What a cross-term strategy may look at, and two things that it may ask for."""

    iterate: Iterate
    curvature: Curvature
    range_step: Array
    solve: Callable[[Estimate], Step]  # the step that a cross term would give
    basis_at: Callable[[Point], Basis]  # the basis at a probe; it costs a factorization


@attrs.frozen(eq=False)
class Move:
    """A step that was taken. Both iterates carry the step's active set."""

    before: Iterate
    after: Iterate
    step: Step
    length: float  # α

    @property
    def displacement(self) -> Array:
        """x₊ − x."""
        return np.asarray(self.after.point.x - self.before.point.x)

    @property
    def gradient_change(self) -> Array:
        """r₊ − r."""
        return np.asarray(self.after.reduced_gradient - self.before.reduced_gradient)


@attrs.frozen(eq=False, slots=False)
class Line:
    """The merit function φ = f + μ‖c‖₁ along a step.

    A line also holds every strategy's state at its origin. To roll back, keep the line,
    and later accept a point on it.
    """

    iterate: Iterate
    step: Step
    penalty: float
    longest: float  # the largest step length allowed, at most 1
    correction: Callable[[Point], Array | None]  # the second-order correction for a full step
    _ceiling: float  # on the largest violation: far from feasibility, φ may fall without end
    _memory: Any

    @lazy
    def slope(self) -> float:
        """D, an upper bound on φ's derivative along the step (2.24)."""
        slope = self.iterate.point.gradient.dot(self.step.direction)
        return float(slope - self.penalty * self.step.decrease)

    @lazy
    def noise(self) -> float:
        """A change in φ that rounding alone can cause."""
        point = self.iterate.point
        terms = total(point.x) if point.violation else 0.0
        return EPSILON * (20 * max(1.0, abs(point.objective)) + self.penalty * terms)

    def at(self, length: float, correction: Array | None = None) -> Point:
        """The point x + α step + α² correction."""
        x = self.iterate.point.x + length * self.step.direction
        return self.iterate.point.model.at(x if correction is None else x + length**2 * correction)

    def merit(self, point: Point) -> float:
        """φ, which is infinite where the model fails, or where the violation has exploded."""
        if not point.is_defined or (point.violation > self._ceiling < point._largest_violation):
            return math.inf
        return point.objective + self.penalty * point.violation

    def is_sufficient(self, point: Point, length: float, fraction: float) -> bool:
        """Armijo's test (2.47), forgiving rounding in a step that was not cut."""
        allowed = fraction * length * self.slope + (self.noise if length == self.longest else 0.0)
        return self.merit(point) - self.merit(self.iterate.point) <= allowed


@attrs.frozen(eq=False)
class Accepted:
    """The outcome of a search: a point on `line`, which may be an earlier iteration's."""

    line: Line
    length: float
    point: Point
    state: Any = None
    note: str = ""  # a word for the log
    provisional: bool = False  # True if the search may yet take the step back
