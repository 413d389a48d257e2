from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import Array, Move, Strategy, Structure, option
from rsqp_strategies.cross_term.broyden import Broyden


@attrs.frozen
class LimitedBroyden(Broyden):
    """`broyden` in linear memory: S is its start plus the last few rank-one updates."""

    name = "limited-broyden"
    memory: int = option(6, "How many updates are kept.", at_least=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return None

    def _times(self, state: Any, range_step: Array) -> Array:
        return np.asarray(sum(left * (right @ range_step) for left, right in state))

    def _updated(self, state: Any, move: Move) -> Any:
        kept, moved = state or (), move.displacement
        kept = kept[1:] if len(kept) == self.memory else kept
        # The first S maps a step to its null-space part.
        missed = move.gradient_change - move.length * move.step.null_step - self._times(kept, moved)
        return (*kept, (missed / (moved @ moved or np.inf), moved))
