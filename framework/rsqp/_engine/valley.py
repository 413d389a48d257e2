"""Looks for a lower point along a narrow, curved valley, by values alone.

Differences along the variables miss the slope of such a valley, and a ray leaves it at once. So
this works along the principal axes of the measured curvature, as Brent's PRAXIS (1973) does.
"""

import itertools
import math

import numpy as np

from rsqp._base.arrays import Array
from rsqp._engine.lagrangian import Lagrangian

PROBE = 1e-4  # of the variables' sizes, for the curvature
NARROW = 1e-4  # the least curvature over the greatest
FIRST_STRIDE = 1e-3  # of the variables' sizes
MAX_STRIDES = 20
SWEEPS = 3
LEAST_FALL = 1e-5  # of |f|


class Valley:
    """`axes` holds a direction along the constraints in each column. Moves are in their terms."""

    def __init__(self, lagrangian: Lagrangian, axes: Array) -> None:
        self._lagrangian = lagrangian
        sizes = np.maximum(lagrangian.sizes, abs(lagrangian.point.x))
        shares = abs(axes) / np.where(sizes > 0, sizes, 1.0)[:, None]
        self._axes = axes / shares.max(axis=0)
        # Where f has come to zero, a fall can be large beside it and yet no more than rounding.
        point = lagrangian.point
        self._resolved = 0.1 * FIRST_STRIDE * lagrangian.rounding(point.x)
        self._least = max(LEAST_FALL * abs(point.objective), self._resolved)

    def way_down(self) -> Array | None:
        """A change in x along which L falls plainly, if there is a valley and it leads down."""
        curvature = self._curvature()
        if not np.isfinite(curvature).all():
            return None
        values, vectors = np.linalg.eigh(curvature)
        if values[0] > NARROW * values[-1]:
            return None
        along, across = vectors[:, 0], vectors[:, :0:-1].T  # the stiffest first

        # A point that is merely off the floor says nothing of the valley's slope.
        start, level = self._onto_floor(np.zeros(values.size), across)
        for stride in FIRST_STRIDE * along, -FIRST_STRIDE * along:
            move, change = self._followed(start, level, stride, across)
            if change < level - self._least:
                return np.asarray(self._axes @ move)
        return None

    def _followed(
        self, move: Array, change: float, stride: Array, across: Array
    ) -> tuple[Array, float]:
        """In ever longer strides while L falls, and in shorter ones back where it has risen."""
        has_fallen = False
        for _ in range(MAX_STRIDES):
            further, lower = self._onto_floor(move + stride, across)
            if lower < change - self._resolved:
                stride = 2 * (further - move)
                move, change, has_fallen = further, lower, True
            elif has_fallen:
                stride = -stride / 3
            else:
                break
        return move, change

    def _onto_floor(self, move: Array, across: Array) -> tuple[Array, float]:
        """By the minimum of a parabola along each of those axes in turn."""
        change = self._change(move)
        for _ in range(SWEEPS):
            before = change
            for axis in 0.1 * PROBE * across:
                ahead, behind = self._change(move + axis), self._change(move - axis)
                bend = ahead + behind - 2 * change
                if 0 < bend < math.inf:
                    trial = move - 0.5 * (ahead - behind) / bend * axis
                    if (lower := self._change(trial)) < change:
                        move, change = trial, lower
            if before - change <= self._least:
                break
        return move, change

    def _curvature(self) -> Array:
        def rise(move: Array) -> float:
            return self._change(PROBE * move) + self._change(-PROBE * move)

        units = np.eye(self._axes.shape[1])
        matrix = np.diag([rise(unit) for unit in units])
        for i, j in itertools.combinations(range(len(units)), 2):
            both = rise(units[i] + units[j])
            matrix[i, j] = matrix[j, i] = (both - matrix[i, i] - matrix[j, j]) / 2
        return matrix

    def _change(self, move: Array) -> float:
        point = self._lagrangian.point
        trial = point.model.at(point.x + self._axes @ move)
        return self._lagrangian.change(trial) if trial.is_defined else math.inf
