import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, Point, option
from rsqp_strategies.globalization.armijo import Armijo

NOTE, ROLL_BACK = "watchdog", "roll-back"


@attrs.frozen(eq=False)
class Watch:
    """The state during relaxed steps: full ones that fail the test, and may be taken back."""

    line: Line  # where they began; it holds μ and every strategy's state
    rejected: Point  # the end of the first
    steps: int = 1

    def begun(self) -> Accepted:
        return Accepted(self.line, self.line.longest, self.rejected, self, NOTE, provisional=True)

    def continued(self, line: Line, fraction: float, max_steps: int) -> Accepted | None:
        """The next full step, or None if it is time to go back."""
        first, full = self.line, line.at(line.longest)
        line = attrs.evolve(line, penalty=first.penalty)
        if first.is_sufficient(full, first.longest, fraction):
            return Accepted(line, line.longest, full, note=NOTE)
        if self.steps < max_steps and first.merit(full) < math.inf:
            longer = attrs.evolve(self, steps=self.steps + 1)
            return Accepted(line, line.longest, full, longer, NOTE, provisional=True)
        return None


@attrs.frozen
class Watchdog(Armijo):
    """The watchdog technique: it takes a few full steps on trial, and goes back if none passes."""

    name = "watchdog"
    max_steps: int = option(3, "Relaxed steps before going back.", at_least=1)
    start_below: float = option(0.1, "No relaxed step until σ is this small.", above=0)

    def search(self, state: Any, line: Line) -> Accepted | None:
        if state is not None:
            accepted: Accepted | None = state.continued(line, self.fraction, self.max_steps)
            return accepted or self.backtrack(state.line, state.rejected, note=ROLL_BACK)
        full = line.at(line.longest)
        is_relaxed = (
            line.longest == 1
            and line.iterate.error <= self.start_below
            and line.merit(full) < math.inf
        )
        if is_relaxed and not line.is_sufficient(full, 1.0, self.fraction):
            return Watch(line, full).begun()
        return self.backtrack(line, full)
