"""A function's noise, from a table of its differences along a line (Moré and Wild, 2011)."""

import math

import numpy as np

from rsqp._base.arrays import EPSILON, Array, norm
from rsqp._model.stencil import Box, Probe

POINTS = 8
FINE = 1e-6  # their spacing, relative to x
WIDER = (1e-5, 1e-3, 1e-2)  # relative to the typical sizes, where nothing changes nearer by
NEARBY = 1e-3  # a relative move over which a measurement holds
CLEAN = 100 * EPSILON  # a function with no more noise than this is not measured again
PLAIN = 1e3  # times that: so large a change would hardly be predicted by chance


class Noise:
    """The standard deviation of each value. `level` is the last one measured."""

    def __init__(self, probe: Probe, box: Box) -> None:
        self._probe, self._box = probe, box
        self.level: Array | None = None
        self.spacing = FINE  # an integrator's noise is smooth close up, and shows at a wider one
        # Over which each slope holds, if known. A narrower peak would look like noise.
        self.smooth_lengths: Array | None = None
        self._last: tuple[Array, Array, float] | None = None

    def at(self, x: Array, values: Array) -> Array:
        if self.level is None or self._last is None or not self._still_holds(x, values):
            self.level = self._measured(x, values, FINE)
            if self.spacing > FINE:
                self.level = np.maximum(self.level, self._measured(x, values, self.spacing))
            self._last = x, values, self.spacing
        return np.asarray(np.maximum(self.level, 0.5 * EPSILON * abs(values)))

    def infer(self, x: Array, values: Array, *, missed: Array, changes: Array) -> None:
        """Spare the table, if a smooth model has missed some plain changes only by rounding."""
        clean = CLEAN * np.maximum(1.0, abs(values))
        if self.level is None and ((missed <= clean) & (changes > PLAIN * clean)).all():
            self.level = missed
            self._last = x, values, FINE

    def forget(self) -> None:
        self._last = None

    def _still_holds(self, x: Array, values: Array) -> bool:
        assert self._last is not None and self.level is not None
        old, then, spacing = self._last
        if spacing == self.spacing and (self.level <= CLEAN * np.maximum(1.0, abs(values))).all():
            return True
        is_near = (abs(x - old) <= NEARBY * np.maximum(abs(x), self._box.typical)).all()
        is_alike = (abs(values - then) <= 0.5 * abs(values) + 1e3 * self.level).all()
        return bool(spacing == self.spacing and is_near and is_alike)

    def _measured(self, x: Array, values: Array, spacing: float) -> Array:
        rounding = 0.5 * EPSILON * abs(values)
        direction = np.random.default_rng(0).uniform(0.5, 1, x.size)
        direction[1::2] *= -1
        sizes = abs(x) if self.smooth_lengths is None else np.minimum(abs(x), self.smooth_lengths)
        own = [min(factor * spacing, 1e-2) * sizes * direction for factor in (1, 1e2, 1e4)]
        for step in (*own, *(share * self._box.sizes(x) * direction for share in WIDER)):
            if (table := self._table(x, step)) is None or _varies(table).any():
                break
        if table is None:
            return rounding
        noise = _deviations(table)
        terms = abs(values) + np.ptp(table, axis=0) / (POINTS * spacing)
        is_notable = (noise > CLEAN * terms).any()
        if step is not own[0]:  # the values may be rounded, and that shows best between the two
            for between in (self._table(x, step / 6), self._table(x, step / 36)):
                noise = noise if between is None else np.maximum(noise, _quanta(between))
        elif is_notable and not self._counts_jumps(spacing):
            # A kink or a jump looks like noise too, but not close up, nor from the other side.
            other = self._table(x, step * (FINE if spacing == FINE else -1))
            if other is not None:
                second = _deviations(other)
                is_spurious = self._is_spurious(noise > 30 * second, varies=_varies(other))
                noise = np.where(is_spurious, second, noise)
        return np.asarray(np.maximum(noise, rounding))

    def _is_spurious(self, is_quieter: Array, varies: Array) -> Array:
        """A value that stays the same in the second table may be rounded, and so noisy."""
        return np.asarray(is_quieter & varies)

    def _counts_jumps(self, spacing: float) -> bool:
        return False

    def _table(self, x: Array, step: Array) -> Array | None:
        """The values at points beyond x. A variable with no room ahead goes the other way."""
        above, below = (self._box.upper - x) / (POINTS + 1), (x - self._box.lower) / (POINTS + 1)
        is_up = np.where(abs(step) <= np.minimum(above, below), step > 0, above > below)
        step = np.where(is_up, np.minimum(abs(step), above), -np.minimum(abs(step), below))
        found = [*self._probe(x + k * step for k in range(1, POINTS + 1))]
        return None if any(values is None for values in found) else np.array(found)


class ResidualNoise(Noise):
    """Residuals have no size of their own, and some are always near zero."""

    def _counts_jumps(self, spacing: float) -> bool:
        """An integrator's jumps may be so few that a second table has none."""
        return spacing > FINE

    def _is_spurious(self, is_quieter: Array, varies: Array) -> Array:
        """A narrow peak that has fooled one residual has also passed over those in its tails."""
        return np.asarray(is_quieter & (is_quieter & varies).any())

    def _still_holds(self, x: Array, values: Array) -> bool:
        assert self._last is not None and self.level is not None
        old, then, spacing = self._last
        is_near = (abs(x - old) <= 0.1 * abs(x) + NEARBY * self._box.typical).all()
        is_alike = norm(values - then) <= norm(values) + 10 * norm(self.level)
        return bool(spacing == self.spacing and is_near and is_alike)


def _varies(table: Array) -> Array:
    return np.asarray(np.count_nonzero(np.diff(table, axis=0), axis=0) >= POINTS // 2)


def _quanta(table: Array) -> Array:
    """The deviation of rounding to the least change seen, where some neighbours are equal."""
    changes = abs(np.diff(table, axis=0))
    least = changes.min(axis=0, where=changes > 0, initial=np.inf)
    return np.where((least < np.inf) & (changes == 0).any(axis=0), least / 12**0.5, 0.0)


def _deviations(table: Array) -> Array:
    """At the first order of differences that the smooth part has left; zero if there is none."""
    levels, is_mixed = [], []
    for order in range(1, POINTS - 1):
        table = np.diff(table, axis=0)
        levels.append(np.sqrt((table**2).mean(axis=0) / math.comb(2 * order, order)))
        is_mixed.append((table.min(axis=0) <= 0) & (table.max(axis=0) >= 0))
    found = np.zeros(table.shape[1])
    for k in reversed(range(len(levels) - 2)):
        three = np.array(levels[k : k + 3])
        has_settled = is_mixed[k] & (three.max(axis=0) <= 4 * three.min(axis=0))
        found = np.where(has_settled, levels[k], found)
    return found
