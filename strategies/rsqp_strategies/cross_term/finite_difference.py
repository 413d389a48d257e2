from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    Array,
    BreakdownError,
    Estimate,
    Move,
    Strategy,
    Structure,
    Subproblem,
    option,
)
from rsqp_strategies._numerics import NO_TRANSPOSE
from rsqp_strategies.cross_term._damping import DampedCrossTerm

SOURCE = "finite-difference"
USE_MULTIPLIERS = "Difference ∇L at fixed λ (2.3), which saves the second factorization."


def probe(subproblem: Subproblem, use_multipliers: bool) -> Array | None:
    """w from the gradient at x + Y pY, or None if that point is of no use."""
    iterate, step = subproblem.iterate, subproblem.range_step
    point, model = iterate.point, iterate.point.model
    if not step.any() or not iterate.basis.dimension:
        return np.zeros(iterate.basis.dimension)
    # Stay within the bounds: go only a share of the way, and scale the difference up.
    moving = step != 0
    room = np.where(step > 0, model.upper - point.x, model.lower - point.x)[moving]
    share = min(1.0, float((room / step[moving]).min()))
    if share < 1e-3:
        return None
    there = model.at(point.x + share * step)
    try:
        if use_multipliers:
            gradient_at = model.lagrangian_gradient(iterate.multipliers, iterate.active)
            return iterate.basis.reduce((gradient_at(there) - gradient_at(point)) / share)  # (2.3)
        basis = subproblem.basis_at(there)
        if not basis.continues(iterate.basis):
            return None
        reduced = basis.reduce(there.adjusted_gradient(iterate.active))
        return np.asarray((reduced - iterate.reduced_gradient) / share)  # (2.1)
    except (EvaluationError, BreakdownError):
        return None


def correction(move: Move) -> Array:
    """w̄ = α w (2.2)."""
    return move.length * (1 - move.step.relaxation) * move.step.cross_term.vector


def multiplier_objection(use_multipliers: bool, structure: Structure) -> str | None:
    if use_multipliers and structure.is_simulator:
        return f"{NO_TRANSPOSE} Set use_multipliers = false."
    return None


@attrs.frozen
class FiniteDifference(DampedCrossTerm):
    """w from one more gradient, at x + Y pY, in every iteration."""

    name = SOURCE
    use_multipliers: bool = option(False, USE_MULTIPLIERS)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return multiplier_objection(self.use_multipliers, structure)

    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        vector = probe(subproblem, self.use_multipliers)
        if vector is None:
            return Estimate(np.zeros(subproblem.iterate.basis.dimension), "none")
        return self.damped(vector, SOURCE, subproblem)

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        return None, correction(move)
