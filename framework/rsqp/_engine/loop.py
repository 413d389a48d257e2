"""The iteration itself. It knows the kinds of strategy, and none of the strategies."""

from typing import NoReturn

import attrs

from rsqp._base.arrays import largest
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.settings import Settings
from rsqp._engine.monitor import Monitor
from rsqp._engine.recovery import Recovery
from rsqp._engine.state import State
from rsqp._engine.warm_start import WarmStart
from rsqp._model.scaled import ScaledModel
from rsqp._model.snapshot import Snapshot
from rsqp._strategy.globalization import Line
from rsqp._strategy.step import Proposal

MAX_SEARCHES = 8  # in one iteration, each on half the line of the last


@attrs.frozen
class Engine:
    settings: Settings
    monitor: Monitor
    recovery: Recovery

    def run(self) -> NoReturn:
        """Iterate until the monitor or the recovery raises `Halt` with the verdict."""
        assert self.monitor.best is not None
        state = self.monitor.best.state
        while True:
            try:
                line = self._line(state, state.team.step.propose(state.position, state.team.tools))
                if self.monitor.has_converged(State(state.team, line.memory, line.penalty), line):
                    state = self.recovery.confirm()
                else:
                    state = self._advance(state, line)
                    state = self._rescaled(state)
            except (BreakdownError, EvaluationError) as failure:
                state = self.recovery.rescue(state, failure)

    def _line(self, state: State, proposal: Proposal) -> Line:
        """The merit function along a step: its penalty, and how far a search may go."""
        iterate, step, within = proposal.position.iterate, proposal.step, proposal.within
        penalty = state.team.penalty.update(state.penalty, iterate, step)
        ceiling = self.settings.max_violation_growth * max(1.0, iterate.point.largest_violation)
        reach = self.settings.max_step * (1 + largest(iterate.point.x))
        longest = min(proposal.longest, reach / (largest(step.direction) or 1.0))
        again = (lambda radius: self._line(state, within(radius))) if within else None
        return Line(
            iterate, step, penalty, longest, proposal.correction, ceiling, proposal.position, again
        )

    def _advance(self, state: State, line: Line) -> State:
        """Search, and move. A point without derivatives or a basis sends the search back."""
        team, search, number = state.team, state.search, state.iterate.number + 1
        for _ in range(MAX_SEARCHES):
            if (accepted := team.globalization.search(search, line)) is None:
                break
            line = accepted.line  # after a roll-back, an earlier iteration's
            try:
                position = team.step.advance(line.memory, accepted, number, team.tools)
            except (BreakdownError, EvaluationError):
                line, search = attrs.evolve(line, longest=0.5 * accepted.length), None
                continue
            state = State(team, position, line.penalty, accepted.state)
            self.monitor.moved(state, accepted)
            return state
        raise BreakdownError("the line search found no better point")

    def _rescaled(self, state: State) -> State:
        """The state in new units, if the scaling strategy wants them."""
        point, model = state.point, state.point.model
        if self.monitor.is_on_trust:
            return state
        scales = state.team.scaling.update(model.scales, Snapshot(model.evaluator, point.sample))
        if scales is None:
            return state
        warm, model = WarmStart.capture(point, state), ScaledModel(model.evaluator, scales)
        warm.offer_columns(model)
        return self.monitor.jumped(
            warm.resume(model.of(point.sample), None, state.team), "rescaled"
        )
