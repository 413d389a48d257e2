"""Asks the recoveries in turn, and checks what they answer."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.events import Candidate, Event, Failure, HandOver
from rsqp._engine.findings import confirmed, without_objective
from rsqp._engine.progress import Progress
from rsqp._engine.resumption import resumed
from rsqp._engine.state import State
from rsqp._engine.termination import Termination
from rsqp._engine.verdicts import Verdict
from rsqp._model.scaled import as_scaled
from rsqp._model.view import Point
from rsqp._strategy.globalization import Line
from rsqp._strategy.recovery import Finding, Outcome, Resume, Situation
from rsqp._strategy.restoration import Restored


@attrs.frozen
class Context:
    """What every phase of a run works with."""

    termination: Termination
    progress: Progress
    has_other_step: bool = False  # whether the caller would act on a `HandOver`


class Advice(NamedTuple):
    event: Event | None  # None if no recovery decides
    remarks: tuple[str, ...]  # their sentences for the run's message


def after_failure(failure: Failure, context: Context) -> Advice:
    consultation = _Consultation(context, failure, best=failure.state, cause=failure.stall.cause)
    return consultation.ask("after_failure")


def when_slow(state: State, context: Context) -> Advice:
    consultation = _Consultation(context, state, best=context.progress.best or state, cause="slow")
    return consultation.ask("when_slow")


def at_solution(candidate: Candidate, context: Context) -> Advice:
    consultation = _Consultation(context, candidate, best=candidate.state, cause=candidate.ending)
    return consultation.ask("at_solution")


def visit(restored: Restored, context: Context) -> Verdict | None:
    """Count a point on a restoration's way as an iteration, unless the run must stop first."""
    progress = context.progress
    if restored.point is progress.point:
        return None
    progress.tell_point()
    verdict = context.termination.limit(progress.log)
    if verdict is None:
        progress.visit(restored)
    return verdict


class _Consultation:
    """One round of asking, about the best state so far."""

    def __init__(
        self, context: Context, event: State | Candidate | Failure, *, best: State, cause: str
    ) -> None:
        self._context = context
        self._event = event
        self._best = best
        self._cause = cause
        self._remarks: list[str] = []

    def ask(self, occasion: str) -> Advice:
        if self._context.progress.attempts.are_used_up:
            return Advice(None, ())
        for recovery in self._best.algorithm.recoveries[occasion]:
            # If one breaks down, the next has its turn.
            with contextlib.suppress(BreakdownError, EvaluationError):
                outcomes = getattr(recovery, occasion)(self._situation)
                if event := self._follow(outcomes):
                    return Advice(event, tuple(self._remarks))
        return Advice(None, tuple(self._remarks))

    def _follow(self, outcomes: Iterable[Outcome]) -> Event | None:
        """Take what one recovery yields, until that decides."""
        for outcome in outcomes:
            event: Event | None = None
            if isinstance(outcome, str):
                self._remarks.append(outcome)
            elif isinstance(outcome, Restored):
                event = visit(outcome, self._context)
            elif isinstance(outcome, Resume):
                event = self._resume(outcome)
            else:
                event = self._check(outcome)
            if event is not None:
                return event
        return None

    def _resume(self, resume: Resume) -> Event:
        progress = self._context.progress
        if resume.other_step:
            if not self._context.has_other_step:
                raise BreakdownError("there is no other step")
            point = as_scaled(resume.point)
            progress.attempt(resume.note, before=self._best.point, after=point)
            return HandOver(point=point, note=resume.note, interrupted=self._event)
        if not resume.ends_restoration:
            return resumed(resume, self._best, progress)
        # The step might leave a point that is already a solution, to get inside its bounds.
        point, algorithm = as_scaled(resume.point), self._best.algorithm
        if found := without_objective(point, algorithm, self._context.termination):
            progress.attempt(resume.note, before=self._best.point, after=point)
            progress.tell(found)
            return Candidate(found, "converged")
        return resumed(resume, self._best, progress, acceptance=self._restoring.acceptance)

    def _check(self, finding: Finding) -> Candidate | None:
        progress = self._context.progress
        if finding.kind == "infeasible":
            progress.suspect_infeasibility(as_scaled(finding.point))
            return None
        state = confirmed(finding, self._best, self._context.termination)
        if state is None:
            return None
        progress.attempts.add_finding()
        progress.tell(state)
        return Candidate(state, finding.kind)

    @lazy
    def _situation(self) -> Situation:
        progress, termination = self._context.progress, self._context.termination
        best, settings = self._best, termination.settings
        model = best.point.model
        return Situation(
            cause=self._cause,
            iterate=best.iterate,
            is_feasible=best.point.is_feasible(settings.acceptable_feasibility),
            is_acceptable=termination.is_surely_acceptable(best),
            is_provisional=progress.is_provisional,
            is_convex=best.position.is_convex,
            tolerance=settings.feasibility_tolerance,
            idle=progress.stalls.idle,
            trail=tuple(x[model.units.free] / model.units.sizes for x in progress.trail),
            history=progress.attempts.in_units_of(model),
            start=model.of(termination.start.sample),
            has_other_step=self._context.has_other_step,
            is_restored=self._restoring.is_restored,
            restoration=best.algorithm.restoration,
            tools=best.algorithm.tools,
        )

    @lazy
    def _restoring(self) -> "_Restoring":
        return _Restoring(self._best, self._context.progress.line)


class _Restoring:
    """The acceptance test's part in a restoration that starts from a state."""

    def __init__(self, state: State, line: Line | None) -> None:
        self._state = state
        # There is no line from a point at which the step broke down.
        self._line = line if line is not None and line.memory is state.position else None

    @lazy
    def acceptance(self) -> object:
        """The test's state, once it has been told of the restoration."""
        state = self._state
        if self._line is None:
            return state.acceptance
        return state.algorithm.acceptance.before_restoration(state.acceptance, self._line)

    def is_restored(self, point: Point) -> bool:
        if self._line is None:
            return False
        lifted = self._line.iterate.point.model.lifted(point)
        return self._state.algorithm.acceptance.is_restored(self.acceptance, self._line, lifted)
