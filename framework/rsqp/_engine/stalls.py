"""Notices a run that goes nowhere."""

import math
from typing import NamedTuple

from rsqp._base.arrays import largest
from rsqp._config.settings import Settings
from rsqp._engine.state import State
from rsqp._model.differences import RELATIVE_STEPS
from rsqp._model.evaluator import Evaluator
from rsqp._strategy.globalization import Accepted, Line

PATIENCE = 10  # iterations
SLOW = 5  # iterations in which the error does not halve
SHORT_STEP = 1e-3  # of the violation: at this rate, feasibility is thousands of steps away
HARD_CUT = 0.1  # of a step: the model behind it is poor
NO_DECREASE = 1e-6  # of the violation: the linearisation sees no way down


class Stall(NamedTuple):
    cause: str  # for `Situation.cause`
    reason: str  # for the message


class StallDetector:
    """Counts the latest steps in a row that were idle, cut hard, or too short to be of use."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.restart(forget_error=True)

    def restart(self, forget_error: bool = False) -> None:
        self._unchanged = 0
        self._cut = 0
        self._short = 0
        self._least_optimality = math.inf
        if forget_error:
            self._least_error = math.inf
            self.idle = 0  # the iterations since the error last halved
            self.is_fast = False
            self.is_slow = False

    def record(self, accepted: Accepted, is_feasible: bool) -> None:
        line = accepted.line
        is_unchanged = abs(line.value - line.merit(accepted.point)) <= 10 * line.noise
        self._unchanged = self._unchanged + 1 if is_unchanged else 0
        is_cut = accepted.length <= HARD_CUT * line.longest
        self._cut = self._cut + 1 if is_cut else 0
        is_short = accepted.length * (1 - line.step.relaxation) < SHORT_STEP and not is_feasible
        if not is_short:
            self._short = 0
        elif line.longest == 1:
            self._short += 2
        else:  # steps that the bounds cut short often grow again, so they get twice the time
            self._short += 1

    def check(self, state: State, line: Line) -> Stall | None:
        """Called at each point: why going on as before is of no use, if it is not."""
        errors, point, settings = state.errors, state.point, self._settings
        error = max(errors.scaled_optimality, point.largest_violation)
        self.is_fast = error < 0.1 * self._least_error < math.inf
        self.idle += 1
        if error < 0.5 * self._least_error:
            self._least_error = error
            self.idle = 0
        self.is_slow = self.idle % SLOW == SLOW - 1
        if errors.optimality < 0.5 * self._least_optimality:  # progress too fine for φ to show
            self._least_optimality = errors.optimality
            self._unchanged = 0
        is_blocked = line.step.decrease < NO_DECREASE * line.iterate.point.violation
        is_stuck = is_blocked or self._short >= PATIENCE
        can_restore = state.algorithm.restoration.can_restore
        if is_stuck and can_restore and not point.is_feasible(settings.acceptable_feasibility):
            return Stall("blocked", "the steps do not reduce the violation")
        if self._cut > PATIENCE and settings.restart:
            return Stall("breakdown", "step after step is cut to a tenth or less")
        if self._unchanged > PATIENCE:
            return Stall("breakdown", "the steps no longer change anything")
        return None

    def check_length(self, accepted: Accepted, evaluator: Evaluator) -> Stall | None:
        """Whether a search has cut a step to less than those of its forward differences."""
        if accepted.length == accepted.line.longest or not self._settings.allow_roughness:
            return None
        x, origin = accepted.point.x, accepted.line.iterate.point.x
        is_forward = any(own.method == "2-point" for own in evaluator.differences)
        if is_forward and largest((x - origin) / (1 + abs(x))) < RELATIVE_STEPS["2-point"]:
            return Stall("breakdown", "the step is too short for forward differences")
        return None
