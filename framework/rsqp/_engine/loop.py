"""The iteration itself. It knows the kinds of strategy, and none of the strategies."""

import math
from typing import NoReturn

import attrs

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.journal import Journal
from rsqp._engine.monitor import Monitor
from rsqp._engine.recovery import Recovery
from rsqp._engine.relay import Relay, Successor
from rsqp._engine.rescaling import rescaled
from rsqp._engine.state import State
from rsqp._engine.verdicts import Referee
from rsqp._strategy.globalization import Line
from rsqp._strategy.step import Proposal

MAX_SEARCHES = 8  # in one iteration, each on half the line of the last
GROWTH = 2.0  # of the steps, after a search that met the model's edge: a long one may leap over it


@attrs.frozen
class Engine:
    referee: Referee
    monitor: Monitor
    relay: Relay
    recovery: Recovery

    @classmethod
    def of(
        cls, referee: Referee, journal: Journal, successor: Successor | None, freedom: int
    ) -> "Engine":
        monitor = Monitor(referee, journal)
        relay = Relay(referee, monitor, journal, successor, freedom)
        return cls(referee, monitor, relay, Recovery(referee, monitor, journal, relay))

    def run(self) -> NoReturn:
        """Iterate until the monitor or the recovery raises `Halt` with the verdict."""
        assert self.monitor.best is not None
        state = self.monitor.best.state
        while True:
            try:
                proposal = state.team.step.propose(state.position, state.team.tools)
                line = self._line(state, proposal)
                search = None if proposal.is_new_problem else state.search
                here = State(state.team, proposal.position, line.penalty, search, state.reach)
                if self.monitor.has_converged(here, line):
                    state = self.recovery.confirm()
                else:
                    state = rescaled(here, self.monitor) or self._advance(here, line)
            except (BreakdownError, EvaluationError) as failure:
                state = self.recovery.rescue(state, failure)

    def _line(self, state: State, proposal: Proposal) -> Line:
        """The merit function along a step: its penalty, and how far a search may go."""
        iterate, step, within = (
            proposal.origin or proposal.position.iterate,
            proposal.step,
            proposal.within,
        )
        settings = self.referee.settings
        penalty = state.team.penalty.update(state.penalty, iterate, step)
        ceiling = settings.max_violation_growth * max(1.0, iterate.point.largest_violation)
        reach = min(state.reach, settings.max_step * (1 + largest(iterate.point.x)))
        longest = min(proposal.longest, reach / (largest(step.direction) or 1.0))
        again = (lambda radius: self._line(state, within(radius))) if within else None
        return Line(
            iterate, step, penalty, longest, proposal.correction, ceiling, proposal.position, again
        )

    def _advance(self, state: State, line: Line) -> State:
        """Search, and move. A point without derivatives or a basis sends the search back."""
        team, search, number = state.team, state.search, state.iterate.number + 1
        failures = self.referee.evaluator.failures
        for _ in range(MAX_SEARCHES):
            if (accepted := team.globalization.search(search, line)) is None:
                break
            if self.monitor.is_unresolved(accepted):
                raise BreakdownError("the step is too short for forward differences")
            line = accepted.line  # after a roll-back, an earlier iteration's
            try:
                position = team.step.advance(line.memory, accepted, number, team.tools)
            except (BreakdownError, EvaluationError):
                line, search = attrs.evolve(line, longest=0.5 * accepted.length), None
                continue
            reach = GROWTH * state.reach
            if (
                self.referee.evaluator.failures > failures
                and self.referee.settings.max_step < math.inf
            ):
                reach = GROWTH * largest(accepted.point.x - line.iterate.point.x)
            state = State(team, position, line.penalty, accepted.state, reach)
            self.monitor.moved(state, accepted)
            return state
        raise BreakdownError("the line search found no better point")
