"""Hands a run that is in trouble to a second step, and back again if the first was only slow."""

import math
from collections.abc import Callable

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor, Standing
from rsqp._engine.progress import Pace
from rsqp._engine.state import State, Team
from rsqp._engine.verdicts import Referee
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.step import Hint

PATIENCE = 50  # iterations without progress, and one more for each degree of freedom


Successor = Callable[[int], Team | None]  # gets the iterations so far


class Relay:
    def __init__(
        self,
        referee: Referee,
        monitor: Monitor,
        journal: Journal,
        successor: Successor | None,
        freedom: int,
    ) -> None:
        self._referee, self._monitor, self._journal, self._successor = (
            referee,
            monitor,
            journal,
            successor,
        )
        self._waiting: State | None = None
        self._left: tuple[ScaledPoint, Standing | None] | None = None  # where the other step got to
        monitor.pace = Pace(PATIENCE + freedom if successor else math.inf, 0)

    def hand_over(self, slow: State | None) -> State | None:
        """The other step's state, if one is left. `slow` is this step's, if it could go on."""
        successor, self._successor, monitor = self._successor, None, self._monitor
        monitor.pace = Pace(math.inf, 0)
        state, self._waiting = self._waiting, None
        if successor and (state := self._begun(successor(self._journal.iterations))):
            self._waiting = slow
            monitor.pace = Pace(PATIENCE if slow else math.inf, self._journal.iterations)
        if state is None:
            return slow
        self._left = monitor.point, monitor.best
        return monitor.jumped(state, "hand-over")

    def _begun(self, team: Team | None) -> State | None:
        """The second step begins at the start, since the first may have led into a dead end."""
        start = self._referee.start
        try:  # as a new point, since its differences may have been sharpened
            return team.start(start.model.of(start.sample), Hint()) if team else None
        except (BreakdownError, EvaluationError):
            return None

    def keep_the_better(self) -> None:
        """At the end of a run that is not solved: of the two steps' points."""

        def rank(point: ScaledPoint) -> tuple[float, float]:
            return 0.0 if self._referee.is_feasible(
                point
            ) else point.own_violation, point.sample.objective

        if self._left and rank(self._left[0]) < rank(self._monitor.point):
            self._monitor.point, self._monitor.best = self._left
