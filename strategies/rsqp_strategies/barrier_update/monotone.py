from typing import Any

import attrs

from rsqp.strategy import BarrierUpdate, Centrality, Target, option
from rsqp_strategies.step.barrier._start import LEAST


@attrs.frozen
class Monotone(BarrierUpdate):
    """Fiacco and McCormick's rule: μ is lowered once the barrier problem is nearly solved."""

    name = "monotone"
    tolerance: float = option(10.0, "κ_ε: μ falls once the error is this multiple of it.", above=0)
    factor: float = option(0.2, "κ_μ in the new μ = min(κ_μ μ, μ^θ_μ).", above=0, below=1)
    power: float = option(1.5, "θ_μ in the new μ = min(κ_μ μ, μ^θ_μ).", above=1, below=2)

    def update(self, state: Any, centrality: Centrality) -> Target:
        return Target(self.lowered(centrality))

    def lowered(self, centrality: Centrality, fastest: float = 0.0) -> float:
        """Equation (7) of Wächter and Biegler (2006), as often as it applies."""
        parameter = centrality.parameter
        while parameter > LEAST and centrality.error(parameter) <= self.tolerance * parameter:
            superlinear = max(parameter**self.power, fastest * parameter)
            parameter = max(LEAST, min(self.factor * parameter, superlinear))
        return parameter
