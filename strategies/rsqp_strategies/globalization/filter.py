import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, Point, norm, option
from rsqp_strategies.globalization.second_order_correction import SecondOrderCorrection

MARGIN = 1e-5  # of the violation: by this much a point must beat an earlier one
CEILING = 1e4  # times the first violation: beyond it, no fall in f makes up for it
CONTRACTION = 0.5
Pairs = tuple[tuple[float, float], ...]  # a violation and an objective each


@attrs.frozen(eq=False, slots=False)
class _FilterLine(Line):
    earlier: Pairs = ()
    is_nearly_feasible: bool = False
    trusted: float = 0.0  # the longest range step that may pass as one of Newton's
    is_wary: bool = False  # then only `halves` may overrule the merit function

    def halves(self, point: Point) -> bool:
        """Whether a step that mostly seeks feasibility halves the least violation so far.

        μ knows nothing of f's curvature along such a step, and so is often too small for it.
        """
        if self.is_nearly_feasible or norm(self.step.null_step) >= norm(self.step.range_step):
            return False
        least = min(self.iterate.point.violation, *(violation for violation, _ in self.earlier))
        return point.violation < CONTRACTION * least

    def contracts(self, point: Point) -> bool:
        """Deuflhard's test: the next range step would be much shorter, in whatever units."""
        if self.is_nearly_feasible or not self.iterate.has_basis or point.excess.any():
            return False
        size = norm(self.step.range_step)
        return (
            size < self.trusted
            and norm(self.iterate.basis.range_step(point.equalities)) < CONTRACTION * size
        )

    def is_sufficient(self, point: Point, length: float, fraction: float) -> bool:
        """The merit function's test, that of Wächter and Biegler (2006), or Deuflhard's."""
        if super().is_sufficient(point, length, fraction):
            return True
        if self.merit(point) == math.inf:
            return False
        if self.is_wary:
            return length == 1 and self.halves(point)
        return self._passes(point, length, fraction) or (length == 1 and self.contracts(point))

    def _passes(self, point: Point, length: float, fraction: float) -> bool:
        origin = self.iterate.point
        if not all(_beats(point, *old) for old in self.earlier):
            return False
        slope = float(origin.gradient.dot(self.step.direction))
        if (
            self.is_nearly_feasible
            and slope < 0
            and length ** (1 / 2.3) * -slope > origin.violation ** (1.1 / 2.3)
        ):
            return point.objective <= origin.objective + fraction * length * slope + self.noise
        return _beats(point, origin.violation, origin.objective)


def _beats(point: Point, violation: float, objective: float) -> bool:
    margin = MARGIN * violation
    return point.violation < violation - margin or point.objective < objective - margin


@attrs.frozen
class Filter(SecondOrderCorrection):
    """`second-order-correction` that also takes a point which no earlier one dominates."""

    name = "filter"
    yields_name = True
    least_violation: float = option(
        1e-4, "Below this violation, a step must keep its promise on f.", at_least=0
    )
    min_variables: int = option(
        0, "With fewer variables, only a full step that halves the violation may pass.", at_least=0
    )

    def search(self, state: Any, line: Line) -> Accepted | None:
        """The state is the filter: the violations and objectives of earlier points.

        With it goes a limit that falls with each step that it would not pass, so that none cycles.
        """
        origin = line.iterate.point
        earlier, trusted = state or (((CEILING * max(1.0, origin.violation), -math.inf),), math.inf)
        is_nearly_feasible = origin.violation <= self.least_violation
        own = line.iterate, line.step, line.penalty, line.longest, line.correction, line.ceiling
        tests = earlier, is_nearly_feasible, trusted, origin.x.size < self.min_variables
        accepted = super().search(None, _FilterLine(*own, line.memory, None, *tests))
        if accepted is None:
            return None
        if not (is_nearly_feasible and accepted.point.objective < origin.objective):
            kept = [(v, f) for v, f in earlier if v < origin.violation or f < origin.objective]
            earlier = (*kept, (origin.violation, origin.objective))
        if (
            accepted.length == 1
            and line.merit(accepted.point) > line.merit(origin)
            and line.iterate.has_basis
        ):
            trusted = min(trusted, norm(line.step.range_step)) / 2
        return Accepted(line, accepted.length, accepted.point, (earlier, trusted), accepted.note)
