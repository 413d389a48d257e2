from collections.abc import Mapping
from typing import Any

import attrs

from rsqp.strategy import Array, Estimate, Move, Strategy, Structure, Subproblem, norm, option
from rsqp_strategies.cross_term import finite_difference
from rsqp_strategies.cross_term.broyden import Broyden


@attrs.frozen
class Hybrid(Broyden):
    """Broyden's w, replaced by a finite difference where the BFGS update needs a better one."""

    name = "hybrid"
    switch: float = option(10.0, "γ_fd in (2.15). Keep it equal to the `bfgs` option.", above=0)
    start_below: float = option(0.1, "No finite differences until σ is this small.", above=0)
    use_multipliers: bool = option(False, finite_difference.USE_MULTIPLIERS)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        own = finite_difference.multiplier_objection(self.use_multipliers, structure)
        return own or super().objection(structure, chosen)

    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        estimate, iterate = super().estimate(state, subproblem), subproblem.iterate
        if iterate.error > self.start_below:
            return estimate
        across, along = norm(subproblem.range_step), norm(subproblem.solve(estimate).null_step)
        will_update = across * iterate.error**0.5 <= self.switch * along  # (2.15)
        broyden_will_do = across <= self._gamma(iterate) ** 2 * along  # (2.14)
        if will_update and not broyden_will_do:
            vector = finite_difference.probe(subproblem, self.use_multipliers)
            if vector is not None:
                return self.damped(vector, finite_difference.SOURCE, subproblem)
        return estimate

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        state, correction = super().update(state, move)
        if move.step.cross_term.source == finite_difference.SOURCE:
            correction = finite_difference.correction(move)
        return state, correction
