import math
from typing import Any

import attrs

from rsqp.strategy import Acceptance, Accepted, Line, Point, option

# The names are those of Wächter and Biegler (2006), and θ is the violation.
CEILING = 1e4  # θ_max, over max(1, the first θ)
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1  # s_φ and s_θ in the switching condition
SAFETY = 0.05  # γ_α
RESTORED = 0.9  # κ_resto: the share of θ that a restoration must get below
NARROWEST = 100  # θ_max over θ_min, in a funnel
ARMIJO = 1e-8  # η_φ, for whether an accepted step joins the filter


@attrs.frozen
class State:
    pairs: tuple[tuple[float, float], ...]  # θ and f of earlier points, none dominated by another
    small: float  # θ_min: below it, a step may have to keep its promise on f
    ceiling: float  # θ_max
    has_been_small: bool = False  # whether θ has been below θ_min


@attrs.frozen
class Filter(Acceptance):
    """Wächter and Biegler's filter: a point must beat earlier ones in the violation or in f."""

    name = "filter"
    margin: float = option(1e-5, "γ_θ and γ_φ: the least gain, per violation.", above=0, below=1)
    least_violation: float = option(
        1e-4, "θ_min over max(1, the first violation), for the switching condition.", at_least=0
    )
    renew_threshold: bool = option(
        False, "After a restoration, lower θ_min to what a start there would have."
    )
    funnel: float = option(
        1.0,
        "Once θ has been small, the share of θ_max that a step for feasibility leaves.",
        above=0,
        at_most=1,
    )

    def start(self, state: Any, line: Line) -> State:
        if state is not None:
            return State((), state.small, state.ceiling, state.has_been_small)
        size = max(1.0, line.iterate.point.violation)
        return State((), self.least_violation * size, CEILING * size)

    def accepts(self, state: Any, line: Line, point: Point, length: float, fraction: float) -> bool:
        origin = line.iterate.point
        if not self.admits(state, point, line.noise):
            return False
        if origin.violation <= state.small and _switches(line, length):
            return _keeps_promise(line, point, length, fraction)
        return self._beats(point, origin.violation, origin.objective + line.noise)

    def admits(self, state: State, point: Point, noise: float) -> bool:
        """Whether no earlier point dominates it."""
        if point.violation > state.ceiling:
            return False
        return all(self._beats(point, violation, value + noise) for violation, value in state.pairs)

    def _beats(self, point: Point, violation: float, objective: float) -> bool:
        margin = self.margin * violation
        return point.violation < violation - margin or point.objective < objective - margin

    def update(self, state: Any, accepted: Accepted) -> State:
        line, length, origin = accepted.line, accepted.length, accepted.line.iterate.point
        if origin.violation <= state.small:
            state = attrs.evolve(state, has_been_small=True)
        if _switches(line, length) and _keeps_promise(line, accepted.point, length, ARMIJO):
            return state  # type: ignore[no-any-return]
        return with_point(self._narrowed(state, accepted.point), origin)

    def _narrowed(self, state: State, point: Point) -> State:
        """Gould and Toint's (2010) funnel, so that a run cannot stray far again and again."""
        if self.funnel == 1 or not state.has_been_small:
            return state
        ceiling = self.funnel * state.ceiling + (1 - self.funnel) * point.violation
        return attrs.evolve(state, ceiling=max(ceiling, NARROWEST * state.small))

    def shortest(self, state: Any, line: Line) -> float:
        """α_min, equation (23)."""
        violation, fall = line.iterate.point.violation, -_slope(line)
        length = self.margin
        if fall > 0:
            length = min(length, self.margin * violation / fall)
        if fall > 0 and violation <= state.small:
            length = min(length, math.exp(min(0.0, _log_threshold(violation, fall))))
        return SAFETY * length

    def before_restoration(self, state: Any, line: Line) -> State:
        """Step A-9: the run is not to come back to where it was stuck."""
        return with_point(state, line.iterate.point)

    def after_restoration(self, state: Any, line: Line) -> State:
        """A restoration may end where the filter bars the way, and then those pairs go."""
        point = line.iterate.point
        pairs = tuple(pair for pair in state.pairs if self._beats(point, *pair))
        small = state.small
        # A start that was far from feasible says nothing of what is small here.
        if self.renew_threshold:
            small = min(small, self.least_violation * max(1.0, point.violation))
        return State(pairs, small, max(state.ceiling, 2 * point.violation))

    def is_restored(self, state: Any, line: Line, point: Point) -> bool:
        origin = line.iterate.point
        has_fallen = point.is_defined and point.violation <= RESTORED * origin.violation
        return has_fallen and self.admits(state, point, 0.0)


def with_point(state: State, point: Point) -> State:
    kept = [(v, f) for v, f in state.pairs if v < point.violation or f < point.objective]
    return attrs.evolve(state, pairs=(*kept, (point.violation, point.objective)))


def _slope(line: Line) -> float:
    return float(line.iterate.point.gradient.dot(line.step.direction))


def _log_threshold(violation: float, fall: float) -> float:
    """Of the length above which the switching condition holds."""
    return VIOLATION_POWER * math.log(violation + 1e-300) - SLOPE_POWER * math.log(fall)


def _switches(line: Line, length: float) -> bool:
    """Equation (19): the step promises more for f than the violation warrants."""
    fall = -_slope(line)
    return fall > 0 and math.log(length) > _log_threshold(line.iterate.point.violation, fall)


def _keeps_promise(line: Line, point: Point, length: float, fraction: float) -> bool:
    allowed = fraction * length * _slope(line) + line.noise
    return point.objective - line.iterate.point.objective <= allowed
