from collections.abc import Mapping

import attrs

from rsqp.strategy import Iterate, Step, Strategy, Structure, largest
from rsqp_strategies._numerics import NO_TRANSPOSE
from rsqp_strategies.penalty._rule import PenaltyRule


@attrs.frozen
class MultiplierBased(PenaltyRule):
    """The classical rule for the ℓ₁ penalty parameter: it exceeds the largest multiplier."""

    name = "multiplier-based"

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return f"{NO_TRANSPOSE} Choose 'multiplier-free'." if structure.is_simulator else None

    def need(self, iterate: Iterate, step: Step) -> float:
        return largest(iterate.multipliers)  # (1.24)
