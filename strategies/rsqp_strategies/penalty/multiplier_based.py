from collections.abc import Mapping

import attrs

from rsqp.strategy import Iterate, Step, Strategy, Structure, largest
from rsqp_strategies._numerics import NO_TRANSPOSE
from rsqp_strategies.penalty._rule import PenaltyRule


@attrs.frozen
class MultiplierBased(PenaltyRule):
    """μ above ‖λ‖∞, with λ = −(J Y)⁻ᵀ Yᵀg (1.24)."""

    name = "multiplier-based"

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return f"{NO_TRANSPOSE} Choose 'multiplier-free'." if structure.is_simulator else None

    def need(self, iterate: Iterate, step: Step) -> float:
        return largest(iterate.multipliers)
