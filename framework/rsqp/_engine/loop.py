"""The iteration itself. The step numbers are those of docs/method.md."""

from typing import NoReturn

import attrs

from rsqp._arrays import largest
from rsqp._engine.direction import Direction
from rsqp._engine.monitor import Monitor
from rsqp._engine.parts import State, Strategies, as_guess, carry
from rsqp._engine.recovery import Recovery
from rsqp._errors import BreakdownError, EvaluationError
from rsqp._values import Accepted, Iterate, Line, Move, Subproblem


class Engine:
    def __init__(self, strategies: Strategies, monitor: Monitor) -> None:
        self._strategies, self._monitor = strategies, monitor
        self._recovery = Recovery(strategies, monitor)

    def run(self) -> NoReturn:
        """Iterate until the monitor or the recovery raises `Halt` with the verdict."""
        state = self._monitor.state
        assert state is not None
        while True:
            try:
                line = self._propose(state)
                if self._monitor.has_converged(state, line):
                    state = self._recovery.confirm(state)
                else:
                    state = self._advance(state, line)
            except (BreakdownError, EvaluationError) as failure:
                state = self._recovery.rescue(state, failure)

    def _propose(self, state: State) -> Line:
        """Steps 1 to 6: the direction and the penalty."""
        use, iterate = self._strategies, state.iterate
        direction = Direction(iterate, state.curvature)
        subproblem = Subproblem(
            iterate,
            state.curvature,
            direction.range_step,
            direction.solve,
            lambda probe: use.decompose(probe, iterate.basis),
        )
        step = direction.solve(use.cross_term.estimate(state.cross_term, subproblem))
        if step.active is not iterate.active:
            iterate = Iterate(iterate.point, iterate.basis, step.active, iterate.number)
        penalty = use.penalty.update(state.penalty, iterate, step)
        settings = self._monitor.settings
        ceiling = settings.max_violation_growth * max(1.0, iterate.point._largest_violation)
        reach = settings.max_step * (1 + largest(iterate.point.x))
        longest = min(1.0, reach / (largest(step.direction) or 1.0))
        memory = state.curvature, state.cross_term
        return Line(iterate, step, penalty, longest, direction.correction, ceiling, memory)

    def _advance(self, state: State, line: Line) -> State:
        """Steps 7 to 11: search, move and update."""
        use = self._strategies
        accepted, after = self._search(state, line)
        line = accepted.line  # after a roll-back, an earlier iteration's
        curvature, cross_term = line._memory
        before = line.iterate
        if not after.basis.continues(before.basis):
            guess = as_guess(curvature, before.basis)
            guess = guess and carry(guess, before.basis.matrix(), after.basis)
            curvature, cross_term = use.hessian.start(after, guess), None
        else:
            move = Move(before, after, line.step, accepted.length)
            cross_term, correction = use.cross_term.update(cross_term, move)
            curvature = use.hessian.update(curvature, move, correction)
        state = State(after, curvature, cross_term, line.penalty, accepted.state)
        self._monitor.moved(state, accepted)
        return state

    def _search(self, state: State, line: Line) -> tuple[Accepted, Iterate]:
        """Steps 7 and 8. A point without derivatives or a basis sends the search back."""
        use, number = self._strategies, state.iterate.number + 1
        for _ in range(8):
            accepted = use.globalization.search(state.search, line)
            if accepted is None:
                break
            point, before = accepted.point, accepted.line.iterate
            try:
                point.gradient, point.inequality_jacobian  # noqa: B018 - reading them evaluates
                basis = use.decompose(point, before.basis)
                return accepted, Iterate(point, basis, before.active, number)
            except (BreakdownError, EvaluationError):
                line = attrs.evolve(accepted.line, longest=0.5 * accepted.length)
                state = attrs.evolve(state, search=None)
        raise BreakdownError("the line search found no better point")
