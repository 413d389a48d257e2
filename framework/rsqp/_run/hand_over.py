"""A step's `then`: a second solve with another step, for a run that fails or crawls.

The two solves share the iteration count, the limits on time, and the points to go back to.
"""

from collections.abc import Callable

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine import loop
from rsqp._engine.consultation import Context
from rsqp._engine.events import Event, HandOver
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._model.scaled import ScaledPoint
from rsqp._run.builder import Builder
from rsqp._strategy.step import Hint

Reached = tuple[ScaledPoint, State | None]  # a point, and the last state at or before it


class Solves:
    def __init__(self, context: Context, builder: Builder) -> None:
        self._termination = context.termination
        self._progress = context.progress
        self._builder = builder
        self._abandoned: Reached | None = None  # by the step that is not running

    def run(self, first_event: Callable[[], Event]) -> Verdict:
        try:
            event = first_event()
        except (BreakdownError, EvaluationError):
            if not self._builder.has_other_step:
                raise
            return self._finish(self._start_other(self._termination.start, "hand-over"))
        request = self._solve(event, has_other_step=self._builder.has_other_step)
        if isinstance(request, Verdict):
            return request

        paused = request.interrupted
        try:
            second = self._start_other(request.point, request.note)
        except (BreakdownError, EvaluationError):
            return self._finish(paused)
        if not isinstance(paused, State):
            return self._finish(second)

        # The first step was only slow, so the second may hand the run back.
        request = self._solve(second, has_other_step=True)
        if isinstance(request, Verdict):
            return request
        return self._finish(self._switch(paused, request.note))

    def reached(self, verdict: Verdict) -> Reached:
        """Without a verdict on the point, the better of those that the two steps reached."""
        last = self._progress.point, self._progress.best
        if self._abandoned is None or verdict.status in ("solved", "infeasible", "unbounded"):
            return last
        return min(last, self._abandoned, key=self._rank)

    def _rank(self, reached: Reached) -> tuple[float, float]:
        point, _ = reached
        if point.is_feasible(self._termination.settings.acceptable_feasibility):
            return 0.0, point.sample.objective
        return point.own_violation, point.sample.objective

    def _solve(self, event: Event, *, has_other_step: bool) -> Verdict | HandOver:
        return loop.run(event, Context(self._termination, self._progress, has_other_step))

    def _finish(self, event: Event) -> Verdict:
        verdict = self._solve(event, has_other_step=False)
        assert isinstance(verdict, Verdict)
        return verdict

    def _start_other(self, point: ScaledPoint, note: str) -> State:
        """In the units of the run's start, and with none of the first step's estimates."""
        algorithm = self._builder.other_step(self._progress.log.iterations)
        point.sample.forget_differences()  # they may have become central since
        start = self._termination.start.model.of(point.sample)
        return self._switch(algorithm.start(start, Hint()), note)

    def _switch(self, state: State, note: str) -> State:
        self._abandoned = self._progress.point, self._progress.best
        self._progress.stalls.restart(forget_error=True)
        return self._progress.jump(state, note)
