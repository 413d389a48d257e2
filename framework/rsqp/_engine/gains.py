"""How much a lower point gains, for f and for each part of f, in terms that have no unit."""

import enum

import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._engine.lagrangian import Lagrangian

HALF_THE_DIGITS = 1e-8  # of a variable: values cannot place a minimum more closely
PART = 10.0  # times the tolerance: a part of f that falls by this share of itself gains slightly
FAR = 100.0  # times the tolerance: a move is far if its share of the size, squared, is beyond it
TINY = 1e-100
UNBALANCED = 1e-2  # of its terms: a slope that is larger is no mere remainder of them


class Gain(enum.IntEnum):
    NONE = 0
    SLIGHT = 1  # worth a few more steps, but no reason to refuse the point
    PLAIN = 2  # the point is no solution


class Gains:
    """A light part of f shows in its own variables, by Dennis and Schnabel's (1983, section 7.2)
    relative step and relative gradient. Their product is the share by which that part falls.
    """

    def __init__(
        self, lagrangian: Lagrangian, slope_sizes: Array, objective_size: float, tolerance: float
    ) -> None:
        self._lagrangian, self._tolerance = lagrangian, tolerance
        self._slope_sizes, self._objective_size = slope_sizes, objective_size

    def of(self, move: Array, fall: float, trusts_slopes: bool) -> Gain:
        steps, tolerance = self._relative_steps(move), self._tolerance
        if not steps.any():
            return Gain.NONE
        if fall > tolerance * self._objective_size:
            return Gain.PLAIN
        if not trusts_slopes:
            return Gain.PLAIN if (steps**2 > FAR * tolerance).any() else Gain.NONE
        lagrangian, point = self._lagrangian, self._lagrangian.point
        slopes = abs(lagrangian.gradient)
        # Only a variable whose own fall outweighs rounding can stand for a part.
        rounding = lagrangian.rounding(self._objective_size, point.x)
        steps = np.where(slopes * abs(move) > rounding, np.minimum(1.0, steps), 0.0)
        falls = steps * slopes / np.maximum(self._slope_sizes + lagrangian.constraint_terms, TINY)
        # A light part may share its variables with a heavy one that has come to rest.
        is_unbalanced = slopes > UNBALANCED * (abs(point.gradient) + lagrangian.constraint_terms)
        fall_of_part = max(largest(falls), largest(steps[is_unbalanced]) ** 2)
        if fall_of_part > tolerance**0.5:
            return Gain.PLAIN
        if fall_of_part > PART * tolerance or largest(steps) ** 2 > FAR * tolerance:
            return Gain.SLIGHT
        return Gain.NONE

    def _relative_steps(self, move: Array) -> Array:
        point, sizes = self._lagrangian.point, self._lagrangian.sizes
        beyond_rounding = np.maximum(0.0, abs(move) - HALF_THE_DIGITS * abs(point.x))
        return np.asarray(beyond_rounding / np.maximum(sizes, TINY))
