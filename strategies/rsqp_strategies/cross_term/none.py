from typing import Any

import attrs
import numpy as np

from rsqp.strategy import Array, CrossTerm, Estimate, Move, Subproblem


@attrs.frozen
class NoCrossTerm(CrossTerm):
    """No cross term. Convergence is then two-step superlinear at best."""

    name = "none"

    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        return Estimate(np.zeros(subproblem.iterate.basis.dimension), self.name)

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        return None, np.zeros(move.after.basis.dimension)
