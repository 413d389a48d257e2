"""What happens when the iteration converges or fails: the verdict, or a state to go on from."""

import contextlib

import attrs

from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor, Standing
from rsqp._engine.progress import PATIENCE, Crawling
from rsqp._engine.saddle import lower_point
from rsqp._engine.state import State, Team
from rsqp._engine.verdicts import Referee
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.hessian import Guess
from rsqp._strategy.step import Hint

MAX_RESTORATIONS = 20
MAX_ESCAPES = 5


@attrs.frozen
class _Trouble:
    state: State  # the best so far
    is_blocked: bool  # the steps get no nearer to feasibility, which no better B would cure
    is_acceptable: bool  # then there is little left to gain


class Recovery:
    def __init__(self, referee: Referee, monitor: Monitor, journal: Journal) -> None:
        self._referee, self._monitor, self._journal = referee, monitor, journal
        self._settings = referee.settings
        self._restarted_at: ScaledPoint | None = None
        self._restorations = 0
        self._left: list[Standing] = []  # KKT points that were left in hope of a lower one

    def lead(self, team: Team) -> ScaledPoint:
        """Before the first step: the last point of a restoration from the start."""
        point = self._referee.start
        with contextlib.suppress(BreakdownError, EvaluationError):
            for restored in team.restoration.restore(
                point, self._settings.feasibility_tolerance, team.tools
            ):
                point = self._monitor.restored(restored.point)
        return point

    def confirm(self) -> State:
        """At a KKT point: make sure of finite differences, and that it is no saddle."""
        here = self._best
        if state := self._sharpened(here.state) or self._below_saddle(here):
            return state
        raise self._solved(
            min([here, *self._left[-1:]], key=lambda s: s.state.point.sample.objective)
        )

    def rescue(self, state: State, failure: Exception) -> State:
        """After a failure: the first remedy that applies, in order of cost; else a verdict."""
        monitor = self._monitor
        monitor.failed(state)
        is_blocked = isinstance(failure, Crawling) and not self._referee.is_feasible(
            self._best.state.point
        )
        trouble = _Trouble(self._best.state, is_blocked, monitor.is_acceptable(self._best))
        try:
            for remedy in (self._sharpen, self._restart, self._restore):
                if rescued := remedy(trouble):
                    return rescued
        except (BreakdownError, EvaluationError) as second:
            failure = second
        if trouble.is_acceptable:
            monitor.keep(self._best)
            return self.confirm()
        if self._left and not _improves(monitor.feasible, self._left[-1].state.point):
            raise self._solved(self._left[-1])
        if monitor.feasible and not self._referee.is_feasible(monitor.point):
            monitor.point = monitor.feasible
        raise self._referee.stalled(failure)

    def _sharpen(self, trouble: _Trouble) -> State | None:
        """Forward differences may be too coarse to show the way down."""
        return None if trouble.is_blocked else self._sharpened(trouble.state)

    def _restart(self, trouble: _Trouble) -> State | None:
        """B or μ may have gone wrong. Once at each point."""
        state = trouble.state
        may_help = self._monitor.is_on_trust or (self._settings.restart and not trouble.is_blocked)
        is_new = self._restarted_at is None or _improves(state.point, self._restarted_at)
        if trouble.is_acceptable or not (may_help and is_new):
            return None
        self._restarted_at = state.point
        return self._monitor.jumped(state.restarted(state.point), "restart")

    def _restore(self, trouble: _Trouble) -> State | None:
        """Nearer to feasibility, the steps may work again."""
        state, team, referee = trouble.state, trouble.state.team, self._referee
        if referee.is_feasible(state.point) or self._restorations == MAX_RESTORATIONS:
            return None
        self._restorations += 1
        point, is_stuck = None, False
        for restored in team.restoration.restore(
            state.point, self._settings.feasibility_tolerance, team.tools
        ):
            referee.check_iterations(self._journal.iterations)
            point, is_stuck = self._monitor.restored(restored.point), restored.is_stuck
        if point is None:
            return None
        if is_stuck and not referee.is_feasible(point):
            if verdict := referee.infeasible(point, self._monitor.feasible is not None):
                raise verdict
            return None
        self._restarted_at, state = None, state.restarted(point)
        self._journal.count()
        return self._monitor.jumped(state, "restoration")

    def _sharpened(self, state: State) -> State | None:
        point, iterate = state.point, state.iterate
        if not self._referee.evaluator.sharpen():
            return None
        point.sample.forget_differences()
        hint = Hint(iterate, iterate.active, Guess.of(state.position.curvature, iterate.basis))
        fresh = state.team.start(point.model.of(point.sample), hint, state.penalty)
        return self._monitor.jumped(fresh, "central-differences")

    def _below_saddle(self, here: Standing) -> State | None:
        state, count = here.state, self._journal.iterations
        has_paid = not self._left or _improves(state.point, self._left[-1].state.point)
        has_room = len(self._left) < MAX_ESCAPES and count < self._settings.max_iterations
        if not (self._settings.escape_saddles and has_paid and has_room):
            return None
        # A slow approach may have ended at an inflection, so then it proves no curvature.
        start = state.point.model.of(self._referee.start.sample)
        travelled = (state.point.x - start.x) * (count <= PATIENCE)
        with contextlib.suppress(BreakdownError, EvaluationError):
            if lower := lower_point(state.iterate, travelled):
                escaped = state.restarted(lower)
                self._left.append(here)
                return self._monitor.jumped(escaped, "saddle")
        return None

    def _solved(self, standing: Standing) -> Halt:
        self._monitor.keep(standing)
        return self._referee.solved(standing.state.iterate, standing.errors)

    @property
    def _best(self) -> Standing:
        assert self._monitor.best is not None
        return self._monitor.best


def _improves(point: ScaledPoint | None, earlier: ScaledPoint) -> bool:
    """Whether f or the violation has fallen by more than rounding."""
    if point is None:
        return False
    old = point.model.of(earlier.sample)
    lower = point.objective < old.objective - 1e-9 * max(1.0, abs(old.objective))
    return lower or point.violation < 0.5 * old.violation - 1e-12
