"""What a change is measured against: the ranges that the variables and f have covered in a run.

A range changes with a unit as its quantity does, and not at all with an offset.
"""

import numpy as np

from rsqp._base.arrays import Array, clip
from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledPoint

LEAST_SHARE = 1e-4  # of |x|, for the size of a variable that began at its answer
ZERO = 1e-6  # of a variable's range


class Ranges:
    def __init__(self, start: Sample, is_warm: bool) -> None:
        self._lowest_x = start.x.copy()
        self._highest_x = start.x.copy()
        if is_warm:  # the way to a warm start is not known, and is taken to begin at zero
            self._lowest_x = np.minimum(start.x, 0.0)
            self._highest_x = np.maximum(start.x, 0.0)
        self._lowest_f = self.highest_objective = start.objective
        self._steepest = abs(start.gradient)

    def add(self, sample: Sample) -> None:
        np.minimum(self._lowest_x, sample.x, out=self._lowest_x)
        np.maximum(self._highest_x, sample.x, out=self._highest_x)
        self._lowest_f = min(self._lowest_f, sample.objective)
        self.highest_objective = max(self.highest_objective, sample.objective)
        if sample.has_derivatives:
            np.maximum(self._steepest, abs(sample.gradient), out=self._steepest)

    def widths(self, point: ScaledPoint) -> Array:
        """Of each variable's range, in the point's scaled units."""
        units = point.units
        return np.asarray((self._highest_x - self._lowest_x)[units.free] / units.sizes)

    def variable_sizes(self, point: ScaledPoint) -> Array:
        """Each range, but at most max(1, |x|), so that a far start excuses nothing."""
        magnitudes = abs(point.x)
        return clip(self.widths(point), LEAST_SHARE * magnitudes, np.maximum(1.0, magnitudes))

    def objective_size(self, point: ScaledPoint) -> float:
        """|f|, or its range if f ends near zero."""
        if point.linearisation is not None and not self.has_come_to_zero(point):
            return point.objective_size
        width = (self.highest_objective - self._lowest_f) / point.units.objective
        size = max(abs(point.objective), min(width, 1 / point.units.objective))
        return size or point.objective_size

    def has_come_to_zero(self, point: ScaledPoint) -> bool:
        """Whether a fit's f and all of its variables have, which leaves it no sizes but these."""
        if point.sample.objective > ZERO**4 * self.highest_objective:
            return False
        return bool((abs(point.x) <= ZERO * self.widths(point)).all())

    def slope_sizes(self, point: ScaledPoint) -> Array:
        """What each entry of g may be within its variable's size, but at most max(1, ‖g‖∞)."""
        steepest = point.units.scaled_gradient(self._steepest)
        steepest = steepest / np.maximum(1.0, self.widths(point) / np.maximum(1.0, abs(point.x)))
        return np.asarray(np.maximum(abs(point.gradient), np.minimum(steepest, point.slope_sizes)))
