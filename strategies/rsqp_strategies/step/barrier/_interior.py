"""A point strictly inside the limits, with all of its multipliers."""

import numpy as np

from rsqp.strategy import ActiveSet, Array, Iterate, NoBasis, transposed_times
from rsqp_strategies.step.barrier._problem import BarrierPoint


class Interior:
    def __init__(self, point: BarrierPoint, multipliers: Array, duals: Array) -> None:
        inner, count = point.inner, point.inner.equalities.size
        self.point, self.limits = point, point.model.limits
        self.multipliers = multipliers  # λ of the equalities, and then of the inequalities
        self.duals = duals  # z > 0, one a limit
        self.equal, self.unequal = multipliers[:count], multipliers[count:]
        self._of_equalities = transposed_times(inner.jacobian, self.equal)
        self.forces = self._of_equalities  # Aᵀλ, where A is the Jacobian in v = [x; s]
        if self.unequal.size:
            own = self.forces + transposed_times(inner.inequality_jacobian, self.unequal)
            self.forces = np.concatenate([own, -self.unequal])
        self.slope = self.forces.copy()  # ∇f + Aᵀλ, which the duals must balance
        self.slope[: inner.x.size] += inner.gradient

    def weights(self) -> tuple[Array, ActiveSet]:
        """λ in the form that the model's Hessian takes."""
        rows = np.arange(self.point.inner.x.size, self.point.x.size)
        return self.equal, ActiveSet(rows, self.unequal)

    def iterate(self, number: int) -> Iterate:
        """In the model's own terms, for the engine's test."""
        limits, inner = self.limits, self.point.inner
        # The rounding in small slacks spoils their duals, so ∇L gives those that bind.
        binds = (self.duals > self.point.slacks) | (limits.rows >= inner.x.size)
        duals = np.where(binds, np.maximum(0.0, limits.changes(self.slope)), self.duals)
        rows = inner.model.limited
        active = ActiveSet(rows, limits.by_row(-limits.signs * duals)[rows])
        return Iterate(inner, NoBasis(self.equal, self._of_equalities), active, number)
