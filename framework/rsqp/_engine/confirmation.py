"""Confirms or refutes a point that meets the tolerances, by evidence that no unit can fake.

docs/results.md states the test.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, largest, lazy, magnitudes, times
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.settings import Settings
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.newton import RESOLVED, newton_step
from rsqp._engine.ranges import Ranges
from rsqp._engine.ray_search import RaySearch, Trial
from rsqp._engine.state import State
from rsqp._engine.tangents import Tangents, tangents_of
from rsqp._model.scaled import ScaledPoint

HALF_THE_DIGITS = 1e-8  # of a variable: values cannot place a minimum more closely
ZERO = 1e-11  # a scaled variable this near zero is as good as there
MAX_AXES = 1000  # up to so many are searched by values, where slopes are in doubt
AXIS_PROBE, KINK_PROBE = 1e-2, 1e-5  # of a variable's size


class Evidence(NamedTuple):
    lower: Trial | None = None  # a point that refutes the one examined
    hidden: tuple[int, ...] = ()  # the variables whose slopes rounding or noise hides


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
    return bool(((violations <= allowed) | (allowed == 0)).all())


def examine(state: State, ranges: Ranges, settings: Settings, is_smooth: bool) -> Evidence:
    """`is_smooth` is False at a kink or within noise, where only values count."""
    return _Examination(state, ranges, settings.optimality_tolerance).evidence(is_smooth)


class _Examination:
    def __init__(self, state: State, ranges: Ranges, tolerance: float) -> None:
        self._state, self._point, self._ranges = state, state.point, ranges
        self._objective_size = ranges.objective_size(state.point)
        self._negligible_fall = tolerance * self._objective_size
        sizes = ranges.variable_sizes(state.point)
        self._negligible_moves = step_tolerance(tolerance) * sizes
        self._lagrangian = Lagrangian(state, sizes, nearness=0.1 * step_tolerance(tolerance))
        self._hidden: list[int] = []

    def evidence(self, is_smooth: bool) -> Evidence:
        point = self._point
        has_slopes = self._lagrangian.multipliers is not None
        doubts_slopes = not (is_smooth and has_slopes) or bool(point.model.evaluator.differences)
        searches = [self._along_newton_step()] if has_slopes else []
        searches.append(self._along_axes() if doubts_slopes else self._past_kinks())
        for search in searches:
            with contextlib.suppress(BreakdownError, EvaluationError, np.linalg.LinAlgError):
                if lower := next(search, None):
                    return Evidence(lower)
        return Evidence(hidden=tuple(sorted(set(self._hidden))))

    @lazy
    def _tangents(self) -> Tangents:
        return tangents_of(self._state, self._lagrangian)

    @lazy
    def _search(self) -> RaySearch:
        return RaySearch(self._lagrangian, self._tangents, self._objective_size)

    def _matters(self, move: Array, fall: float) -> bool:
        """Whether f falls notably, or some part of f does, which shows in that part's variables."""
        if (abs(move) <= HALF_THE_DIGITS * abs(self._point.x)).all():
            return False
        return fall > self._negligible_fall or bool((abs(move) > self._negligible_moves).any())

    def _refutes(self, trial: Trial) -> bool:
        return trial.fall > 0 and self._matters(trial.point.x - self._point.x, trial.fall)

    def _along_newton_step(self) -> Iterator[Trial]:
        lagrangian, point = self._lagrangian, self._point
        slope_sizes = self._ranges.slope_sizes(point) + 1e-2 * lagrangian.constraint_terms
        if (abs(lagrangian.gradient) <= RESOLVED * slope_sizes).all():
            return
        step = newton_step(lagrangian, self._tangents, slope_sizes)
        rounding = lagrangian.rounding(self._objective_size, point.x)
        for direction in reversed(step.directions):
            fall = -float(lagrangian.gradient.dot(direction))
            if step.is_bounded and not self._matters(direction, fall / 2):
                continue
            if step.is_bounded and fall <= rounding:
                is_long = abs(direction) > AXIS_PROBE * np.maximum(1.0, abs(point.x))
                self._hidden += is_long.nonzero()[0].tolist()
                continue
            shortest = max(1e-3, rounding / fall) if fall > 0 else 1.0
            if self._refutes(trial := self._search.lowest(direction, shortest)):
                yield trial

    def _along_axes(self) -> Iterator[Trial]:
        """A difference that is zero, or drowned in noise, says nothing. A longer move does."""
        if self._tangents.dimension > MAX_AXES:
            return
        for index, axis in self._tangents.axes():
            direction = AXIS_PROBE * self._lagrangian.length(axis) * axis
            falls = []
            for way in direction, -direction:
                trial = self._search.lowest(way, shortest=1.0)
                falls.append(trial.fall)
                if self._refutes(trial):
                    yield trial
            if not any(falls):
                self._hidden.append(index)

    def _past_kinks(self) -> Iterator[Trial]:
        """A start such as 0 may lie on a kink, where a given slope holds for neither side."""
        point, model, lagrangian = self._point, self._point.model, self._lagrangian
        is_unmoved = self._ranges.widths(point) == 0
        if not is_unmoved.any() or point.equalities.size >= point.x.size:
            return
        shares = 1.5 + 0.5 * np.sin(np.arange(point.x.size))  # unequal, for a kink in x − y
        move = KINK_PROBE * is_unmoved * shares * np.maximum(1.0, abs(point.x))
        rounding = 10 * lagrangian.rounding(self._objective_size, abs(point.x) + move)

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
                yield Trial(far, fall)
