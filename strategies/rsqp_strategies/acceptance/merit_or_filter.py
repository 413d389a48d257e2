import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, Point, norm, option
from rsqp_strategies.acceptance.filter import CEILING, Filter, State, with_point

CONTRACTION = 0.5
LIGHT = 1e-3  # the fall of the scaled f on a step of length 1


@attrs.frozen
class MeritOrFilter(Filter):
    """Accepts a point that passes `merit`, `filter`, or Deuflhard's natural monotonicity test."""

    name = "merit-or-filter"
    least_violation: float = option(
        1e-4,
        "θ_min: below this violation, a descent step must pass Armijo's test on f.",
        at_least=0,
    )
    min_variables: int = option(
        0,
        "With fewer variables, `filter` judges only steps that change f very little.",
        at_least=0,
    )
    renew_threshold: bool = attrs.field(default=False, init=False)  # its θ_min is a constant
    funnel: float = attrs.field(default=1.0, init=False)

    def start(self, state: Any, line: Line) -> Any:
        """The filter, and the longest range step that may pass as one of Newton's."""
        ceiling = CEILING * max(1.0, line.iterate.point.violation)
        return State(
            (), self.least_violation, min(ceiling, state[0].ceiling) if state else ceiling
        ), math.inf

    def accepts(self, state: Any, line: Line, point: Point, length: float, fraction: float) -> bool:
        own, longest = state
        if point.violation <= own.ceiling and line.meets_armijo(point, length, fraction):
            return True
        may_contract = length == 1 and line.iterate.point.violation > self.least_violation
        if point.x.size < self.min_variables and not _is_light(line):
            return may_contract and _halves(own, line, point)
        if super().accepts(own, line, point, length, fraction):
            return True
        return may_contract and _contracts(line, point, longest)

    def update(self, state: Any, accepted: Accepted) -> Any:
        """The limit on Newton's steps falls with each that raised φ, so that none can cycle."""
        (own, longest), line, origin = state, accepted.line, accepted.line.iterate.point
        if origin.violation > self.least_violation or accepted.point.objective >= origin.objective:
            own = with_point(own, origin)
        if accepted.length == 1 and line.merit(accepted.point) > line.value:
            longest = min(longest, norm(line.step.range_step)) / 2
        return own, longest

    def shortest(self, state: Any, line: Line) -> float:
        return 0.0

    def before_restoration(self, state: Any, line: Line) -> Any:
        own, longest = state
        return super().before_restoration(own, line), longest

    def after_restoration(self, state: Any, line: Line) -> Any:
        own, _ = state
        return super().after_restoration(own, line), math.inf

    def is_restored(self, state: Any, line: Line, point: Point) -> bool:
        return False


def _is_light(line: Line) -> bool:
    """Whether a step gains so little that the penalty, set by a heavier part, would bar it."""
    gain = -line.iterate.point.gradient.dot(line.step.direction)
    return bool(0 < gain < LIGHT * min(1.0, norm(line.step.direction)) ** 2)


def _halves(state: State, line: Line, point: Point) -> bool:
    """Whether a step that mostly seeks feasibility halves the least violation so far.

    The penalty knows nothing of f's curvature along such a step, and is often too small for it.
    """
    least = min([line.iterate.point.violation, *(violation for violation, _ in state.pairs)])
    is_across = norm(line.step.null_step) < norm(line.step.range_step)
    return is_across and point.violation < CONTRACTION * least


def _contracts(line: Line, point: Point, longest: float) -> bool:
    """Deuflhard's test: the next range step would be much shorter, in whatever units."""
    size = norm(line.step.range_step)
    if not 0 < size < longest or point.excess.any():
        return False
    return norm(line.iterate.basis.range_step(point.equalities)) < CONTRACTION * size
