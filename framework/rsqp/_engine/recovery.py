"""What happens when the iteration converges or fails: the verdict, or a state to go on from."""

import contextlib
from collections.abc import Callable

import attrs

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._engine import roughness
from rsqp._engine.degeneracy import degeneracy_of
from rsqp._engine.escapes import DRIFT, Escapes, improves, is_lower, is_nearer
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor, Standing
from rsqp._engine.progress import Crawling, Slow
from rsqp._engine.relay import Relay
from rsqp._engine.state import State, Team
from rsqp._engine.verdicts import Referee
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.hessian import Guess
from rsqp._strategy.restoration import Restored
from rsqp._strategy.step import Hint

MAX_RESTORATIONS = 20
MAX_SAMPLINGS = 3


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
        self._escapes = Escapes(referee, monitor, journal)
        self._samplings = 0

    def lead(self, team: Team) -> Restored:
        """Before the first step: where a restoration from the start ends."""
        return self._restored(self._referee.start, team) or Restored(self._referee.start)

    def confirm(self) -> State:
        """At a KKT point: make sure of finite differences, and that no way leads down."""
        here = self._best
        if state := self._sharpened(here.state) or self._escapes.below(here):
            return state
        state = here.state
        if (
            self._referee.is_blurred(state)
            and self._may_be_rough(state)
            and roughness.has_kink(state)
        ):
            raise BreakdownError("the differences straddle a kink")
        verdict = self._solved(self._escapes.best_solution(here))
        if verdict.status != "solved" and (state := self._handed_over(None)):
            return state
        raise verdict

    def rescue(self, state: State, failure: Exception) -> State:
        """After a failure: the first remedy that applies, in order of cost; else a verdict."""
        self._monitor.failed(state)
        trouble = self._trouble(failure)
        first = self._sharpen, self._allow_for_roughness, self._leave_degeneracy
        later = self._restart, self._restore, self._allow_for_sharp_bend, self._hand_over
        go_on = (lambda _: self._handed_over(state),) * isinstance(failure, Slow)
        for remedy in (*first, *go_on, *later):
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
            and not is_lower(monitor.feasible, settled.state.point, DRIFT)
        ):
            monitor.keep(settled)
        best = self._best
        is_blocked = isinstance(failure, Crawling) and not self._referee.is_feasible(
            best.state.point
        )
        is_acceptable = monitor.is_acceptable(best) and not self._referee.is_blurred(best.state)
        return _Trouble(best.state, is_blocked, is_acceptable)

    def _last_word(self, failure: Exception) -> Halt:
        """With no remedy left: an earlier solution, `infeasible`, or `stalled`."""
        monitor, referee = self._monitor, self._referee
        if earlier := self._escapes.unbeaten():
            return self._solved(earlier)
        if self._stuck_at and (
            verdict := referee.infeasible(self._stuck_at, monitor.feasible is not None)
        ):
            monitor.point = self._stuck_at
            return verdict
        if monitor.feasible and not referee.is_feasible(monitor.point):
            monitor.point = monitor.feasible
        best = self._best.state
        return referee.stalled(failure, best if best.point is monitor.point else None)

    def _sharpen(self, trouble: _Trouble) -> State | None:
        """Forward differences may be too coarse to show the way down."""
        return self._sharpened(trouble.state)

    def _allow_for_roughness(self, trouble: _Trouble) -> State | None:
        """Noise or a kink may hide that this is a solution, or keep the steps from one."""
        state = trouble.state
        if trouble.is_acceptable or not self._may_be_rough(state):
            return None
        if roughness.has_kink(state):  # first, since differences at a kink look noisy
            return self._sampled(state)
        if roughness.is_within_noise(state):
            return self._rough_solution(self._best, self._referee.within_noise)
        if roughness.finds_more_noise(state.point):
            self._restarted_at = None
            return self._monitor.jumped(self._differenced(state), "noise")
        return None

    def _allow_for_sharp_bend(self, trouble: _Trouble) -> State | None:
        """Close to its bound, x log x can defeat the steps as a kink does."""
        state = trouble.state
        applies = not trouble.is_acceptable and self._may_be_rough(state)
        return self._sampled(state) if applies and roughness.has_kink(state, True) else None

    def _may_be_rough(self, state: State) -> bool:
        applies = self._settings.allow_roughness and self._referee.is_feasible(state.point)
        return applies and roughness.can_examine(state)

    def _sampled(self, state: State) -> State | None:
        if self._samplings == MAX_SAMPLINGS:
            return None
        self._samplings += 1
        sampler, point = roughness.Sampler(state, self._settings.feasibility_tolerance), state.point
        self._monitor.keep(self._best)
        with contextlib.suppress(BreakdownError, EvaluationError):
            for point in sampler.descend():
                self._monitor.restored(Restored(point, "sampled"))
        if sampler.is_done:
            found = Standing(state.with_multipliers(point, *sampler.multipliers))
            self._monitor.failed(found.state)
            return self._rough_solution(found, self._referee.at_kink)
        return (
            None
            if point is state.point
            else self._monitor.jumped(state.restarted(point), "restart")
        )

    def _rough_solution(self, here: Standing, verdict: Callable[[State], Halt]) -> State:
        self._monitor.keep(here)
        if state := self._escapes.below(here, is_rough=True):
            return state
        raise verdict(here.state)

    def _leave_degeneracy(self, trouble: _Trouble) -> State | None:
        """Where constraints touch, the steps shrink to nothing, though the way may go on."""
        state = trouble.state
        if not (self._settings.escape_saddles and self._referee.is_feasible(state.point)):
            return None
        if escaped := self._escapes.past_degeneracy(self._best):
            return escaped
        if degeneracy_of(state) and (found := roughness.at_best_multipliers(state)):
            self._monitor.keep(Standing(found))
            raise self._referee.at_cusp(found)
        return None

    def _restart(self, trouble: _Trouble) -> State | None:
        """B or μ may have gone wrong. Once at each point."""
        state = trouble.state
        may_help = self._monitor.is_on_trust or (self._settings.restart and not trouble.is_blocked)
        last = self._restarted_at
        # An interior point can lower f for ever between restarts, and get no nearer to feasibility.
        counts_f = state.iterate.has_basis or self._referee.is_feasible(state.point)
        is_new = last is None or (improves if counts_f else is_nearer)(state.point, last)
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
        if not self._referee.evaluator.sharpen():
            return None
        return self._monitor.jumped(self._differenced(state), "central-differences")

    def _differenced(self, state: State) -> State:
        """The state, with its differences taken again."""
        point, iterate = state.point, state.iterate
        old = point.gradient
        for sample in (point.sample, self._referee.start.sample):
            sample.forget_differences()
        fresh = point.model.of(point.sample)
        # B was learned from the old differences, and is no better than they were.
        were_wrong = largest(fresh.gradient - old) > 0.1 * max(
            1.0, 1 / point.units.objective, largest(fresh.gradient)
        )
        guess = None if were_wrong else Guess.of(state.position.curvature, iterate.basis)
        hint = Hint(
            iterate, iterate.active, guess, None, None if iterate.has_basis else iterate.multipliers
        )
        return state.team.start(fresh, hint, state.penalty)

    def _solved(self, standing: Standing) -> Halt:
        self._monitor.keep(standing)
        return self._referee.solved(standing.state, standing.errors)

    @property
    def _best(self) -> Standing:
        assert self._monitor.best is not None
        return self._monitor.best
