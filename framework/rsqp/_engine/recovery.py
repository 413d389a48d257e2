"""Asks the recoveries in turn, checks what they answer, and gives the verdict if none helps."""

import contextlib
import math
from collections.abc import Callable, Iterable

import numpy as np

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine import verdicts
from rsqp._engine.confirmation import Evidence, Examination
from rsqp._engine.conflict import diagnose
from rsqp._engine.feasible_point import in_own_units, restored
from rsqp._engine.findings import confirmed, is_lower
from rsqp._engine.gains import Gain
from rsqp._engine.infeasibility import less_infeasible
from rsqp._engine.newton import with_measured_curvature
from rsqp._engine.progress import Progress
from rsqp._engine.pursuit import Action, Pursuit
from rsqp._engine.ray_search import Trial
from rsqp._engine.stalls import Stall
from rsqp._engine.state import Algorithm, State
from rsqp._engine.termination import Termination
from rsqp._engine.verdicts import Verdict
from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import Point
from rsqp._strategy.globalization import Line
from rsqp._strategy.hessian import Guess
from rsqp._strategy.recovery import Attempt, Outcome, Resume, Situation
from rsqp._strategy.restoration import Restored
from rsqp._strategy.step import Hint

MAX_ATTEMPTS = 200  # in a run, since one that stays at its point counts as no iteration
REFUTED, MAX_REFUTATIONS = "less-infeasible", 5
LOWER, MAX_LOWER_POINTS = "lower-point", 30
SMOOTH = "converged", "acceptable"
DRIFT = 1e-6  # of f: a fall below this is no reason to give up an acceptable point
DIVERGING = Stall("blocked", "the iterates diverge")
Fallback = Callable[[int], Algorithm | None]  # builds the other step; gets the iterations so far


class Recoveries:
    def __init__(
        self, termination: Termination, progress: Progress, fallback: Fallback | None
    ) -> None:
        self._termination, self._progress, self._fallback = termination, progress, fallback
        self._history: list[tuple[str, Sample, Sample]] = []
        self._remarks: list[str] = []
        self._pursuit = Pursuit(may_restart=termination.settings.restart)
        self._paused: State | None = None  # of the other step, if that was only slow
        self.abandoned: tuple[ScaledPoint, State | None] | None = None  # by the other step
        self._left: tuple[State, str] | None = None  # a solution, left in hope of a lower one
        self._stuck_at: ScaledPoint | None = None  # where the violation is said to be least

    def at_candidate(self, state: State, ending: str, line: Line) -> State | Verdict | None:
        """At a point that meets the tolerances. None if it is refuted, and the step is to go on."""
        if sharper := self._sharpened(state):
            return sharper
        evidence = self._examine(state, ending)
        action = self._pursuit.action(evidence, state, line)
        if action is Action.ACCEPT or evidence.lower is None:
            return self._confirmed(state, ending, evidence)
        outcome = self._refuted(state, evidence.lower) if action is Action.RESTART else None
        if evidence.gain is Gain.SLIGHT:  # the run may come back here if it fails
            self._termination.settled = state
        return outcome

    def at_solution(self, state: State, ending: str) -> State | Verdict:
        """At such a point from which no step goes on."""
        if ending in SMOOTH and (sharper := self._sharpened(state)):
            return sharper
        evidence = self._examine(state, ending)
        gain = evidence.gain
        if evidence.lower and gain > Gain.SLIGHT and self._pursuit.follows_up(gain):
            return self._refuted(state, evidence.lower)
        return self._confirmed(state, ending, evidence)

    def _sharpened(self, state: State) -> State | None:
        """Forward differences prove nothing."""
        if (sharper := state.point.sharpened()) is None:
            return None
        self._progress.keep(state)
        return self._resume(Resume(sharper, "central-differences", keeps_estimates=True), state)

    def _examine(self, state: State, ending: str) -> Evidence:
        tolerance = self._termination.settings.optimality_tolerance
        examination = Examination(state, self._progress.ranges, tolerance)
        return examination.evidence(is_smooth=ending in SMOOTH)

    def _refuted(self, state: State, lower: Trial) -> State | Verdict:
        """Go on from the lower point, with a measured B in the place of the one that misled."""
        progress = self._progress
        progress.keep(state)
        if verdict := self._termination.limit(progress.log):
            return verdict
        earlier = [before for note, before, _ in self._history if note == LOWER]
        if len(earlier) >= MAX_LOWER_POINTS and not is_lower(
            state.point, state.point.model.of(earlier[-MAX_LOWER_POINTS]), DRIFT
        ):
            return self._stalled("unconfirmed", "lower points turn up, but the steps find none")
        # Finite differences have missed this slope, so their steps and their noise are in doubt.
        for differences in state.point.model.evaluator.differences:
            differences.start_afresh()
        resumed = self._resume(Resume(lower.point, LOWER, keeps_estimates=True), state)
        return progress.keep(with_measured_curvature(resumed, progress.ranges))

    def _confirmed(self, state: State, ending: str, evidence: Evidence) -> State | Verdict:
        progress, is_smooth = self._progress, ending in SMOOTH
        progress.keep(state)
        if outcome := self._consult("at_solution", ending, state):
            if is_smooth and isinstance(outcome, State):
                self._left, progress.feasible = (state, ending), state.point
            return outcome
        if self._left and not is_lower(state.point, left := self._left[0].point):
            if is_lower(progress.feasible, left, DRIFT):
                return self._stalled("unconfirmed", "the steps lead back uphill")
            if left.sample.objective < state.point.sample.objective:
                state, ending = self._left
        if is_smooth and (errors := self._termination.difference_errors(state)).any():
            if errors.max() == np.inf:
                return self.after_failure(state, Stall("breakdown", "a slope is not resolved"))
            ending = "within_noise"
        remarks = self._remarks + verdicts.hidden_slopes(state.point, evidence.hidden)
        return verdicts.solved(ending, progress.keep(state).point, remarks)

    def at_divergence(self, state: State) -> State | Verdict:
        """So far out, rounding hides any violation. So the model must be feasible nearer in too."""
        termination, progress = self._termination, self._progress
        if (verdict := termination.unbounded(state.point)) is None:
            return self.after_failure(state, DIVERGING)
        if progress.has_been_feasible or not state.algorithm.restoration.can_restore:
            return verdict
        tolerance = termination.settings.acceptable_feasibility
        nearest = restored(termination.start, state.algorithm, tolerance)
        if not nearest.is_feasible(tolerance):
            progress.feasible = None
            outcome = self._infeasible(nearest, state)
            return outcome or self._stalled("no_feasible_point", DIVERGING.reason)
        return verdict

    def when_slow(self, state: State) -> State | Verdict | None:
        return self._consult("when_slow", "slow", self._progress.best or state, state)

    def after_failure(self, state: State, stall: Stall) -> State | Verdict:
        progress, termination = self._progress, self._termination
        progress.tell(state)
        # A run can drift off again from where it had all but converged.
        if (settled := termination.settled) and not is_lower(
            progress.feasible, settled.point, DRIFT
        ):
            progress.keep(settled)
        termination.settled, best = None, progress.best or state
        if outcome := self._consult("after_failure", stall.cause, best):
            return outcome
        with contextlib.suppress(BreakdownError, EvaluationError):
            if self._is_acceptable(best):
                return self.at_solution(best, termination.closest(best))
            if self._left and not is_lower(progress.feasible, self._left[0].point):
                return verdicts.solved(self._left[1], progress.keep(self._left[0]).point, [])
            stuck = None if progress.feasible else self._stuck_at
            if stuck and (outcome := self._infeasible(stuck, best)):
                return outcome
            self._remarks += self._unresolved(best)
        return self._stalled(
            "no_progress" if progress.feasible else "no_feasible_point", stall.reason
        )

    def other_step(self, point: Point) -> State | None:
        """Where it paused, or else from this point."""
        state, self._paused = self._paused, None
        fallback, self._fallback = self._fallback, None
        if fallback and (algorithm := fallback(self._progress.log.iterations)):
            own = as_scaled(point)
            own.sample.forget_differences()  # they may have been sharpened since
            state = algorithm.start(own.model.of(own.sample), Hint())
        if state is not None:
            self.abandoned = self._progress.point, self._progress.best
            self._progress.stalls.restart(forget_error=True)
        return state

    def follow(
        self, way: Iterable[Outcome], best: State | None, slow: State | None = None
    ) -> State | Verdict | None:
        """Take what one recovery yields. The outcome is None if it does not decide."""
        progress = self._progress
        try:
            for item in way:
                if isinstance(item, str):
                    self._remarks.append(item)
                elif isinstance(item, Restored):
                    if item.point is not progress.point:
                        progress.log.tell(progress.point, math.nan, None)
                        if verdict := self._termination.limit(progress.log):
                            return verdict
                        progress.visit(item)
                elif isinstance(item, Resume):
                    return best and self._resume(item, best, slow)
                elif item.kind == "infeasible":
                    progress.log.tell(progress.point, math.nan, None)
                    self._stuck_at = as_scaled(item.point)  # checked once nothing else is left
                elif best and (found := confirmed(item, best, self._termination)):
                    progress.tell(found)
                    return self.at_solution(found, item.kind)
        except (BreakdownError, EvaluationError):
            pass  # the next recovery has its turn
        return None

    def _consult(
        self, occasion: str, cause: str, best: State, slow: State | None = None
    ) -> State | Verdict | None:
        self._remarks, situation = [], None
        for recovery in best.algorithm.recoveries[occasion] * (len(self._history) < MAX_ATTEMPTS):
            try:
                situation = situation or self._situation(cause, best)
                way = getattr(recovery, occasion)(situation)
            except (BreakdownError, EvaluationError):
                continue
            if outcome := self.follow(way, best, slow):
                return outcome
        return None

    def _situation(self, cause: str, state: State) -> Situation:
        progress, termination, algorithm = self._progress, self._termination, state.algorithm
        model, line, settings = state.point.model, progress.line, termination.settings

        def is_restored(point: Point) -> bool:
            if line is None or line.memory is not state.position:
                return False
            lifted = line.iterate.point.model.lifted(point)
            return algorithm.acceptance.is_restored(line.acceptance_state, line, lifted)

        return Situation(
            cause,
            state.iterate,
            state.point.is_feasible(settings.acceptable_feasibility),
            self._is_acceptable(state),
            progress.is_provisional,
            state.position.is_convex,
            settings.feasibility_tolerance,
            progress.stalls.idle,
            tuple([x[model.units.free] / model.units.sizes for x in progress.trail]),
            tuple([Attempt(note, model.of(a), model.of(b)) for note, a, b in self._history]),
            model.of(termination.start.sample),
            bool(self._fallback or self._paused),
            is_restored,
            algorithm.restoration,
            algorithm.tools,
        )

    def _is_acceptable(self, state: State) -> bool:
        termination = self._termination
        with contextlib.suppress(BreakdownError):
            if termination.is_acceptable(state):
                return not largest(termination.difference_errors(state))
        return False

    def _resume(self, resume: Resume, state: State, slow: State | None = None) -> State:
        point, iterate = as_scaled(resume.point), state.iterate
        self._history.append((resume.note, state.point.sample, point.sample))
        self._termination.settled = None
        if resume.other_step:
            is_first = self._fallback is not None
            if (other := self.other_step(self._termination.start.model.of(point.sample))) is None:
                raise BreakdownError("the other step cannot work here")
            self._paused = slow if is_first else None
            return self._progress.jump(other, resume.note)
        hint, penalty = Hint(iterate, previous=state.position), None
        if resume.keeps_estimates:
            # B was learned from the old derivatives, and is no better than they were.
            slope = max(1.0, 1 / point.units.objective, largest(point.gradient))
            were_wrong = largest(point.gradient - state.point.gradient) > 0.1 * slope
            guess = None if were_wrong else Guess.of(state.position.curvature, iterate.basis)
            hint = Hint(iterate, iterate.active, guess, None, iterate.basis.given_multipliers)
            penalty = state.penalty
        return self._progress.jump(state.algorithm.start(point, hint, penalty), resume.note)

    def _infeasible(self, stuck: ScaledPoint, best: State) -> State | Verdict | None:
        """The verdict, unless a point with less violation refutes it. The run goes on there."""
        evaluator, settings = stuck.model.evaluator, self._termination.settings
        tolerance = settings.feasibility_tolerance
        self._stuck_at, self._progress.point, model = None, stuck, best.point.model
        if stuck.holds_to_rounding or stuck.is_feasible(2 * settings.acceptable_feasibility):
            return None
        better = less_infeasible(evaluator, stuck.sample, tolerance)
        better = better or self._feasible_in_own_units(stuck, best.algorithm)
        if better is None:
            better, conflict = diagnose(evaluator, stuck.sample, settings.acceptable_feasibility)
            if conflict:
                self._progress.point = model.of(better)
                return verdicts.infeasible(conflict)
        if [note for note, _, _ in self._history].count(REFUTED) < MAX_REFUTATIONS:
            return self._resume(Resume(model.of(better), REFUTED), best)
        return None

    def _feasible_in_own_units(self, stuck: ScaledPoint, algorithm: Algorithm) -> Sample | None:
        """Our scales weigh the rows, and other weights have other local minima."""
        evaluator, start = stuck.model.evaluator, self._termination.start
        tolerance = self._termination.settings.acceptable_feasibility
        own = in_own_units(evaluator, start.sample)
        tried = start.units.constraints, stuck.units.constraints
        if all(np.array_equal(own.units.constraints, weights) for weights in tried):
            return None
        for point in own.model.of(stuck.sample), own:
            if (end := restored(point, algorithm, tolerance)).is_feasible(tolerance):
                return end.sample
        return None

    def _unresolved(self, state: State) -> list[str]:
        columns = state.point.units.free[
            np.isinf(self._termination.difference_errors(state)).nonzero()
        ]
        names = [*map(state.point.model.evaluator.variable_name, columns)]
        return [
            f"No finite difference resolves the slope in {verdicts.listed(names)}: the model jumps "
            "there, or its noise drowns the slope. Compute it more exactly, or give derivatives."
        ] * bool(names)

    def _stalled(self, termination: str, reason: str) -> Verdict:
        progress, tolerance = self._progress, self._termination.settings.acceptable_feasibility
        if progress.feasible and (
            termination == "unconfirmed" or not progress.point.is_feasible(tolerance)
        ):
            progress.point = progress.feasible
        return verdicts.stalled(termination, reason, progress.point, self._remarks)
