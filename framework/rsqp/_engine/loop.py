"""The iteration itself. It knows the kinds of strategy, and none of the strategies."""

import math

import attrs

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.settings import Settings
from rsqp._engine.findings import without_objective
from rsqp._engine.progress import Progress
from rsqp._engine.recovery import Recoveries
from rsqp._engine.rescaling import rescaled
from rsqp._engine.stalls import Stall
from rsqp._engine.state import UNSTARTED, State
from rsqp._engine.termination import Termination
from rsqp._engine.verdicts import Verdict
from rsqp._strategy.globalization import Line
from rsqp._strategy.step import Position, Proposal

MAX_SEARCHES = 8  # in one iteration, each on half the line of the last
GROWTH = 2.0  # of the steps, after a search that met the model's edge: a long one may leap over it
STEEPENING = 1e3  # of the slope along a step
FRUITLESS = Stall("breakdown", "the line search found no better point")


@attrs.frozen
class Engine:
    termination: Termination
    progress: Progress
    recoveries: Recoveries

    def run(self, outcome: State | Verdict) -> Verdict:
        while isinstance(state := outcome, State):
            try:
                outcome = self._iterate(state)
            except (BreakdownError, EvaluationError) as failure:
                outcome = self.recoveries.after_failure(state, Stall("breakdown", str(failure)))
        return state

    def _iterate(self, state: State) -> State | Verdict:
        progress, termination = self.progress, self.termination
        if found := without_objective(state.point, state.algorithm, termination):
            progress.tell(found)
            return self.recoveries.at_solution(found, "converged")
        state, line = self._proposed(state)
        progress.arrive(state, line)
        ending = None if progress.log.is_stopped else termination.success(state, line)
        if ending and (outcome := self.recoveries.at_candidate(state, ending, line)):
            return outcome
        if verdict := termination.limit(progress.log):
            return verdict
        if termination.diverges(state.point):
            return self.recoveries.at_divergence(state)
        if stall := progress.stalls.check(state, line):
            return self.recoveries.after_failure(state, stall)
        if progress.stalls.is_slow and (outcome := self.recoveries.when_slow(state)):
            return outcome
        return rescaled(state, progress) or self._advance(state, line)

    def _proposed(self, state: State) -> tuple[State, Line]:
        """The state with the multipliers that the step has found, and the line along that step."""
        algorithm, judged, settings = state.algorithm, state.acceptance, self.termination.settings
        proposal = algorithm.step.propose(state.position, algorithm.tools)
        line = _line(settings, state, proposal, judged)
        if judged is UNSTARTED or proposal.is_new_problem:
            judged = algorithm.acceptance.start(None if judged is UNSTARTED else judged, line)
            line = _line(settings, state, proposal, judged, line.penalty)
        search = None if proposal.is_new_problem else state.search
        return State(algorithm, proposal.position, line.penalty, search, judged, state.reach), line

    def _advance(self, state: State, line: Line) -> State | Verdict:
        """Search, and move. A point without derivatives or a basis sends the search back."""
        algorithm, search, number = state.algorithm, state.search, state.iterate.number + 1
        evaluator = state.point.model.evaluator
        failures = evaluator.failures
        guards_edges = self.termination.settings.max_step < math.inf
        for _ in range(MAX_SEARCHES):
            if (accepted := algorithm.globalization.search(search, line)) is None:
                break
            if stall := self.progress.stalls.check_length(accepted, evaluator):
                return self.recoveries.after_failure(state, stall)
            line = accepted.line  # after a roll-back, an earlier iteration's
            try:
                position = algorithm.step.advance(line.memory, accepted, number, algorithm.tools)
            except (BreakdownError, EvaluationError):
                position = None
            if position is None or (guards_edges and _overshoots(line.memory, position)):
                line, search = attrs.evolve(line, longest=0.5 * accepted.length), None
                continue
            reach = GROWTH * state.reach
            if evaluator.failures > failures and guards_edges:
                reach = GROWTH * largest(accepted.point.x - line.iterate.point.x)
            judged = algorithm.acceptance.update(state.acceptance, accepted)
            state = State(algorithm, position, line.penalty, accepted.state, judged, reach)
            self.progress.move(state, accepted)
            return state
        return self.recoveries.after_failure(state, FRUITLESS)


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


def _line(
    settings: Settings,
    state: State,
    proposal: Proposal,
    judged: object,
    penalty: float | None = None,
) -> Line:
    """The merit function along a step: its penalty, and how far a search may go."""
    iterate, step = proposal.origin or proposal.position.iterate, proposal.step
    algorithm, within = state.algorithm, proposal.within
    penalty = penalty or algorithm.penalty.update(state.penalty, iterate, step)
    ceiling = settings.max_violation_growth * max(1.0, iterate.point.largest_violation)
    reach = min(state.reach, settings.max_step * (1 + largest(iterate.point.x)))
    longest = min(proposal.longest, reach / (largest(step.direction) or 1.0))
    again = (lambda radius: _line(settings, state, within(radius), judged)) if within else None
    parts = iterate, step, penalty, longest, proposal.correction, ceiling, proposal.position
    return Line(*parts, again, acceptance=algorithm.acceptance, acceptance_state=judged)
