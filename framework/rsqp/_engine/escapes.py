"""Leaves a KKT point that is no minimum, and remembers it in case nothing better turns up."""

import contextlib

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine import degeneracy, saddle
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor, Standing
from rsqp._engine.state import State
from rsqp._engine.verdicts import Referee
from rsqp._model.scaled import ScaledPoint

MAX_ESCAPES = 5
DRIFT = 1e-6  # of f: a fall below this is no reason to leave an acceptable point


class Escapes:
    def __init__(self, referee: Referee, monitor: Monitor, journal: Journal) -> None:
        self._referee, self._monitor, self._journal = referee, monitor, journal
        self._left: list[Standing] = []  # KKT points that were left in hope of a lower one
        self._passed: ScaledPoint | None = None  # the last point beyond a degenerate one

    def below(self, here: Standing, is_rough: bool = False) -> State | None:
        """A state to go on from, if a few probes find a lower point."""
        return self.past_degeneracy(here) or self._below_saddle(here, is_rough)

    def past_degeneracy(self, here: Standing) -> State | None:
        """Such a point is never returned to, since a feasible one is known to be lower."""
        state, settings = here.state, self._referee.settings
        if not settings.escape_saddles:
            return None
        with contextlib.suppress(BreakdownError, EvaluationError):
            found, tolerance = degeneracy.degeneracy_of(state), settings.feasibility_tolerance
            if found and (lower := degeneracy.lower_point(state, found, tolerance)):
                if self._passed is not None and not is_lower(lower, self._passed):
                    self._monitor.point = self._passed
                    raise self._referee.stalled(BreakdownError("the steps lead back uphill"), state)
                self._passed, escaped = lower, state.restarted(lower)
                return self._monitor.jumped(escaped, "degenerate")
        return None

    def _below_saddle(self, here: Standing, is_rough: bool) -> State | None:
        state, count, settings = here.state, self._journal.iterations, self._referee.settings
        has_paid = not self._left or improves(state.point, self._left[-1].state.point)
        has_room = len(self._left) < MAX_ESCAPES and count < settings.max_iterations
        if not (settings.escape_saddles and has_paid and has_room):
            return None
        units = state.point.units
        trail = [] if is_rough else [x[units.free] / units.sizes for x in self._monitor.trail]
        with contextlib.suppress(BreakdownError, EvaluationError):
            if lower := saddle.lower_point(state, trail, is_rough):
                escaped = state.restarted(lower)
                self._left += [] if is_rough else [here]  # a rough point is judged afresh
                return self._monitor.jumped(escaped, "saddle")
        return None

    def best_solution(self, here: Standing) -> Standing:
        """Of this KKT point and the last one that was left."""
        monitor = self._monitor
        if not self._left or is_lower(here.state.point, left := self._left[-1].state.point):
            return here
        if is_lower(monitor.feasible, left, DRIFT):
            monitor.point = monitor.feasible or left
            raise self._referee.stalled(BreakdownError("the steps lead back to a saddle"), None)
        return min(here, self._left[-1], key=lambda found: found.state.point.sample.objective)

    def unbeaten(self) -> Standing | None:
        """The last KKT point that was left, if no feasible point since has been lower."""
        if self._left and not improves(self._monitor.feasible, self._left[-1].state.point):
            return self._left[-1]
        return None


def is_lower(point: ScaledPoint | None, earlier: ScaledPoint, share: float = 1e-9) -> bool:
    old = earlier.objective
    least = share * max(1.0, abs(old)) + earlier.rounding
    return point is not None and point.sample.objective / earlier.units.objective < old - least


def is_nearer(point: ScaledPoint, earlier: ScaledPoint) -> bool:
    return point.violation < 0.5 * point.model.of(earlier.sample).violation - 1e-12


def improves(point: ScaledPoint | None, earlier: ScaledPoint) -> bool:
    """Whether f or the violation has fallen by more than rounding."""
    return point is not None and (is_lower(point, earlier) or is_nearer(point, earlier))
