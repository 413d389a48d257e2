"""How much a lower point gains, for f and for each part of f, in terms that have no unit."""

import enum

import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._engine.lagrangian import Lagrangian

HALF_THE_DIGITS = 1e-8  # of a variable: values cannot place a minimum more closely
PLAIN_FALL, SLIGHT_FALL = 100.0, 10.0  # shares of a part of f, in multiples of the tolerance
UNBALANCED = 1e-2  # of its terms: a slope that is larger is no mere remainder of them
NEAR_LIMIT = 10.0  # times the move
TINY = 1e-100


class Gain(enum.IntEnum):
    NONE = 0
    SLIGHT = 1  # worth a few more steps, but no reason to refuse the point
    PLAIN = 2  # the point is no solution


class Gains:
    """A light part of f shows in its own variables.

    The share by which that part falls is the product of Dennis and Schnabel's (1983, section 7.2)
    relative step and relative gradient.
    """

    def __init__(
        self, lagrangian: Lagrangian, slope_sizes: Array, objective_size: float, tolerance: float
    ) -> None:
        self._lagrangian, self._tolerance = lagrangian, tolerance
        self._slope_sizes, self._objective_size = slope_sizes, objective_size

    def of(self, move: Array, fall: float, trusts_slopes: bool) -> Gain:
        lagrangian, point, tolerance = self._lagrangian, self._lagrangian.point, self._tolerance
        steps = self._relative_steps(move)
        if not steps.any():
            return Gain.NONE
        if fall > tolerance * self._objective_size:
            return Gain.PLAIN
        if not trusts_slopes:
            return Gain.PLAIN if largest(steps) ** 2 > PLAIN_FALL * tolerance else Gain.NONE
        # Only a variable whose own fall outweighs rounding can stand for a part.
        slopes = abs(lagrangian.gradient)
        steps[slopes * abs(move) <= lagrangian.rounding(self._objective_size, point.x)] = 0.0
        usual = np.maximum(self._slope_sizes + lagrangian.constraint_terms, TINY)
        present = np.maximum(abs(point.gradient) + lagrangian.constraint_terms, TINY)
        share = largest(steps * slopes / usual)
        # A light part may share its variables with a heavy one, whose slope has come to zero.
        share = max(share, largest(steps[slopes > UNBALANCED * present]) ** 2)
        if share > PLAIN_FALL * tolerance:
            return Gain.PLAIN
        lengths = lagrangian.lengths_to_limits(move, kept=lagrangian.held.rows)
        if lengths.min(initial=np.inf) < NEAR_LIMIT:  # the slope does not fade on the way there
            share = max(share, largest(steps * slopes / present))
        is_far = largest(steps) ** 2 > PLAIN_FALL * tolerance
        return Gain.SLIGHT if is_far or share > SLIGHT_FALL * tolerance else Gain.NONE

    def _relative_steps(self, move: Array) -> Array:
        point, sizes = self._lagrangian.point, self._lagrangian.sizes
        beyond_rounding = np.maximum(0.0, abs(move) - HALF_THE_DIGITS * abs(point.x))
        return np.asarray(np.minimum(1.0, beyond_rounding / np.maximum(sizes, TINY)))
