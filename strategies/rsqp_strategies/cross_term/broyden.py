from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import (
    DENSE_LIMIT,
    Array,
    Estimate,
    Iterate,
    Move,
    Strategy,
    Structure,
    Subproblem,
    norm,
    option,
)
from rsqp_strategies._numerics import shrunk, too_large
from rsqp_strategies.cross_term._damping import DampedCrossTerm


@attrs.frozen
class Broyden(DampedCrossTerm):
    """w = S Y pY, where Broyden's update keeps a dense d×n matrix S ≈ ZᵀW."""

    name = "broyden"
    bound: float = option(20.0, "Γ: w is cut to the length Γ‖pY‖^½.", above=0)
    gamma: float = option(0.1, "The factor in γ_k = gamma · d^¼ · k^−decay.", above=0)
    decay: float = option(1.1, "The exponent in γ_k. Above 1, so that its sum is finite.", above=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        advice = "Choose 'limited-broyden' or 'none'."
        return too_large(structure.freedom, structure.variables, DENSE_LIMIT // 2, advice)

    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        step = subproblem.range_step
        vector = np.zeros(subproblem.iterate.basis.dimension)
        if state is not None:
            vector = shrunk(self._times(state, step), self.bound * norm(step) ** 0.5)  # (2.8–2.9)
        return self.damped(vector, "broyden", subproblem)

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        state, step = self._updated(state, move), move.length * move.step.range_step
        longest = norm(step) / self._gamma(move.before)  # (2.10)
        return state, shrunk(self._times(state, step), longest)

    def _gamma(self, iterate: Iterate) -> float:
        return float(
            self.gamma * max(1, iterate.basis.dimension) ** 0.25 * iterate.number**-self.decay
        )

    def _times(self, state: Any, range_step: Array) -> Array:
        return np.asarray(state @ range_step)

    def _updated(self, state: Any, move: Move) -> Any:
        """S₊ = S + (ȳ − S s̄) s̄ᵀ / s̄ᵀs̄ (1.18). S starts with S Y = 0 and S Z = I, like B."""
        basis, moved = move.before.basis, move.displacement
        if state is None:
            rows = [basis.residual(unit) for unit in np.eye(basis.dimension)]
            state = np.array(rows).reshape(basis.dimension, basis.size)
        if not (square := moved @ moved):
            return state
        return state + np.outer((move.gradient_change - state @ moved) / square, moved)
