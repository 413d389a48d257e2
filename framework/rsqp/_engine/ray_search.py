"""Looks for a lower feasible point along a direction, by values alone."""

import math
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, lazy, norm
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.tangents import Tangents
from rsqp._model.scaled import ScaledPoint

GROWTH, LEAP = 4.0, 100.0  # of the length: while L falls, and while it does not change
MAX_TRIALS, MAX_CUTS = 16, 5
AT_ONCE = 1e-2  # of a direction
MAX_CORRECTIONS = 10
FEASIBLE = 1e-8
DOUBT = 0.1  # the share by which the multipliers may have changed on a move
CONTRACTION = 0.5  # a correction must be this much shorter than the move before it


class Trial(NamedTuple):
    point: ScaledPoint
    fall: float  # of L, less its rounding: zero if that hides the change, and −∞ if it is undefined


class RaySearch:
    def __init__(self, lagrangian: Lagrangian, tangents: Tangents) -> None:
        self._lagrangian = lagrangian
        self.tangents = tangents

    def lowest(self, direction: Array, may_shorten: bool = True) -> Trial:
        """From a length of 1, longer until L rises, or else shorter until it falls."""
        longest = float(
            self._lagrangian.lengths_to_bounds(direction, self.tangents.rows).min(initial=np.inf)
        )
        length = min(1.0, longest)
        best = self.at(length * direction)
        if best.fall < 0:
            for _ in range(MAX_CUTS if may_shorten else 0):
                length /= GROWTH
                best = self.at(length * direction)
                if best.fall >= 0:
                    break
            return best
        for _ in range(MAX_TRIALS):
            if length == longest:
                break
            length = min(longest, length * (GROWTH if best.fall else LEAP))
            trial = self.at(length * direction)
            if trial.fall <= best.fall and (trial.fall or best.fall):
                return best if best.fall else trial
            best = trial
        return best

    def blocking(self, direction: Array) -> Array:
        """The first rows that stop a direction well before its end."""
        lengths = self._lagrangian.lengths_to_bounds(direction, self.tangents.rows)
        first = max(AT_ONCE, 2 * lengths.min(initial=np.inf))
        return (lengths < min(first, 0.5)).nonzero()[0]

    def at(self, move: Array) -> Trial:
        """A fall counts only once the point is back on the constraints."""
        origin = self._lagrangian.point
        trial, last = self._trial(origin.x + move), norm(move)
        for _ in range(MAX_CORRECTIONS):
            if trial.fall <= 0 or self._is_on_constraints(trial):
                return trial
            correction = self.tangents.correction(trial.point)
            if not norm(correction) < CONTRACTION * last:
                break
            trial, last = self._trial(trial.point.x + correction), norm(correction)
        return Trial(trial.point, -math.inf)

    def _is_on_constraints(self, trial: Trial) -> bool:
        """L also falls where an active constraint is left, but f gains nothing by that."""
        lagrangian, point = self._lagrangian, trial.point
        if -lagrangian.change_by_active_rows(point) > trial.fall / 2:
            return False
        # The multipliers are those of the origin, so their terms in L are a little off here.
        terms = lagrangian.change(point) - (point.objective - lagrangian.point.objective)
        if DOUBT * abs(terms) > trial.fall + lagrangian.rounding(point.x):
            return False
        return bool((abs(point.sample.excess) <= self._allowed).all())

    @lazy
    def _allowed(self) -> Array:
        """The violation of each row at a point that is as feasible as the one examined."""
        point = self._lagrangian.point
        least = FEASIBLE * np.minimum(1.0, point.units.constraints)
        return np.asarray(2 * abs(point.sample.excess) + point.sample.rounding() + least)

    def _trial(self, x: Array) -> Trial:
        point = self._lagrangian.point.model.at(x)
        if not point.is_defined:
            return Trial(point, -math.inf)
        fall = -self._lagrangian.change(point)
        rounding = self._lagrangian.rounding(point.x)
        return Trial(point, fall - min(rounding, max(-rounding, fall)))
