"""The tolerances for a fit. They rest on its residuals and their Jacobian, and on no unit."""

import numpy as np

from rsqp._base.arrays import largest, magnitudes, times
from rsqp._engine.confirmation import GAPS, step_tolerance
from rsqp._engine.state import State
from rsqp._engine.termination import Termination, Test, drift
from rsqp._model.fit import LEAST_GAP
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.globalization import Line

NOISY = 10.0  # times the rounding that the terms of f explain


class FitTermination(Termination):
    """NL2SOL's tests on f and on x (Dennis, Gay and Welsch, 1981), and MINPACK's on the slope."""

    def test(self, state: State, line: Line) -> Test:
        test = super().test(state, line)
        if test.ending is None and self._is_within_noise(state, line):
            return Test("within_noise")
        return test

    def _is_within_noise(self, state: State, line: Line) -> bool:
        """Whether the step promises less than the measured noise of a noisy model."""
        point = state.point
        assert point.linearisation is not None
        if not point.sample.known_noise() > NOISY * point.linearisation.rounding:
            return False
        fall = abs(line.slope) + state.errors.gap
        if fall > point.rounding or not self.is_nearly_feasible(point):
            return False
        return fall <= point.measure_noise()  # the last measurement may be from far away

    def is_still(self, state: State, line: Line, noise: float) -> bool:
        point, tolerance = state.point, self.settings.optimality_tolerance
        # A fall of f by a share t moves the parameters by only √t of their standard errors.
        if abs(line.slope) > tolerance**1.5 * point.objective_size + noise + state.errors.gap:
            return False
        step = line.step.direction[: point.x.size]
        if largest(step / np.maximum(1.0, abs(point.x))) > step_tolerance(tolerance):
            return False
        left = 10 * drift(state, line) - noise
        return left <= 0 or left <= tolerance * self.gap_size(state)

    def is_stationary(self, state: State) -> bool:
        return state.errors.optimality <= self.settings.optimality_tolerance

    def is_acceptable(self, state: State) -> bool:
        if super().is_acceptable(state):
            return True
        return self.ranges.has_come_to_zero(state.point) and self.is_nearly_feasible(state.point)

    def is_at_its_floor(self, state: State, line: Line, noise: float) -> bool:
        is_differenced = bool(state.point.model.evaluator.differences)
        return (is_differenced and abs(line.slope) <= noise) or super().is_at_its_floor(
            state, line, noise
        )

    def diverges(self, point: ScaledPoint) -> bool:
        """A sum of squares is bounded, and its solution may lie any distance from the start."""
        return False

    def gap_size(self, state: State) -> float:
        """Where the gap may be all that keeps f from zero, it is measured against x's range."""
        point = state.point
        assert point.linearisation is not None
        if point.objective > GAPS * state.errors.gap:
            return point.objective_size
        units = point.units
        sizes = units.own_moves(np.minimum(abs(point.x), self.ranges.variable_sizes(point)))
        terms = times(magnitudes(point.linearisation.jacobian), sizes)
        # Terms that cancel each other can be huge, so the range of f sets a limit too.
        size = min(float(terms.dot(terms)), self.ranges.highest_objective)
        return point.objective_size + LEAST_GAP**2 * size / units.objective
