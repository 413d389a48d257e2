"""The phases of a run at a point that meets the tolerances: it is refuted, left, or accepted."""

import numpy as np

from rsqp._engine import consultation, verdicts
from rsqp._engine.confirmation import Evidence, Examination
from rsqp._engine.consultation import Context
from rsqp._engine.events import Candidate, Event, Failure, HandOver
from rsqp._engine.findings import DRIFT, is_lower
from rsqp._engine.gains import Gain
from rsqp._engine.newton import with_measured_curvature
from rsqp._engine.pursuit import Action
from rsqp._engine.ray_search import Trial
from rsqp._engine.resumption import resumed
from rsqp._engine.stalls import Stall
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._strategy.globalization import Line
from rsqp._strategy.recovery import Resume

LOWER_POINT = "lower-point"
MAX_LOWER_POINTS = 30  # restarts in which f must fall
SMOOTH = "converged", "acceptable"
DIFFERENTIABLE = *SMOOTH, "within_noise"


def examine_on_the_way(candidate: Candidate, line: Line, context: Context) -> Event | None:
    """With a step at hand. None if the point is refuted, and that step is to be taken."""
    state, progress = candidate.state, context.progress
    if _is_confirmed_fit(candidate, context):
        return _conclude(candidate, Evidence(), context)
    if central := _with_central_differences(state, context):
        return central
    evidence = _evidence(candidate, context)
    action = progress.pursuit.action(evidence, state, line)
    if action is Action.ACCEPT or evidence.lower is None:
        return _conclude(candidate, evidence, context)
    event = None
    if action is Action.RESTART:
        event = _restart_lower(state, evidence.lower, context)
    if evidence.gain is Gain.SLIGHT:
        progress.remember_acceptable(state)
    return event


def examine(candidate: Candidate, context: Context) -> Event:
    """With no step at hand."""
    state, pursuit = candidate.state, context.progress.pursuit
    if _is_confirmed_fit(candidate, context):
        return _conclude(candidate, Evidence(), context)
    if candidate.ending in SMOOTH and (central := _with_central_differences(state, context)):
        return central
    evidence = _evidence(candidate, context)
    if evidence.lower and evidence.gain > Gain.SLIGHT and pursuit.follows_up(evidence.gain):
        return _restart_lower(state, evidence.lower, context)
    return _conclude(candidate, evidence, context)


def beyond_forward_differences(state: State, line: Line, context: Context) -> State | None:
    """Where rounding hides what a step promises, their error is all that leads it."""
    point, termination = state.point, context.termination
    if not (point.model.evaluator.differences and termination.settings.allow_roughness):
        return None
    if point.linearisation is not None or abs(line.slope) > line.noise:
        return None
    return _with_central_differences(state, context) if termination.is_feasible(point) else None


def _with_central_differences(state: State, context: Context) -> State | None:
    """Forward differences prove nothing. None if the run has none."""
    point = state.point.sharpened()
    if point is None:
        return None
    context.progress.keep(state)
    resume = Resume(point, "central-differences", keeps_estimates=True)
    return resumed(resume, state, context.progress)


def _is_confirmed_fit(candidate: Candidate, context: Context) -> bool:
    if candidate.state.point.linearisation is None or candidate.ending not in DIFFERENTIABLE:
        return False
    return _examination(candidate, context).confirms_fit()


def _evidence(candidate: Candidate, context: Context) -> Evidence:
    return _examination(candidate, context).evidence(is_smooth=candidate.ending in SMOOTH)


def _examination(candidate: Candidate, context: Context) -> Examination:
    tolerance = context.termination.settings.optimality_tolerance
    return Examination(candidate.state, context.progress.ranges, tolerance)


def _restart_lower(state: State, lower: Trial, context: Context) -> State | Verdict:
    """Go on from the lower point, with a measured B in the place of the one that misled."""
    progress, model = context.progress, state.point.model
    progress.keep(state)
    if verdict := context.termination.limit(progress.log):
        return verdict
    earlier = progress.attempts.origins(LOWER_POINT)
    if len(earlier) >= MAX_LOWER_POINTS:
        long_ago = model.of(earlier[-MAX_LOWER_POINTS])
        if not is_lower(state.point, long_ago, DRIFT):
            return _unconfirmed("lower points turn up, but the steps find none", context)
    # Finite differences have missed this slope, so their steps and their noise are in doubt.
    for differences in model.evaluator.differences:
        differences.start_afresh()
    restarted = resumed(Resume(lower.point, LOWER_POINT, keeps_estimates=True), state, progress)
    return progress.keep(with_measured_curvature(restarted, progress.ranges))


def _conclude(candidate: Candidate, evidence: Evidence, context: Context) -> Event:
    """At a point that nothing has refuted: a success, unless a recovery goes on from it."""
    progress, is_smooth = context.progress, candidate.ending in SMOOTH
    progress.keep(candidate.state)
    advice = consultation.at_solution(candidate, context)
    if advice.event is not None:
        if is_smooth and isinstance(advice.event, State | HandOver):
            progress.leave(candidate)
        return advice.event
    left = progress.left_solution
    if left is not None and not is_lower(candidate.state.point, left.state.point):
        if is_lower(progress.feasible, left.state.point, DRIFT):
            return _unconfirmed("the steps lead back uphill", context, advice.remarks)
        if left.state.point.sample.objective < candidate.state.point.sample.objective:
            candidate = left
    state, ending = candidate.state, candidate.ending
    if is_smooth:
        errors = context.termination.difference_errors(state)
        if np.isinf(errors).any():
            return Failure(state, Stall("breakdown", "a slope is not resolved"))
        if errors.any():
            ending = "within_noise"
    progress.keep(state)
    remarks = [*advice.remarks, *verdicts.hidden_slopes(state.point, evidence.hidden)]
    return verdicts.solved(ending, state.point, remarks)


def _unconfirmed(reason: str, context: Context, remarks: tuple[str, ...] = ()) -> Verdict:
    context.progress.return_to_feasible()
    return verdicts.stalled("unconfirmed", reason, context.progress.point, remarks)
