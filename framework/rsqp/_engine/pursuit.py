"""Decides what a run does about a lower point: nothing, more steps, or a restart there."""

import enum
import math
from collections import Counter

from rsqp._engine.confirmation import Evidence
from rsqp._engine.gains import Gain
from rsqp._engine.state import State
from rsqp._strategy.globalization import Line

# How many gains of each kind a run follows up. A flat valley has no end of the lesser ones.
MAX_GAINS = {Gain.NONE: 0, Gain.SLIGHT: 6, Gain.INDIRECT: 16, Gain.PLAIN: math.inf}
FEW_VARIABLES = 100  # with more, a restart in the full space costs more than a slight gain is worth
PROMISING = 0.5  # of the fall to the lower point


class Action(enum.Enum):
    ACCEPT = enum.auto()
    STEP_ON = enum.auto()
    RESTART = enum.auto()


class Pursuit:
    def __init__(self, may_restart: bool) -> None:
        self._may_restart = may_restart
        self._gains = Counter[Gain]()
        self._last = Action.ACCEPT

    def action(self, evidence: Evidence, state: State, line: Line) -> Action:
        self._last = self._chosen(evidence, state, line)
        return self._last

    def follows_up(self, gain: Gain) -> bool:
        """Each call counts as one more gain of that kind."""
        self._gains[gain] += 1
        return self._gains[gain] <= MAX_GAINS[gain]

    def _chosen(self, evidence: Evidence, state: State, line: Line) -> Action:
        if evidence.lower is None or not self.follows_up(evidence.gain):
            return Action.ACCEPT
        if not self._may_restart:
            return Action.STEP_ON
        is_promising = abs(line.slope) + state.errors.gap > PROMISING * evidence.lower.fall
        if state.iterate.has_basis:  # a restart costs little, so the step gets one try
            has_tried = self._last is Action.STEP_ON
            return Action.STEP_ON if is_promising and not has_tried else Action.RESTART
        # In the full space a restart costs the centring.
        if is_promising:
            return Action.STEP_ON
        if evidence.gain > Gain.SLIGHT or state.point.x.size <= FEW_VARIABLES:
            return Action.RESTART
        return Action.ACCEPT
