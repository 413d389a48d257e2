"""The two halves of an iteration: the step is proposed, and the search moves along it."""

import functools
import math
from collections.abc import Callable

import attrs

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.settings import Settings
from rsqp._engine.events import Failure
from rsqp._engine.progress import Progress
from rsqp._engine.stalls import Stall
from rsqp._engine.state import UNSTARTED, State
from rsqp._strategy.globalization import Line
from rsqp._strategy.step import Position, Proposal

MAX_SEARCHES = 8  # in one iteration, each on half the line of the last
GROWTH = 2.0  # of the steps, after a search that met the model's edge: a long one may leap over it
STEEPENING = 1e3  # of the slope along a step
FRUITLESS = Stall("breakdown", "the line search found no better point")


def propose(state: State, settings: Settings) -> tuple[State, Line]:
    """The state with the multipliers that the step has found, and the line along that step."""
    algorithm = state.algorithm
    proposal = algorithm.step.propose(state.position, algorithm.tools)
    line = _line(proposal, state, settings)
    acceptance = _acceptance_state(state, line, proposal.is_new_problem)
    if acceptance is not state.acceptance:
        state = attrs.evolve(state, acceptance=acceptance)
        line = _line(proposal, state, settings, penalty=line.penalty)
    proposed = State(
        algorithm=algorithm,
        position=proposal.position,
        penalty=line.penalty,
        search=None if proposal.is_new_problem else state.search,
        acceptance=acceptance,
        max_move=state.max_move,
    )
    return proposed, line


def _acceptance_state(state: State, line: Line, is_new_problem: bool) -> object:
    test, own = state.algorithm.acceptance, state.acceptance
    if own is UNSTARTED:
        return test.start(None, line)
    if is_new_problem:
        own = test.start(own, line)
    if state.follows_restoration:
        own = test.after_restoration(own, line)
    return own


def _line(
    proposal: Proposal, state: State, settings: Settings, penalty: float | None = None
) -> Line:
    """The merit function along a step: its penalty, and how far a search may go."""
    iterate = proposal.origin or proposal.position.iterate
    point, step = iterate.point, proposal.step
    if penalty is None:
        penalty = state.algorithm.penalty.update(state.penalty, iterate, step)
    max_move = min(state.max_move, settings.max_step * (1 + largest(point.x)))
    again = damped = None
    if proposal.within is not None:
        again = functools.partial(_line_again, proposal.within, state, settings)
    if proposal.damped is not None:
        damped = functools.partial(_line_again, proposal.damped, state, settings)
    return Line(
        iterate=iterate,
        step=step,
        penalty=penalty,
        longest=min(proposal.longest, max_move / (largest(step.direction) or 1.0)),
        correction=proposal.correction,
        ceiling=settings.max_violation_growth * max(1.0, point.largest_violation),
        memory=proposal.position,
        again=again,
        damped=damped,
        acceptance=state.algorithm.acceptance,
        acceptance_state=state.acceptance,
    )


def _line_again(
    propose_again: Callable[[float], Proposal], state: State, settings: Settings, argument: float
) -> Line:
    return _line(propose_again(argument), state, settings)


def advance(state: State, line: Line, progress: Progress, settings: Settings) -> State | Failure:
    """Search, and move. A point without derivatives or a basis sends the search back."""
    algorithm, search = state.algorithm, state.search
    number = state.iterate.number + 1
    evaluator = state.point.model.evaluator
    earlier_failures = evaluator.failures
    guards_edges = settings.max_step < math.inf
    for _ in range(MAX_SEARCHES):
        accepted = algorithm.globalization.search(search, line)
        if accepted is None:
            break
        if stall := progress.stalls.check_length(accepted, evaluator):
            return Failure(state, stall)
        line = accepted.line  # after a roll-back, an earlier iteration's
        try:
            position = algorithm.step.advance(line.memory, accepted, number, algorithm.tools)
        except (BreakdownError, EvaluationError):
            position = None
        if position is None or (guards_edges and _overshoots(line.memory, position)):
            line = attrs.evolve(line, longest=0.5 * accepted.length, damped=None)
            search = None
            continue
        acceptance = line.acceptance_state if line.has_acceptance else state.acceptance
        max_move = state.max_move
        if guards_edges and evaluator.failures > earlier_failures:
            max_move = largest(accepted.point.x - line.iterate.point.x)
        moved = State(
            algorithm=algorithm,
            position=position,
            penalty=line.penalty,
            search=accepted.state,
            acceptance=algorithm.acceptance.update(acceptance, accepted),
            max_move=GROWTH * max_move,
        )
        progress.move(moved, accepted)
        return moved
    return Failure(state, FRUITLESS)


def _overshoots(before: Position, after: Position) -> bool:
    """Wolfe's strong curvature condition, with a constant so large that only a pole fails it.

    Beside a pole, as of log x near x = 0, f can be low and yet too steep for any step to leave.
    """
    origin, point = before.iterate.point, after.iterate.point
    move = point.x - origin.x
    rise = point.gradient.dot(move)
    if rise <= STEEPENING * abs(point.objective - origin.objective):
        return False
    return bool(rise > STEEPENING * abs(origin.gradient).dot(abs(move)) + point.objective_size)
