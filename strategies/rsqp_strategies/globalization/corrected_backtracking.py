import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Globalization, Line, Point, option
from rsqp_strategies.globalization.watchdog import ROLL_BACK, Watch

HARD_CUT = 0.1  # of the longest step
REST = 10  # more such cuts after a roll-back, so that a stall can be seen and a restoration tried


@attrs.frozen
class CorrectedBacktracking(Globalization):
    """Wächter and Biegler's search: second-order corrections of the first point, then halving."""

    name = "corrected-backtracking"
    yields_name = True
    fraction: float = option(
        1e-8, "η: the share of the predicted fall to reach.", above=0, below=0.5
    )
    max_corrections: int = option(4, "p_max: the most corrections of one step.", at_least=0)
    contraction: float = option(
        0.99, "κ_soc: correct again only if the violation fell to this share.", above=0, below=1
    )
    max_trials: int = option(50, "Give up after this many halvings.", at_least=1)
    patience: int = option(
        0,
        "The watchdog starts after so many steps in a row were cut to a tenth; 0 never.",
        at_least=0,
    )
    max_steps: int = option(3, "Relaxed steps before going back.", at_least=1)

    def search(self, state: Any, line: Line) -> Accepted | None:
        """The state is the number of hard cuts in a row, or the watchdog's."""
        if isinstance(state, Watch):
            if accepted := state.continued(line, self.fraction, self.max_steps):
                return accepted
            accepted = self._backtracked(state.line)
            return accepted and attrs.evolve(accepted, state=-REST, note=ROLL_BACK)
        accepted, cuts = self._backtracked(line), 1 + (state or 0)
        if not (self.patience and accepted) or accepted.length > HARD_CUT * line.longest:
            return accepted
        if cuts >= self.patience and line.merit(full := line.at(line.longest)) < math.inf:
            return Watch(line, full).begun()
        return attrs.evolve(accepted, state=cuts)

    def _backtracked(self, line: Line) -> Accepted | None:
        length, origin = line.longest, line.iterate.point
        for trial in range(self.max_trials):
            point = line.at(length)
            if line.is_sufficient(point, length, self.fraction):
                return Accepted(line, length, point)
            is_bent = not trial and point.is_defined and point.violation >= origin.violation
            if is_bent and (corrected := self._corrected(line, point)):
                return Accepted(line, length, corrected, note="correction")
            length /= 2
            if length < line.shortest or (point.x == origin.x).all():
                break
        return None

    def _corrected(self, line: Line, point: Point) -> Point | None:
        if not point.violation:
            return None
        for _ in range(self.max_corrections):
            if (correction := line.correction(point)) is None:
                break
            last, point = point, line.at(line.longest, correction)
            if line.is_sufficient(point, line.longest, self.fraction):
                return point
            if not (point.is_defined and point.violation < self.contraction * last.violation):
                break
        return None
