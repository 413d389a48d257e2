"""The iteration itself. It knows the kinds of strategy, and none of the strategies."""

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine import consultation, failure, success
from rsqp._engine.consultation import Context
from rsqp._engine.events import Candidate, DeadEnd, Event, Failure, HandOver
from rsqp._engine.findings import without_objective
from rsqp._engine.rescaling import rescaled
from rsqp._engine.stalls import Stall
from rsqp._engine.state import State
from rsqp._engine.stepping import advance, propose
from rsqp._engine.verdicts import Verdict


def run(event: Event, context: Context) -> Verdict | HandOver:
    """Each phase returns the event that the next one deals with."""
    while not isinstance(event, Verdict | HandOver):
        event = _after(event, context)
    return event


def _after(event: State | Candidate | Failure | DeadEnd, context: Context) -> Event:
    if isinstance(event, Failure):
        return failure.recover(event, context)
    if isinstance(event, DeadEnd):
        return failure.give_up(event, context)
    if isinstance(event, Candidate):
        try:
            return success.examine(event, context)
        except (BreakdownError, EvaluationError) as error:
            return DeadEnd(event.state, str(error))
    try:
        return _iterate(event, context)
    except (BreakdownError, EvaluationError) as error:
        return Failure(event, Stall("breakdown", str(error)))


def _iterate(state: State, context: Context) -> Event:
    progress, termination = context.progress, context.termination
    if found := without_objective(state.point, state.algorithm, termination):
        progress.tell(found)
        return Candidate(found, "converged")
    state, line = propose(state, termination.settings)
    progress.arrive(state, line)
    if not progress.log.is_stopped:
        test = termination.test(state, line)
        if test.is_idle:
            progress.remember_acceptable(state)
        if test.ending:
            event = success.examine_on_the_way(Candidate(state, test.ending), line, context)
            if event is not None:
                return event
    if verdict := termination.limit(progress.log):
        return verdict
    if central := success.beyond_forward_differences(state, line, context):
        return central
    if termination.diverges(state.point):
        return failure.diverge(state, context)
    if stall := progress.stalls.check(state, line):
        return Failure(state, stall)
    if progress.stalls.is_slow and (event := consultation.when_slow(state, context).event):
        return event
    return rescaled(state, progress) or advance(state, line, progress, termination.settings)
