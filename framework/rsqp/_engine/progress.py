"""Follows a run: keeps the points that it may end at or go back to, and reports each iteration."""

import contextlib
import math
from collections import deque

from rsqp._base.arrays import Array
from rsqp._base.errors import BreakdownError
from rsqp._config.settings import Settings
from rsqp._engine.attempts import Attempts
from rsqp._engine.events import Candidate
from rsqp._engine.findings import DRIFT, is_lower
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.pursuit import Pursuit
from rsqp._engine.ranges import Ranges
from rsqp._engine.stalls import StallDetector
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import Point
from rsqp._strategy.basis import Basis
from rsqp._strategy.globalization import Accepted, Line
from rsqp._strategy.restoration import Restored

TRAIL = 10  # steps
TRAILED_VARIABLES = 1000


class Progress:
    """The phases read its fields, and change them only through its methods."""

    def __init__(
        self, settings: Settings, start: ScaledPoint, log: IterationLog, ranges: Ranges
    ) -> None:
        self.log = log
        self.ranges = ranges
        self.stalls = StallDetector(settings)
        self.attempts = Attempts()
        self.pursuit = Pursuit(may_restart=settings.restart)
        self._tolerance = settings.acceptable_feasibility

        self.point = start  # what the run would return if it ended now
        self.best: State | None = None  # at that point, or at the last one that had a state
        self.line: Line | None = None  # from the best state
        self.is_provisional = False  # whether a watchdog may yet take the last step back
        self._on_line: Point = start  # the best point as a search sees it

        self.feasible: ScaledPoint | None = None  # the lowest feasible point so far
        self.has_been_feasible = False  # with no allowance for the rounding of huge terms
        self.left_solution: Candidate | None = None  # left in hope of a lower one
        self.least_infeasible: ScaledPoint | None = None  # by a recovery's word, not yet tested
        self._acceptable: State | None = None  # to go back to after a failure

        self.scaled_at = start.sample  # where the scales were chosen
        self.restored_basis: Basis | None = None  # the last that a restoration built
        self.trail: deque[Array] = deque(maxlen=TRAIL)  # x where the last steps began

    def keep(self, state: State) -> State:
        self.point = state.point
        self.best = state
        self.ranges.add(state.point.sample)
        return state

    def arrive(self, state: State, line: Line) -> None:
        """Called once the step from a point is known, since the step brings the multipliers."""
        point = state.point
        if point is self.point:
            self.best = state
            self.line = line
        self.log.tell(point, state.errors.optimality, state)
        is_lowest = self.feasible is None or point.sample.objective < self.feasible.sample.objective
        if is_lowest and point.is_feasible(self._tolerance):
            self.feasible = point
        if point.own_violation <= self._tolerance:
            self.has_been_feasible = True

    def move(self, state: State, accepted: Accepted) -> None:
        """Called after each search that has found a point."""
        line, position = accepted.line, state.position
        self.log.count(
            length=accepted.length,
            penalty=line.penalty,
            source=line.step.cross_term.source,
            details=position.details,
            notes=(*position.notes, *accepted.note.split()),
        )
        if self.point.x.size <= TRAILED_VARIABLES:
            self.trail.append(self.point.sample.x)
        self.ranges.add(state.point.sample)
        if not self.is_provisional:
            self._on_line = line.iterate.point
        self.is_provisional = accepted.provisional
        if not accepted.provisional or line.merit(accepted.point) < line.merit(self._on_line):
            self.point = state.point
            self.best = state
            self._on_line = accepted.point
        self.stalls.record(accepted, state.point.is_feasible(self._tolerance))

    def jump(self, state: State, note: str) -> State:
        """Called when the run goes on from a state that no search led to."""
        if state.point.sample is not self.point.sample:
            self.tell_point()
            self.log.count()
        self.log.note(note)
        self.is_provisional = False
        self.line = None
        self.stalls.restart()
        return self.keep(state)

    def visit(self, restored: Restored) -> None:
        """Called with each new point on the way of a restoration or a recovery."""
        self.log.count(
            length=restored.length, details=restored.details, notes=restored.note.split()
        )
        self.point = as_scaled(restored.point)
        self.restored_basis = restored.basis
        self.ranges.add(self.point.sample)

    def rescale_at(self, point: ScaledPoint) -> None:
        self.scaled_at = point.sample

    def attempt(self, note: str, *, before: ScaledPoint, after: ScaledPoint) -> None:
        """Called before the run resumes elsewhere."""
        self.attempts.add(note, before.sample, after.sample)
        self._acceptable = None

    def remember_acceptable(self, state: State) -> None:
        self._acceptable = state

    def return_to_acceptable(self) -> None:
        """A run can drift off again from where it had all but converged."""
        state = self._acceptable
        self._acceptable = None
        if state is not None and not is_lower(self.feasible, state.point, DRIFT):
            self.keep(state)

    def leave(self, solution: Candidate) -> None:
        self.left_solution = solution
        self.feasible = solution.state.point

    def return_to_feasible(self) -> None:
        self.point = self.feasible or self.point

    def forget_feasible(self) -> None:
        """For points that only rounding made feasible."""
        self.feasible = None

    def suspect_infeasibility(self, point: ScaledPoint) -> None:
        """The claim is tested once nothing else is left to try."""
        self.tell_point()
        self.least_infeasible = point

    def end_infeasible_at(self, point: ScaledPoint) -> None:
        self.point = point
        self.least_infeasible = None

    def tell(self, state: State) -> None:
        """Report an iterate from which no step was computed."""
        optimality = math.nan
        with contextlib.suppress(BreakdownError):
            optimality = state.errors.optimality
        self.log.tell(state.point, optimality, state)

    def tell_point(self) -> None:
        """Report the present point, which has no multipliers."""
        self.log.tell(self.point, math.nan, None)
