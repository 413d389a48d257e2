"""Notices a run that goes nowhere."""

import math

from rsqp._base.errors import BreakdownError
from rsqp._engine.optimality import Errors
from rsqp._strategy.globalization import Accepted, Line

PATIENCE = 10  # iterations
LINGERING = 5
SHORT_STEP = 1e-3  # of the violation: at this rate, feasibility is thousands of steps away
HARD_CUT = 0.1  # of a step: the model behind it is poor
NO_DECREASE = 1e-6  # of the violation: the linearisation sees no way down


class Crawling(BreakdownError):
    """The steps do not lead to feasibility."""


class Progress:
    """Counts the latest steps in a row that were idle, cut hard, or too short to be of use."""

    def __init__(self) -> None:
        self._idle = self._cut = self._short = self._settled = self._lingered = 0
        self._last_error = math.inf
        self._least_error = math.inf

    def moved(self, accepted: Accepted, feasible: bool) -> None:
        line = accepted.line
        idle = abs(line.merit(line.iterate.point) - line.merit(accepted.point)) <= 10 * line.noise
        short = accepted.length * (1 - line.step.relaxation) < SHORT_STEP and (
            line.iterate.has_basis or line.iterate.point.largest_violation > 1e-6
        )
        self._idle = self._idle + 1 if idle else 0
        self._cut = self._cut + 1 if accepted.length <= HARD_CUT * line.longest else 0
        self._short = self._short + 1 if short and not feasible else 0

    def has_settled(self, is_acceptable: bool) -> bool:
        """Called at each point: whether acceptable ones have followed each other for long."""
        self._settled = self._settled + 1 if is_acceptable else 0
        return self._settled > PATIENCE

    def is_lingering(self, errors: Errors, is_feasible: bool) -> bool:
        """Called at each point: true every few feasible ones that bring no fall in the error."""
        self._lingered += 1
        if not is_feasible or errors.optimality < 0.5 * self._last_error:
            self._lingered, self._last_error = 0, errors.optimality
        return self._lingered % LINGERING == LINGERING - 1

    def check_violation(self, line: Line) -> None:
        """At an infeasible point: raise if a restoration would do better than the steps."""
        if (
            line.iterate.has_basis
            and line.step.decrease < NO_DECREASE * line.iterate.point.violation
        ):
            raise Crawling("no step reduces the violation")
        if self._short >= (PATIENCE // 2 if line.iterate.has_basis else PATIENCE):
            raise Crawling("the steps stay too short to reduce the violation")

    def check_cuts(self) -> None:
        """Raise if a restart would do better than the steps."""
        if self._cut > PATIENCE:
            raise BreakdownError("step after step is cut to a tenth or less")

    def check_change(self, errors: Errors) -> None:
        if errors.optimality < 0.5 * self._least_error:  # progress that φ is too coarse to show
            self._least_error, self._idle = errors.optimality, 0
        if self._idle > PATIENCE:
            raise BreakdownError("the steps no longer change anything")


class Slow(BreakdownError):
    """The run gains so little that another step may do better."""


class Pace:
    """Counts the iterations since the distance from a solution last halved, restarts or not."""

    def __init__(self, patience: float, count: int) -> None:
        self._patience, self._since, self._least = patience, count, math.inf
        self.is_fast = False  # whether the last step ended ten times closer than any before it

    def check(self, distance: float, count: int) -> None:
        self.is_fast = distance < 0.1 * self._least < math.inf
        if distance < 0.5 * self._least:
            self._least, self._since = distance, count
        if count - self._since > self._patience:
            raise Slow("the iterates crawl")
