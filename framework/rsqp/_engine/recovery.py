"""What happens when the iteration converges or fails: the verdict, or a state to go on from."""

import contextlib

import attrs

from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor, Standing
from rsqp._engine.progress import PATIENCE, Crawling, Slow
from rsqp._engine.relay import Relay
from rsqp._engine.saddle import lower_point
from rsqp._engine.state import State, Team
from rsqp._engine.verdicts import Referee
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.hessian import Guess
from rsqp._strategy.restoration import Restored
from rsqp._strategy.step import Hint

MAX_RESTORATIONS = 20
MAX_ESCAPES = 5
DRIFT = 1e-6  # of f: a fall below this is no reason to leave an acceptable point


@attrs.frozen
class _Trouble:
    state: State  # the best so far
    is_blocked: bool  # the steps get no nearer to feasibility, which no better B would cure
    is_acceptable: bool  # then there is little left to gain


class Recovery:
    def __init__(self, referee: Referee, monitor: Monitor, journal: Journal, relay: Relay) -> None:
        self._referee, self._monitor, self._journal, self._relay = referee, monitor, journal, relay
        self._settings = referee.settings
        self._restarted_at: ScaledPoint | None = None
        self._restorations = 0
        self._stuck_at: ScaledPoint | None = None  # a local minimum of the violation
        self._left: list[Standing] = []  # KKT points that were left in hope of a lower one

    def lead(self, team: Team) -> Restored:
        """Before the first step: where a restoration from the start ends."""
        return self._restored(self._referee.start, team) or Restored(self._referee.start)

    def confirm(self) -> State:
        """At a KKT point: make sure of finite differences, and that it is no saddle."""
        here = self._best
        if state := self._sharpened(here.state) or self._below_saddle(here):
            return state
        if self._left and not _is_lower(here.state.point, saddle := self._left[-1].state.point):
            if _is_lower(self._monitor.feasible, saddle, DRIFT):
                self._monitor.point = self._monitor.feasible or saddle
                raise self._referee.stalled(BreakdownError("the steps lead back to a saddle"))
            here = min(here, self._left[-1], key=_objective)
        verdict = self._solved(here)
        if verdict.status != "solved" and (state := self._handed_over(None)):
            return state
        raise verdict

    def rescue(self, state: State, failure: Exception) -> State:
        """After a failure: the first remedy that applies, in order of cost; else a verdict."""
        self._monitor.failed(state)
        if isinstance(failure, Slow) and (rescued := self._handed_over(state)):
            return rescued
        trouble = self._trouble(failure)
        for remedy in (self._sharpen, self._restart, self._restore, self._hand_over):
            try:
                if rescued := remedy(trouble):
                    return rescued
            except (BreakdownError, EvaluationError) as second:
                failure = second
        if trouble.is_acceptable:
            self._monitor.keep(self._best)
            return self.confirm()
        raise self._last_word(failure)

    def _trouble(self, failure: Exception) -> _Trouble:
        monitor, settled = self._monitor, self._monitor.settled
        # An interior point can drift off again from where it had all but converged.
        if (
            settled
            and not settled.state.iterate.has_basis
            and not _is_lower(monitor.feasible, settled.state.point, DRIFT)
        ):
            monitor.keep(settled)
        best = self._best
        is_blocked = isinstance(failure, Crawling) and not self._referee.is_feasible(
            best.state.point
        )
        return _Trouble(best.state, is_blocked, monitor.is_acceptable(best))

    def _last_word(self, failure: Exception) -> Halt:
        """With no remedy left: an earlier solution, `infeasible`, or `stalled`."""
        monitor, referee = self._monitor, self._referee
        if self._left and not _improves(monitor.feasible, self._left[-1].state.point):
            return self._solved(self._left[-1])
        if self._stuck_at and (
            verdict := referee.infeasible(self._stuck_at, monitor.feasible is not None)
        ):
            monitor.point = self._stuck_at
            return verdict
        if monitor.feasible and not referee.is_feasible(monitor.point):
            monitor.point = monitor.feasible
        return referee.stalled(failure)

    def _sharpen(self, trouble: _Trouble) -> State | None:
        """Forward differences may be too coarse to show the way down."""
        return None if trouble.is_blocked else self._sharpened(trouble.state)

    def _restart(self, trouble: _Trouble) -> State | None:
        """B or μ may have gone wrong. Once at each point."""
        state = trouble.state
        may_help = self._monitor.is_on_trust or (self._settings.restart and not trouble.is_blocked)
        last = self._restarted_at
        # An interior point can lower f for ever between restarts, and get no nearer to feasibility.
        counts_f = state.iterate.has_basis or self._referee.is_feasible(state.point)
        is_new = last is None or (_improves if counts_f else _is_nearer)(state.point, last)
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
        if (end := self._restored(state.point, team)) is None:
            return None
        if end.is_stuck and not referee.is_feasible(end.point):
            self._stuck_at = self._monitor.point
            return None
        if end.point is state.point:
            return None
        self._restarted_at = None
        return self._monitor.jumped(state.restarted(end.point), "restoration")

    def _hand_over(self, trouble: _Trouble) -> State | None:
        """The other step may get through where this one cannot."""
        return None if trouble.is_acceptable else self._handed_over(None)

    def _handed_over(self, slow: State | None) -> State | None:
        if state := self._relay.hand_over(slow):
            self._restarted_at, self._restorations = None, 0
        return state

    def _restored(self, start: ScaledPoint, team: Team) -> Restored | None:
        end, tolerance = None, self._settings.feasibility_tolerance
        self._monitor.point = start
        with contextlib.suppress(BreakdownError, EvaluationError):
            for end in team.restoration.restore(start, tolerance, team.tools):
                self._monitor.restored(end)
        return end

    def _sharpened(self, state: State) -> State | None:
        point, iterate = state.point, state.iterate
        if not self._referee.evaluator.sharpen():
            return None
        point.sample.forget_differences()
        guess = Guess.of(state.position.curvature, iterate.basis)
        hint = Hint(
            iterate, iterate.active, guess, None, None if iterate.has_basis else iterate.multipliers
        )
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
            if lower := lower_point(state, travelled):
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


def _objective(standing: Standing) -> float:
    return standing.state.point.sample.objective


def _is_lower(point: ScaledPoint | None, earlier: ScaledPoint, share: float = 1e-9) -> bool:
    old = earlier.objective
    return (
        point is not None
        and point.sample.objective / earlier.units.objective < old - share * max(1.0, abs(old))
    )


def _improves(point: ScaledPoint | None, earlier: ScaledPoint) -> bool:
    """Whether f or the violation has fallen by more than rounding."""
    return point is not None and (_is_lower(point, earlier) or _is_nearer(point, earlier))


def _is_nearer(point: ScaledPoint, earlier: ScaledPoint) -> bool:
    return point.violation < 0.5 * point.model.of(earlier.sample).violation - 1e-12
