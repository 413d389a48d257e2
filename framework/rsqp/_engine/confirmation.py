"""Confirms or refutes a point that meets the tolerances, by evidence that no unit can fake.

docs/results.md states the test.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import EPSILON, Array, lazy, magnitudes, times
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.gains import HALF_THE_DIGITS, Gain, gain_of
from rsqp._engine.gauss_newton import GaussNewtonModel, gauss_newton_model
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.newton import RESOLVED, newton_step
from rsqp._engine.ranges import Ranges
from rsqp._engine.ray_search import RaySearch, Trial
from rsqp._engine.state import State
from rsqp._engine.tangents import tangents_of
from rsqp._engine.valley import Valley
from rsqp._model.central import SIGMAS
from rsqp._model.scaled import ScaledPoint

ZERO = 1e-11  # a scaled variable this near zero is as good as there
MAX_FACES = 5  # on which Newton's step is tried, each with the bounds that blocked the last
KEPT = 0.05  # of the fall that a step promises: with less, bounds are in its way
MAX_AXES = 1000  # up to so many are searched by values, where slopes are in doubt
MAX_VALLEY_AXES = 20  # the search takes their square in calls
FALLEN = 1e-2  # of f's range
GAPS = 10.0  # times the complementarity gap: what an interior point may have left to gain
AXIS_PROBE, KINK_PROBE = 1e-2, 1e-5  # of a variable's size


class Evidence(NamedTuple):
    gain: Gain = Gain.NONE
    lower: Trial | None = None  # the point that gains it
    hidden: tuple[int, ...] = ()  # the variables whose slopes rounding or noise hides


def _rank(evidence: Evidence) -> tuple[Gain, float]:
    return evidence.gain, evidence.lower.fall if evidence.lower else 0.0


def step_tolerance(tolerance: float) -> float:
    """The share of its size by which a variable may be off: 1e-4 for a tolerance of 1e-6."""
    return float(tolerance ** (2 / 3))


def holds_in_any_units(point: ScaledPoint, ranges: Ranges, tolerance: float) -> bool:
    """Whether each violation is what a negligible change of its row's variables would cause."""
    if point.model.is_simulator or not point.violation:
        return True
    moves = step_tolerance(tolerance) * ranges.variable_sizes(point)
    moves += HALF_THE_DIGITS * abs(point.x) + ZERO
    allowed = times(magnitudes(point.constraint_jacobian), moves)
    violations = abs(np.concatenate([point.equalities, point.excess]))
    return bool(((violations <= allowed + EPSILON) | (allowed == 0)).all())


class Examination:
    """The searches for a lower feasible point near one that meets the tolerances."""

    def __init__(self, state: State, ranges: Ranges, tolerance: float) -> None:
        self._state = state
        self._point = state.point
        self._ranges = ranges
        self._tolerance = tolerance
        self._lagrangian = Lagrangian(state, ranges, nearness=0.1 * step_tolerance(tolerance))
        self._hidden: list[int] = []

    def evidence(self, is_smooth: bool) -> Evidence:
        """`is_smooth` is False at a kink or within noise, where only values count."""
        has_multipliers = self._lagrangian.multipliers is not None
        searches = [self._along_newton_steps(is_smooth)] if self._lagrangian.has_products else []
        if self._point.linearisation is not None:
            searches.insert(0, self._along_gauss_newton_step(is_smooth))
        if is_smooth and has_multipliers and not self._point.model.evaluator.differences:
            searches.append(self._past_kinks())
        else:
            searches.append(self._along_axes())
            if is_smooth:
                searches.append(self._along_valley())
        found = Evidence()
        for search in searches:
            with contextlib.suppress(BreakdownError, EvaluationError, np.linalg.LinAlgError):
                for evidence in search:
                    found = max(found, evidence, key=_rank)
            if found.gain > Gain.SLIGHT:
                return found
        return Evidence(found.gain, found.lower, hidden=tuple(sorted(set(self._hidden))))

    def confirms_fit(self) -> bool:
        """Whether Gauss and Newton's model leaves nothing to gain, whatever the errors in R.

        That takes at most one call. Where R has no full rank, it takes the searches to tell.
        """
        point, lagrangian = self._point, self._lagrangian
        negligible = point.rounding + GAPS * self._state.errors.gap
        negligible += self._tolerance * point.objective_size
        if point.objective <= negligible:  # no sum of squares is below zero
            return True
        try:
            errors = self._slope_errors_of_fit()
            if errors is None:
                return False
            step = self._gauss_newton.step
            fall = abs(0.5 * float(lagrangian.gradient.dot(step)))
            if not fall + self._gauss_newton.hidden_fall(errors) <= negligible:
                return False
        except (BreakdownError, EvaluationError):
            return False
        if fall <= point.rounding + GAPS * self._state.errors.gap:
            return True
        return gain_of(lagrangian, step, fall, self._tolerance, trusts_slopes=True) <= Gain.SLIGHT

    def _slope_errors_of_fit(self) -> Array | None:
        """None if they are not known."""
        point, lagrangian = self._point, self._lagrangian
        evaluator = point.model.evaluator
        forward = [own for own in evaluator.differences if own.method == "2-point"]
        if forward:
            is_of_residuals = forward == [evaluator.objective.differences]
            errors = point.sample.measured_slope_errors() if is_of_residuals else None
            return None if errors is None else SIGMAS * point.units.scaled_gradient(errors)
        multipliers = lagrangian.multipliers
        if multipliers is None:
            multipliers = np.zeros(point.equalities.size)
        return point.slope_errors(multipliers, lagrangian.held)

    @lazy
    def _gauss_newton(self) -> GaussNewtonModel:
        return gauss_newton_model(self._state, self._lagrangian)

    def _along_gauss_newton_step(self, trusts_slopes: bool) -> Iterator[Evidence]:
        step = self._gauss_newton.step
        if -self._lagrangian.gradient.dot(step) > 2 * self._lagrangian.rounding(self._point.x):
            yield self._judged(self._search.lowest(step), trusts_slopes)

    @lazy
    def _search(self) -> RaySearch:
        return self._search_within(self._lagrangian.held.rows)

    def _search_within(self, rows: Array) -> RaySearch:
        tangents = tangents_of(self._state, self._lagrangian, rows)
        return RaySearch(self._lagrangian, tangents)

    def _judged(self, trial: Trial, trusts_slopes: bool) -> Evidence:
        if trial.fall <= 0:
            return Evidence()
        move = trial.point.x - self._point.x
        gain = gain_of(self._lagrangian, move, trial.fall, self._tolerance, trusts_slopes)
        return Evidence(gain, trial)

    def _along_newton_steps(self, trusts_slopes: bool) -> Iterator[Evidence]:
        lagrangian = self._lagrangian
        if (abs(lagrangian.gradient) <= RESOLVED * lagrangian.slope_sizes).all():
            return
        search = self._search
        for _ in range(MAX_FACES):
            step = newton_step(lagrangian, search.tangents)
            rows = search.tangents.rows
            for direction in reversed(step.directions):
                if step.is_bounded and not self._is_worth_a_search(direction, trusts_slopes):
                    continue
                trial = search.lowest(direction)
                evidence = self._judged(trial, trusts_slopes)
                yield evidence
                promised = -float(lagrangian.gradient.dot(direction))
                if evidence.gain > Gain.SLIGHT and trial.fall > KEPT * promised:
                    return
                rows = np.union1d(rows, search.blocking(direction))
            if rows.size == search.tangents.rows.size:
                return
            search = self._search_within(rows)

    def _is_worth_a_search(self, step: Array, trusts_slopes: bool) -> bool:
        """Whether Newton's model promises a gain, and values could show it."""
        point, lagrangian = self._point, self._lagrangian
        fall = -0.5 * float(lagrangian.gradient.dot(step))
        if fall > lagrangian.rounding(point.x):
            return bool(gain_of(lagrangian, step, fall, self._tolerance, trusts_slopes))
        is_long = abs(step) > AXIS_PROBE * np.maximum(1.0, abs(point.x))
        self._hidden += is_long.nonzero()[0].tolist()
        return False

    def _along_axes(self) -> Iterator[Evidence]:
        """A difference that is zero, or drowned in noise, says nothing. A longer move does."""
        if self._search.tangents.dimension > MAX_AXES:
            return
        for index, axis in self._search.tangents.axes():
            direction = AXIS_PROBE * self._lagrangian.length(axis) * axis
            falls = []
            for way in direction, -direction:
                trial = self._search.lowest(way, may_shorten=False)
                falls.append(trial.fall)
                yield self._judged(trial, trusts_slopes=False)
            if not any(falls):
                self._hidden.append(index)

    def _along_valley(self) -> Iterator[Evidence]:
        """Only where f has fallen so far that the tolerances no longer bear on what is left."""
        point, tangents = self._point, self._search.tangents
        if point.model.has_gradient or not 2 <= tangents.dimension <= MAX_VALLEY_AXES:
            return
        if abs(point.objective) > FALLEN * self._lagrangian.objective_size:
            return
        axes = [axis for _, axis in tangents.axes()]
        move = Valley(self._lagrangian, np.array(axes).T).way_down() if len(axes) > 1 else None
        if move is not None and (trial := self._search.at(move)).fall > 0:
            yield Evidence(Gain.PLAIN, trial)

    def _past_kinks(self) -> Iterator[Evidence]:
        """A start such as 0 may lie on a kink, where a given slope holds for neither side."""
        point, model, lagrangian = self._point, self._point.model, self._lagrangian
        is_unmoved = self._ranges.widths(point) == 0
        if not is_unmoved.any() or point.equalities.size >= point.x.size:
            return
        shares = 1.5 + 0.5 * np.sin(np.arange(point.x.size))  # unequal, for a kink in x − y
        move = KINK_PROBE * is_unmoved * shares * np.maximum(1.0, abs(point.x))
        rounding = 10 * lagrangian.rounding(abs(point.x) + move)

        def surplus(trial: ScaledPoint) -> float:
            """By how much L falls beyond what its gradient says."""
            if not trial.is_defined:
                return 0.0
            return float(lagrangian.gradient.dot(trial.x - point.x)) - lagrangian.change(trial)

        for way in move, -move:
            far = model.at(point.x + way)
            fall = surplus(far)
            # At a tenth of the distance, a kink leaves a tenth of it, and curvature a hundredth.
            if fall > 10 * rounding and surplus(model.at(point.x + way / 10)) > fall / 30:
                yield Evidence(Gain.PLAIN, Trial(far, fall))
