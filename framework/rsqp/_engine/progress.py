"""Follows a run: keeps its best point, and reports each iteration."""

import contextlib
import math
from collections import deque

from rsqp._base.arrays import Array
from rsqp._base.errors import BreakdownError
from rsqp._config.settings import Settings
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.ranges import Ranges
from rsqp._engine.stalls import StallDetector
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import Point
from rsqp._strategy.basis import Basis
from rsqp._strategy.globalization import Accepted, Line
from rsqp._strategy.restoration import Restored

TRAIL, TRAILED_VARIABLES = 10, 1000


class Progress:
    def __init__(
        self, settings: Settings, start: ScaledPoint, log: IterationLog, ranges: Ranges
    ) -> None:
        self.log, self.stalls = log, StallDetector(settings)
        self._tolerance = settings.acceptable_feasibility
        self.ranges = ranges
        self.point = start  # what the run would return if it ended now
        self.best: State | None = None  # at that point, or at the last one that had a state
        self.line: Line | None = None  # from the best state
        self.feasible: ScaledPoint | None = None  # the lowest feasible point so far
        self.has_been_feasible = False  # with no allowance for the rounding of huge terms
        self.scaled_at = start.sample  # where the scales were chosen
        self.is_provisional = False  # whether a watchdog may yet take the last step back
        self.restored_basis: Basis | None = None  # the last that a restoration built
        self._on_line: Point = start  # the best point as a search sees it
        self.trail: deque[Array] = deque(maxlen=TRAIL)  # x where the last steps began

    def keep(self, state: State) -> State:
        self.point, self.best = state.point, state
        self.ranges.add(state.point.sample)
        return state

    def arrive(self, state: State, line: Line) -> None:
        """Called once the step from a point is known, since the step brings the multipliers."""
        point, lowest = state.point, self.feasible
        if point is self.point:
            self.best, self.line = state, line
        self.log.tell(point, state.errors.optimality, state)
        is_lower = lowest is None or point.sample.objective < lowest.sample.objective
        if is_lower and point.is_feasible(self._tolerance):
            self.feasible = point
        if point.own_violation <= self._tolerance:
            self.has_been_feasible = True

    def move(self, state: State, accepted: Accepted) -> None:
        line, position = accepted.line, state.position
        source, notes = line.step.cross_term.source, (*position.notes, *accepted.note.split())
        self.log.count(accepted.length, line.penalty, source, position.details, notes)
        if self.point.x.size <= TRAILED_VARIABLES:
            self.trail.append(self.point.sample.x)
        self.ranges.add(state.point.sample)
        rival = self._on_line if self.is_provisional else line.iterate.point
        self.is_provisional, self._on_line = accepted.provisional, rival
        if not accepted.provisional or line.merit(accepted.point) < line.merit(rival):
            self.point, self.best, self._on_line = state.point, state, accepted.point
        self.stalls.record(accepted, state.point.is_feasible(self._tolerance))

    def jump(self, state: State, note: str) -> State:
        """Called when the run goes on from a state that no search led to."""
        if state.point.sample is not self.point.sample:
            self.log.tell(self.point, math.nan, None)
            self.log.count()
        self.log.note(note)
        self.is_provisional, self.line = False, None
        self.stalls.restart()
        return self.keep(state)

    def visit(self, restored: Restored) -> None:
        """Called with each new point on the way of a restoration or a recovery."""
        self.log.count(restored.length, details=restored.details, notes=restored.note.split())
        self.point, self.restored_basis = as_scaled(restored.point), restored.basis
        self.ranges.add(self.point.sample)

    def tell(self, state: State) -> None:
        """Report an iterate from which no step was computed."""
        optimality = math.nan
        with contextlib.suppress(BreakdownError):
            optimality = state.errors.optimality
        self.log.tell(state.point, optimality, state)
