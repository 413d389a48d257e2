"""Watches a run: keeps its best point, and says when it has converged or is going nowhere."""

import contextlib
import math
from collections import deque

import numpy as np

from rsqp._base.arrays import Array, largest, lazy
from rsqp._base.errors import BreakdownError
from rsqp._engine.cuts import sizes_of
from rsqp._engine.degeneracy import degeneracy_of
from rsqp._engine.journal import Journal
from rsqp._engine.optimality import Errors, measure
from rsqp._engine.progress import Crawling, Pace, Progress
from rsqp._engine.roughness import NEAR, at_best_multipliers, can_examine, has_kink, is_within_noise
from rsqp._engine.saddle import MAX_VARIABLES
from rsqp._engine.state import State
from rsqp._engine.verdicts import Referee
from rsqp._model.differences import RELATIVE_STEPS
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import Point
from rsqp._strategy.globalization import Accepted, Line
from rsqp._strategy.restoration import Restored

TRAIL = 10


class Standing:
    """A state, with its distance from a solution."""

    def __init__(self, state: State) -> None:
        self.state = state

    @lazy
    def errors(self) -> Errors:
        return measure(self.state.iterate)


class Monitor:
    def __init__(self, referee: Referee, journal: Journal) -> None:
        self._referee, self._journal, self._settings = referee, journal, referee.settings
        self.point = referee.start  # what the run would return if it ended now
        self.best: Standing | None = None  # at that point, or at the last one that had a state
        self.feasible: ScaledPoint | None = None  # the lowest feasible point so far
        self.scaled_at = referee.start.sample  # where the scales were chosen
        self.settled: Standing | None = None  # the last acceptable point with an idle step
        self.is_on_trust = False  # whether the last step may yet be taken back
        self._on_line: Point = self.point  # the best point as a search sees it, while on trust
        self._progress = Progress()
        self.pace = Pace(math.inf, 0)
        self.trail: deque[Array] = deque(maxlen=TRAIL)  # x where the last steps began

    def keep(self, standing: Standing) -> None:
        self.point, self.best = standing.state.point, standing

    def has_converged(self, state: State, line: Line) -> bool:
        """Called once the step is known, since the step brings the multipliers."""
        here, point = Standing(state), state.point
        if point is self.point:
            self.best = here
        self._journal.tell(point, here.errors.optimality, state)
        self._note_if_feasible(point)
        promise = abs(line.slope) / max(1.0, abs(point.objective))
        is_idle = promise <= self._settings.acceptable_optimality
        if is_settled := is_idle and self.is_acceptable(here):
            self.settled = here
        has_settled = self._progress.has_settled(is_settled)
        if has_settled or self._referee.is_solution(state.iterate, line, here.errors):
            self.keep(here)
            return True
        self._referee.check_iterations(self._journal.iterations)
        self._check_progress(here, line)
        return False

    def is_acceptable(self, standing: Standing) -> bool:
        return self._referee.is_acceptable(standing.state.point, standing.errors)

    def is_unresolved(self, accepted: Accepted) -> bool:
        """Whether a search has cut a step to less than those of its forward differences."""
        if accepted.length == accepted.line.longest or not self._settings.allow_roughness:
            return False
        if not any(own.method == "2-point" for own in self._referee.evaluator.differences):
            return False
        x = accepted.point.x
        return (
            largest((x - accepted.line.iterate.point.x) / (1 + abs(x))) < RELATIVE_STEPS["2-point"]
        )

    def moved(self, state: State, accepted: Accepted) -> None:
        line = accepted.line
        self._journal.count(
            accepted.length, line.penalty, line.step.cross_term.source, state.position.details
        )
        self._journal.note([*state.position.notes, *accepted.note.split()])
        if self.point.x.size <= MAX_VARIABLES:
            self.trail.append(self.point.sample.x)
        rival = self._on_line if self.is_on_trust else line.iterate.point
        self.is_on_trust, self._on_line = accepted.provisional, rival
        if not accepted.provisional or line.merit(accepted.point) < line.merit(rival):
            self.keep(Standing(state))
            self._on_line = accepted.point
        self._progress.moved(accepted, self._referee.is_feasible(state.point))

    def jumped(self, state: State, note: str) -> State:
        """Called when the run goes on from a state that no search led to."""
        if state.point.sample is not self.point.sample:
            self._journal.count()
        self._journal.note([note])
        self.keep(Standing(state))
        self.is_on_trust, self._progress = False, Progress()
        return state

    def restored(self, restored: Restored) -> None:
        """Called with each point on a restoration's way."""
        if restored.point is not self.point:
            self._journal.tell(self.point, math.nan, None)
            self._referee.check_iterations(self._journal.iterations)
            self._journal.count(restored.length, details=restored.details)
            self._journal.note(restored.note.split())
            self.point = as_scaled(restored.point)

    def failed(self, state: State) -> None:
        """Report an iterate from which no step could be computed."""
        optimality = math.nan
        with contextlib.suppress(BreakdownError):
            optimality = measure(state.iterate).optimality
        self._journal.tell(state.point, optimality, state)

    def _note_if_feasible(self, point: ScaledPoint) -> None:
        is_lower = self.feasible is None or point.sample.objective < self.feasible.sample.objective
        if is_lower and self._referee.is_feasible(point):
            self.feasible = point

    def _check_progress(self, here: Standing, line: Line) -> None:
        """Raise if going on as before is of no use."""
        point = here.state.point
        if self._referee.diverges(point):
            raise self._referee.unbounded(point) or Crawling("the iterates diverge")
        if here.state.team.restoration.can_restore and not self._referee.is_feasible(point):
            self._progress.check_violation(line)
        if self._settings.restart:
            self._progress.check_cuts()
        self._progress.check_change(here.errors)
        if self._progress.is_lingering(here.errors, self._referee.is_feasible(point)):
            self._check_for_a_rough_end(here.state, line)
        distance = max(here.errors.scaled_optimality, point.largest_violation)
        self.pace.check(distance, self._journal.iterations)

    def _check_for_a_rough_end(self, state: State, line: Line) -> None:
        """Raise if the point is as good as kinks, noise or degenerate constraints let it be."""
        if not can_examine(state):
            return
        point, units = state.point, state.point.units
        last = self.trail[-1][units.free] / units.sizes if self.trail else np.inf
        is_short = largest((point.x - last) / sizes_of(point)) < NEAR[-1]
        if is_short and self._settings.allow_roughness and has_kink(state):
            raise BreakdownError("the steps are stuck at a kink")
        is_faint = abs(line.slope) < state.point.rounding and self._settings.allow_roughness
        if is_faint and is_within_noise(state):
            raise BreakdownError("the steps gain less than the noise")
        if self._settings.escape_saddles and degeneracy_of(state) and at_best_multipliers(state):
            raise BreakdownError("the multipliers grow without end")
