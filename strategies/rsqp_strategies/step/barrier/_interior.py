"""A point strictly inside the bounds, with all of its multipliers."""

import numpy as np

from rsqp.strategy import ActiveSet, Array, Iterate, NoBasis, times, transposed_times
from rsqp_strategies.step.barrier._problem import BarrierPoint


class Interior:
    """A is the Jacobian of the barrier problem's constraints, in v = [x; s; r]."""

    def __init__(self, point: BarrierPoint, multipliers: Array, duals: Array) -> None:
        inner, count = point.inner, point.inner.equalities.size
        self.point = point
        self.bounds = point.model.bounds
        self.multipliers = multipliers  # λ of the equalities, and then of the inequalities
        self.equal = multipliers[:count]
        self.unequal = multipliers[count:]
        self.duals = duals  # z > 0, one a bound
        self._equality_term = transposed_times(inner.jacobian, self.equal)
        self.constraint_term = self._equality_term  # Aᵀλ
        if self.unequal.size:
            in_x = self._equality_term + transposed_times(inner.inequality_jacobian, self.unequal)
            self.constraint_term = np.concatenate([in_x, -self.unequal])
        relaxed = self.bounds.relaxed.rows
        if relaxed.size:
            self.constraint_term = np.concatenate([self.constraint_term, -multipliers[relaxed]])
        self.slope = self.constraint_term.copy()  # ∇f + Aᵀλ, which the duals must balance
        self.slope[: inner.x.size] += inner.gradient
        if relaxed.size:
            self.slope[self.bounds.first_r :] += point.penalty_gradient

    def dual_residual(self) -> Array:
        """∇L, with the duals' term."""
        return self.slope - self.bounds.by_row(self.bounds.signs * self.duals)

    def jacobian_times(self, direction: Array) -> Array:
        """A times a direction."""
        inner, first = self.point.inner, self.bounds.first_r
        product = times(inner.constraint_jacobian, direction[: inner.x.size])
        product[self.equal.size :] -= direction[inner.x.size : first]
        if first < direction.size:
            product[self.bounds.relaxed.rows] -= direction[first:]
        return product

    def linearised_violation(self, origin: BarrierPoint, direction: Array) -> float:
        """The ℓ₁ norm of the linearised constraints after a full step, under the origin's μ."""
        return float(np.add.reduce(abs(origin.equalities + self.jacobian_times(direction))))

    def inequalities(self) -> ActiveSet:
        """Their multipliers, in the form that the model's Hessian takes."""
        return ActiveSet(np.arange(self.point.inner.x.size, self.bounds.first_r), self.unequal)

    def iterate(self, number: int) -> Iterate:
        """In the model's own terms, for the engine's test."""
        bounds, inner = self.bounds, self.point.inner
        # The rounding in small slacks spoils their duals, so ∇L gives those that bind.
        binds = (self.duals > self.point.slacks) | (bounds.rows >= inner.x.size)
        duals = np.where(binds, np.maximum(0.0, bounds.changes(self.slope)), self.duals)
        rows = inner.model.limited
        active = ActiveSet(rows, bounds.by_row(-bounds.signs * duals)[rows])
        return Iterate(inner, NoBasis(self.equal, self._equality_term), active, number)
