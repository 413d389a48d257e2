"""The phases of a run whose steps cannot go on: it recovers, or it ends with the reason why."""

import contextlib
from collections.abc import Sequence

import numpy as np

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine import consultation, verdicts
from rsqp._engine.conflict import diagnose
from rsqp._engine.consultation import Context
from rsqp._engine.events import Candidate, DeadEnd, Event, Failure
from rsqp._engine.feasible_point import feasible_in_own_units, restored
from rsqp._engine.findings import is_lower
from rsqp._engine.infeasibility import less_infeasible
from rsqp._engine.resumption import resumed
from rsqp._engine.stalls import Stall
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.recovery import Resume

LESS_INFEASIBLE = "less-infeasible"
MAX_REFUTATIONS = 5  # of the claim that the model is infeasible
DIVERGING = Stall("blocked", "the iterates diverge")


def recover(failure: Failure, context: Context) -> Event:
    """Ask the recoveries. If none helps, the best point may yet be good enough."""
    progress, termination = context.progress, context.termination
    progress.tell(failure.state)
    progress.return_to_acceptable()
    best = progress.best or failure.state
    advice = consultation.after_failure(Failure(best, failure.stall), context)
    if advice.event is not None:
        return advice.event
    with contextlib.suppress(EvaluationError):
        if termination.is_surely_acceptable(best):
            return Candidate(best, termination.closest(best))
    return DeadEnd(best, failure.stall.reason, advice.remarks)


def give_up(end: DeadEnd, context: Context) -> State | Verdict:
    """Go back to a solution that was left, or test for infeasibility, or report the stall."""
    progress = context.progress
    left = progress.left_solution
    if left is not None and not is_lower(progress.feasible, left.state.point):
        progress.keep(left.state)
        return verdicts.solved(left.ending, left.state.point, remarks=[])
    remarks = list(end.remarks)
    with contextlib.suppress(BreakdownError, EvaluationError):
        suspect = progress.least_infeasible if progress.feasible is None else None
        if suspect and (outcome := _test_infeasibility(suspect, end.state, context)):
            return outcome
        errors = context.termination.difference_errors(end.state)
        remarks += verdicts.unresolved_slopes(end.state.point, np.isinf(errors).nonzero()[0])
    return _stalled(end.reason, remarks, context)


def diverge(state: State, context: Context) -> Event:
    """So far out, rounding hides any violation. So the model must be feasible nearer in too."""
    termination, progress = context.termination, context.progress
    unbounded = termination.unbounded(state.point)
    if unbounded is None:
        return Failure(state, DIVERGING)
    if progress.has_been_feasible or not state.algorithm.restoration.can_restore:
        return unbounded
    tolerance = termination.settings.acceptable_feasibility
    nearest = restored(termination.start, state.algorithm, tolerance)
    if nearest.is_feasible(tolerance):
        return unbounded
    progress.forget_feasible()
    return _test_infeasibility(nearest, state, context) or _stalled(DIVERGING.reason, [], context)


def _test_infeasibility(
    suspect: ScaledPoint, best: State, context: Context
) -> State | Verdict | None:
    """The verdict, unless a point with less violation refutes it. The run goes on there."""
    progress, settings = context.progress, context.termination.settings
    evaluator, model = suspect.model.evaluator, best.point.model
    acceptable = settings.acceptable_feasibility
    progress.end_infeasible_at(suspect)
    if suspect.holds_to_rounding or suspect.is_feasible(2 * acceptable):
        return None
    better = less_infeasible(evaluator, suspect.sample, settings.feasibility_tolerance)
    if better is None:
        start = context.termination.start
        better = feasible_in_own_units(suspect, start, best.algorithm, acceptable)
    if better is None:
        better, conflict = diagnose(evaluator, suspect.sample, acceptable)
        if conflict:
            progress.end_infeasible_at(model.of(better))
            return verdicts.infeasible(conflict)
    if len(progress.attempts.origins(LESS_INFEASIBLE)) >= MAX_REFUTATIONS:
        return None
    point = model.of(better)
    if evaluator.presolved.has_changes:  # the search knew only the user's bounds
        point = model.at(point.x)
    return resumed(Resume(point, LESS_INFEASIBLE), best, progress)


def _stalled(reason: str, remarks: Sequence[str], context: Context) -> Verdict:
    progress = context.progress
    if progress.feasible is None:
        return verdicts.stalled("no_feasible_point", reason, progress.point, remarks)
    if not progress.point.is_feasible(context.termination.settings.acceptable_feasibility):
        progress.return_to_feasible()
    return verdicts.stalled("no_progress", reason, progress.point, remarks)
