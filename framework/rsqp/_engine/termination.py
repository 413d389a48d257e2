"""The tests that end a run. No strategy takes part in them.

The limits on time and on evaluations are in `_model/calls`, where they are met.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._base.errors import BreakdownError
from rsqp._config.settings import Settings
from rsqp._engine.confirmation import holds_in_any_units
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.ranges import Ranges
from rsqp._engine.state import State
from rsqp._engine.verdicts import CHECK, Verdict
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.globalization import Line

FAR_OUT = 1e15  # times the start's size: the start is lost in rounding there
BOTTOMLESS = -1e20  # a scaled f below this is as good as −∞
LOST_FALL = 1e-9  # of the terms of f: a smaller fall may come from the violation that is allowed
ROUNDING = 1e-13  # of the terms of f, with what the constraints' own rounding does to f
CRAWL = 30  # acceptable points in a row, over which f must have stopped falling
PATIENCE = 10  # acceptable points in a row, with idle steps
FLOOR = 1e-2  # with a reduced gradient this far below the residual, that is λ's own rounding


class Test(NamedTuple):
    ending: str | None = None  # the kind of success that it may be, if the examination agrees
    is_idle: bool = False  # whether the point is acceptable, and its step promises next to nothing


class Termination:
    def __init__(self, settings: Settings, start: ScaledPoint, ranges: Ranges) -> None:
        self.settings = settings
        self.start = start
        self.ranges = ranges
        self._idle = 0  # acceptable points in a row with idle steps
        self._idle_from = 0.0  # f at the first of them
        self._recent: deque[float] = deque(maxlen=CRAWL)  # f at acceptable points in a row
        self._far = FAR_OUT * (1 + largest(start.x))

    def test(self, state: State, line: Line) -> Test:
        """Called at each point."""
        if not self.is_acceptable(state):
            self._idle = 0
            self._recent.clear()
            return Test()
        point, settings = state.point, self.settings
        size = self.ranges.objective_size(point)
        noise = max(line.noise, point.rounding, _rounding_of_terms(point))
        negligible = settings.optimality_tolerance * size + noise  # as a change in f
        if self._is_crawling(point, negligible):
            return Test()
        if self.is_still(state, line, noise) and self.is_feasible(point):
            if self.is_stationary(state):
                return Test("converged")
            if self.is_at_its_floor(state, line, noise):
                return Test(self.closest(state))
        if abs(line.slope) > settings.acceptable_optimality * size + noise:
            self._idle = 0
            return Test()
        gain = (self._idle_from - point.sample.objective) / point.units.objective
        if not self._idle or gain > PATIENCE * negligible:
            self._idle = 0
            self._idle_from = point.sample.objective
        self._idle += 1
        if self._idle > PATIENCE:
            return Test(self.closest(state), is_idle=True)
        return Test(is_idle=True)

    def _is_crawling(self, point: ScaledPoint, negligible: float) -> bool:
        """Many steps that each gain next to nothing can add up, as where W is not convex."""
        recent = self._recent
        recent.append(point.sample.objective)
        if len(recent) < CRAWL:
            return False
        first, middle, last = recent[0], recent[CRAWL // 2], recent[-1]
        steady_gain = 2 * min(first - middle, middle - last)  # one jump is no trend
        return steady_gain / point.units.objective > negligible

    def is_still(self, state: State, line: Line, noise: float) -> bool:
        """Whether the step promises a negligible change in f."""
        size = self.ranges.objective_size(state.point)
        negligible = self.settings.optimality_tolerance * size + noise
        return max(10 * drift(state, line), abs(line.slope) / 10) <= negligible

    def is_at_its_floor(self, state: State, line: Line, noise: float) -> bool:
        """Whether rounding keeps the KKT residual from falling any further."""
        point, residual = state.point, abs(state.errors.residual)
        if largest(state.iterate.reduced_gradient) < FLOOR * largest(residual):
            return True
        is_differenced = self.settings.allow_roughness and point.model.evaluator.differences
        if not is_differenced or abs(line.slope) > noise:
            return False
        allowed = self.settings.optimality_tolerance * point.slope_sizes
        return bool((residual <= np.maximum(allowed, self._slope_errors(state))).all())

    def gap_size(self, state: State) -> float:
        """What the fall in f on the way to the active bounds is measured against."""
        return state.point.objective_size

    def is_stationary(self, state: State) -> bool:
        errors, point, tolerance = state.errors, state.point, self.settings.optimality_tolerance
        is_small = errors.optimality <= tolerance and errors.scaled_optimality <= 10 * tolerance
        relative_gradient = largest(errors.residual * point.x) / max(1.0, abs(point.objective))
        return is_small and relative_gradient <= 100 * tolerance

    def is_feasible(self, point: ScaledPoint) -> bool:
        tolerance = self.settings.feasibility_tolerance
        if not point.is_feasible(tolerance, scaled=not self.settings.verify):
            return False
        return holds_in_any_units(point, self.ranges, tolerance)

    def is_nearly_feasible(self, point: ScaledPoint) -> bool:
        tolerance = self.settings.acceptable_feasibility
        return point.is_feasible(tolerance) and holds_in_any_units(point, self.ranges, tolerance)

    def is_acceptable(self, state: State) -> bool:
        """Solved, if steps gain nothing more."""
        point, errors, allowed = state.point, state.errors, self.settings.acceptable_optimality
        if errors.optimality > allowed:
            return False
        is_small = errors.gap <= allowed * self.gap_size(state) + _rounding_of_terms(point)
        return is_small and self.is_nearly_feasible(point)

    def is_surely_acceptable(self, state: State) -> bool:
        """Acceptable, whatever the error of its finite differences."""
        try:
            return self.is_acceptable(state) and not largest(self.difference_errors(state))
        except BreakdownError:
            return False

    def closest(self, state: State) -> str:
        """The kind of success at an acceptable point."""
        is_tight = state.errors.optimality <= self.settings.optimality_tolerance
        is_feasible = state.point.is_feasible(self.settings.feasibility_tolerance)
        return "converged" if is_tight and is_feasible else "acceptable"

    def difference_errors(self, state: State) -> Array:
        """The error in each entry of ∇L from finite differences, where it is beyond acceptable."""
        point = state.point
        if not point.model.evaluator.differences:
            return np.zeros(0)
        errors = self._slope_errors(state)
        return np.where(
            errors > self.settings.acceptable_optimality * point.slope_sizes, errors, 0.0
        )

    def _slope_errors(self, state: State) -> Array:
        point, equal = state.point, state.errors.multipliers
        if equal is None:
            equal = 0 * point.equalities if point.model.is_simulator else state.iterate.multipliers
        return point.slope_errors(equal, state.iterate.active)

    def limit(self, log: IterationLog) -> Verdict | None:
        if log.is_stopped:
            advice = "Pass this result as warm_start to go on."
            return Verdict("callback", f"The callback stopped the run. {advice}")
        if log.iterations < self.settings.max_iterations:
            return None
        advice = "Raise max_iterations, and pass this result as warm_start."
        if self.start.model.evaluator.has_derivatives:
            advice += f" {CHECK}."
        return Verdict("iteration_limit", f"The iteration limit was reached. {advice}")

    def diverges(self, point: ScaledPoint) -> bool:
        """f has fallen, and the largest variable has run off where it has no bound."""
        start = self.start
        if point.model is not start.model:  # later scales would hide it
            point = start.model.of(point.sample)
        size, model = largest(point.x), point.model
        if size <= self._far and point.objective >= BOTTOMLESS:
            return False
        is_unbounded = np.isinf(np.where(point.x > 0, model.upper, model.lower))
        return largest(point.x[is_unbounded]) == size and point.objective < start.objective - 1

    def unbounded(self, point: ScaledPoint) -> Verdict | None:
        """Where the run diverges: the verdict, if it does so through feasible points."""
        if not (point.is_feasible(self.settings.acceptable_feasibility) or point.holds_to_rounding):
            return None
        fall = self.start.sample.objective - point.sample.objective
        if fall <= LOST_FALL * abs(point.sample.gradient).dot(abs(point.sample.x)):
            return None
        name = point.model.evaluator.variable_name(point.units.free[np.abs(point.x).argmax()])
        return Verdict(
            "unbounded",
            f"The objective keeps falling at feasible points ever further out, led by {name}. "
            "Look for a missing bound or constraint, or a wrong sign.",
        )


def _rounding_of_terms(point: ScaledPoint) -> float:
    """Where huge terms cancel to an f of zero, no tolerance on f alone can be met."""
    return ROUNDING * float(abs(point.gradient).dot(abs(point.x)))


def drift(state: State, line: Line) -> float:
    """Thousands of tiny violations, or of tiny slacks, can add up to an error in f."""
    errors = state.errors
    if errors.multipliers is None:  # λᵀc = gᵀY pY (2.25)
        return abs(float(state.iterate.gradient.dot(line.step.range_step)))
    return abs(float(errors.multipliers.dot(state.point.equalities))) + errors.gap / 10
