"""How much a lower point gains, for f and for each part of f, in terms that have no unit."""

import enum

import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._engine.lagrangian import Lagrangian

HALF_THE_DIGITS = 1e-8  # of a variable: values cannot place a minimum more closely
PLAIN_FALL, SLIGHT_FALL = 100.0, 3.0  # shares of a part of f, in multiples of the tolerance
UNBALANCED = 1e-2  # of its terms: a slope that is larger is no mere remainder of them
NEAR_BOUND = 10.0  # times the move
TINY = 1e-100


class Gain(enum.IntEnum):
    NONE = 0
    SLIGHT = 1  # worth a few more steps, but no reason to refuse the point
    INDIRECT = 2  # a light part behind an objective variable, or else only a flat valley
    PLAIN = 3  # the point is no solution


def gain_of(
    lagrangian: Lagrangian, move: Array, fall: float, tolerance: float, trusts_slopes: bool
) -> Gain:
    """Of a move along which f falls by so much."""
    steps = _relative_steps(lagrangian, move)
    if not steps.any():
        return Gain.NONE
    if fall > tolerance * lagrangian.objective_size:
        return Gain.PLAIN
    if trusts_slopes:
        return _gain_of_parts(lagrangian, move, steps, tolerance)
    return Gain.PLAIN if largest(steps) ** 2 > PLAIN_FALL * tolerance else Gain.NONE


def _relative_steps(lagrangian: Lagrangian, move: Array) -> Array:
    beyond_rounding = np.maximum(0.0, abs(move) - HALF_THE_DIGITS * abs(lagrangian.point.x))
    return np.asarray(np.minimum(1.0, beyond_rounding / np.maximum(lagrangian.sizes, TINY)))


def _gain_of_parts(lagrangian: Lagrangian, move: Array, steps: Array, tolerance: float) -> Gain:
    """A light part of f shows in its own variables.

    The share by which it falls is the product of Dennis and Schnabel's relative step and
    relative gradient.
    """
    point, slopes = lagrangian.point, abs(lagrangian.gradient)
    largest_in_f = largest(steps[lagrangian.objective_slopes > 0])
    # Only a variable whose own fall outweighs rounding can stand for a part.
    steps = np.where(slopes * abs(move) > lagrangian.rounding(point.x), steps, 0.0)
    usual = np.maximum(lagrangian.objective_slopes + lagrangian.constraint_terms, TINY)
    present = np.maximum(abs(point.gradient) + lagrangian.constraint_terms, TINY)
    share = largest(steps * slopes / usual)
    # A light part may share its variables with a heavy one, whose slope has come to zero.
    share = max(share, largest(steps[slopes > UNBALANCED * present]) ** 2)
    if share > PLAIN_FALL * tolerance:
        # Newton's steps soon minimise a part that is real. Secant steps may take any number.
        is_indirect = largest_in_f <= PLAIN_FALL * tolerance and lagrangian.has_newton_steps
        return Gain.INDIRECT if is_indirect else Gain.PLAIN
    lengths = lagrangian.lengths_to_bounds(move, kept=lagrangian.held.rows)
    if lengths.min(initial=np.inf) < NEAR_BOUND:  # the slope does not fade on the way there
        share = max(share, largest(steps * slopes / present))
    is_far = largest(steps) ** 2 > PLAIN_FALL * tolerance
    return Gain.SLIGHT if is_far or share > SLIGHT_FALL * tolerance else Gain.NONE
