import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, Point, option
from rsqp_strategies.globalization.armijo import Armijo


@attrs.frozen(eq=False)
class _Watch:
    line: Line  # where a full step failed the test; it holds μ and every strategy's state
    rejected: Point
    steps: int = 1


@attrs.frozen
class Watchdog(Armijo):
    """Near a solution, takes full steps that fail the test, and goes back if none passes."""

    name = "watchdog"
    max_steps: int = option(3, "Relaxed steps before going back.", at_least=1)
    start_below: float = option(0.1, "No relaxed step until σ is this small.", above=0)

    def search(self, state: Any, line: Line) -> Accepted | None:
        full = line.at(line.longest)
        if state is not None:
            return self._watch(state, attrs.evolve(line, penalty=state.line.penalty), full)
        is_relaxed = (
            line.longest == 1
            and line.iterate.error <= self.start_below
            and line.merit(full) < math.inf
        )
        if is_relaxed and not line.is_sufficient(full, 1.0, self.fraction):
            return Accepted(line, 1.0, full, _Watch(line, full), "watchdog", provisional=True)
        return self.backtrack(line, full)

    def _watch(self, watch: _Watch, line: Line, full: Point) -> Accepted | None:
        if watch.line.is_sufficient(full, 1.0, self.fraction):
            return Accepted(line, line.longest, full, note="watchdog")
        if watch.steps < self.max_steps and watch.line.merit(full) < math.inf:
            longer = attrs.evolve(watch, steps=watch.steps + 1)
            return Accepted(line, line.longest, full, longer, "watchdog", provisional=True)
        return self.backtrack(watch.line, watch.rejected, note="roll-back")
