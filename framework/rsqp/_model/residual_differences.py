"""Finite differences of residuals, with steps that follow from the Jacobian itself.

A column is judged by its length, since a single one of many entries is often off by chance.
"""

from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import EPSILON, Array, Matrix, clip, largest, norm, times
from rsqp._model.central import DifferenceError, Estimate, estimate
from rsqp._model.differences import ACCURACY, COARSEST, RELATIVE_STEPS, Differences

MAX_RETAKES = 2  # of forward steps: an even number, so that one that swings ends where it began
FAR_OFF = 100.0  # a factor in such a step, beyond which its column is taken again
HIDDEN = 100.0  # times the terms that R shows, for the constants in a residual that it does not
WEAK = 1e6  # a variable whose natural size is so many times its value may be zero by chance
WEAKEST = 1e4  # the same ratio, beyond which its forward step grows no further
SPOILT = 1e-3  # a relative error in the Jacobian, with which the steps would crawl
SUSPECT = 0.3  # of a move's effect: what the Jacobian may miss of it, however long the move

MAX_CENTRAL_RETAKES = 6
OFF = 5.0  # a factor in a central step, beyond which its column is taken again
MOST_CHANGE = 100.0  # of such a step at once
LONGEST = 0.03  # of a variable's size
BEND_OF_NOISE = 5.0  # times noise / step: a bend that may be no curvature
NEAR = 1e-2  # a relative move, after which the noise may decide
FADING = 0.5
JUMPY = 1e-4  # the spacing at which an integrator's noise shows


class _Last(NamedTuple):
    x: Array
    values: Array
    natural: Array  # each variable's change that would move the residuals by as much as their terms


class _Judgement(NamedTuple):
    """Of each column of central differences."""

    factors: Array  # that would balance its step
    errors: Array  # by noise, relative to its length
    smooth_lengths: Array  # a move over which it changes by no more than itself


class ResidualDifferences(Differences):
    """Each step balances truncation against rounding (Gill, Murray and Wright, 1981)."""

    _typical: Array | None = None  # from the first point
    _last: _Last | None = None
    _may_jump = False  # whether forward differences were spoilt
    _noise_share = 0.0  # of the terms, once it has been measured

    def _forward(
        self, x: Array, values: Array, sizes: Array
    ) -> tuple[Array, DifferenceError | None] | None:
        """None if they are spoilt, as by noise. They are central from then on."""
        earlier = self._last
        found = self._at_balanced_steps(x, values, sizes)
        if found is None or self._given is not None:
            return found
        slopes, assumed = found
        if earlier is not None and self._explains(earlier, x, values, slopes):
            return found

        measured = self.measured_error(
            x, values, self._stencil.matrix(slopes, values.size), assumed
        )
        changes = self._times(abs(slopes), _steps_of(assumed), values.size)
        if measured is None or norm(measured.noise) <= SPOILT * norm(changes):
            return found
        self.sharpen()
        self._may_jump = True
        return None

    def _explains(self, earlier: _Last, x: Array, values: Array, slopes: Array) -> bool:
        """Whether the Jacobian fits the move from the last point, as far as curvature lets it."""
        move = x - earlier.x
        missed = values - earlier.values - self._times(slopes, move, values.size)
        length = largest(move / self._sizes_at(x))
        allowed = min(SUSPECT, max(SPOILT, 10 * length))
        return norm(missed) <= allowed * norm(self._times(abs(slopes), abs(move), values.size))

    def _at_balanced_steps(
        self, x: Array, values: Array, sizes: Array
    ) -> tuple[Array, DifferenceError] | None:
        stencil = self._stencil
        steps = self._forward_steps(x) if self._given is None else self._first(sizes)
        slopes = self._forward_slopes(x, values, steps, stencil.free)[0]
        for retakes in range(MAX_RETAKES + 1):
            if np.isnan(slopes).any():
                return None
            terms = self._remember(x, values, slopes)
            better = self._forward_steps(x) if self._given is None else steps
            again = (better > FAR_OFF * steps) | (steps > FAR_OFF * better)
            if retakes == MAX_RETAKES or not again.any():
                break
            steps = np.where(again, better, steps)
            new = self._forward_slopes(x, values, steps, again & stencil.free)[0]
            slopes = np.where(stencil.by_column(again), new, slopes)
        gains = np.where(stencil.free, 1 / steps, 0.0)
        return slopes, DifferenceError(EPSILON * terms, gains, doubts=np.zeros(x.size))

    def _remember(self, x: Array, values: Array, slopes: Array) -> Array:
        """It returns the size of the terms in each residual."""
        stencil, entries = self._stencil, abs(slopes)
        terms = abs(values) + self._times(entries, abs(x), values.size)
        squares = stencil.column_sums(entries * entries)
        natural = stencil.column_sums(entries * stencil.by_row(terms)) / squares
        self._last = _Last(x, values, np.where(squares > 0, natural, np.inf))
        return np.asarray(terms)

    def _sizes_at(self, x: Array) -> Array:
        """Over which each variable's slopes are taken to change."""
        box = self._stencil.box
        if self._typical is None:
            self._typical = np.where(x != 0, abs(x), np.where(box.typical > 0, box.typical, 1.0))
        own, typical = abs(x), self._typical
        if self._last is None:
            return np.asarray(np.maximum(own, typical))
        natural = self._last.natural
        is_weak = natural > WEAK * np.maximum(own, typical)
        if is_weak.any():
            typical = np.where(is_weak, np.maximum(typical, box.typical), typical)
        typical = np.where(natural > 0, np.minimum(typical, HIDDEN * natural), typical)
        return np.asarray(np.maximum(own, typical))

    def _forward_steps(self, x: Array) -> Array:
        sizes = self._sizes_at(x)
        steps = RELATIVE_STEPS["2-point"] * sizes
        if self._last is None:
            return np.asarray(steps)
        return np.asarray(steps * np.sqrt(clip(self._last.natural / sizes, 1.0, WEAKEST)))

    def _central(self, x: Array, values: Array, sizes: Array) -> tuple[Array, DifferenceError]:
        stencil, own_sizes = self._stencil, self._sizes_at(x)
        # On a long way, the noise is taken to keep its share of the terms.
        is_near = self._last is None or largest((x - self._last.x) / own_sizes) <= NEAR
        measured = self._noise.at(x, values) if is_near or not self._noise_share else None

        steps = own_sizes * (RELATIVE_STEPS["3-point"] if self._steps is None else self._steps)
        shortest = 64 * np.spacing(abs(x)) if self._given is None else self._first(sizes)
        steps = np.maximum(steps, shortest)
        found = estimate(stencil, x, values, steps, stencil.free)
        for retakes in range(MAX_CENTRAL_RETAKES + 1):
            terms = self._remember(x, values, np.nan_to_num(found.slopes))
            noise, own_sizes = self._noise_of(terms, measured), self._sizes_at(x)
            judged = self._judged(found, noise, own_sizes)
            better = np.maximum(np.minimum(judged.factors * steps, LONGEST * own_sizes), shortest)
            again = stencil.free & ((better > OFF * steps) | (steps > OFF * better))
            if retakes == MAX_CENTRAL_RETAKES or not again.any():
                break
            steps = np.where(again, better, steps)
            found = found.where(again, estimate(stencil, x, values, steps, again), stencil)

        self._steps = steps / own_sizes
        self._keep_noise(noise, terms, judged.smooth_lengths)
        typical_error = float(np.median(judged.errors[stencil.free])) if stencil.free.any() else 0.0
        self.accuracy = min(max(ACCURACY["3-point"], typical_error), COARSEST)
        return found.slopes, DifferenceError(noise, found.gains, doubts=np.zeros(x.size))

    def _keep_noise(self, noise: Array, terms: Array, smooth_lengths: Array) -> None:
        self._noise.level = noise
        if self._noise.smooth_lengths is not None:  # a jump can only make one seem shorter
            smooth_lengths = np.maximum(smooth_lengths, self._noise.smooth_lengths)
        self._noise.smooth_lengths = smooth_lengths
        self._noise_share = max(EPSILON, norm(noise) / (norm(terms) or np.inf))
        if self._may_jump:
            self._noise.spacing = max(self._noise.spacing, JUMPY)

    def _noise_of(self, terms: Array, measured: Array | None) -> Array:
        """An integrator's jumps may miss one measurement, so earlier ones fade only slowly."""
        if measured is None:
            return self._noise_share * terms
        if norm(measured) >= FADING * self._noise_share * norm(terms):
            return np.asarray(np.maximum(measured, EPSILON * terms))
        return max(EPSILON, FADING * self._noise_share) * terms

    def _judged(self, found: Estimate, noise: Array, sizes: Array) -> _Judgement:
        stencil, steps = self._stencil, found.steps
        of_rows = np.broadcast_to(stencil.by_row(noise), found.slopes.shape)
        has_changed = (found.slopes != 0) | (found.bends != 0)
        by_noise = self._lengths(of_rows * has_changed) / steps
        slopes = self._lengths(found.slopes)
        bends = np.maximum(0.0, self._lengths(found.bends) - BEND_OF_NOISE * by_noise)
        # The third derivative is taken to be to the second as that is to the first.
        by_truncation = np.maximum(bends**2 / slopes, slopes * (steps / sizes) ** 2)
        factors = np.cbrt(by_noise / by_truncation)
        factors = np.where(np.isnan(factors), MOST_CHANGE, factors)  # nothing has changed
        factors = np.where(np.isfinite(slopes + bends), factors, 0.0)  # the model has failed
        return _Judgement(
            factors=clip(factors, 1 / MOST_CHANGE, MOST_CHANGE),
            errors=np.where(slopes > 0, by_noise / slopes, 0.0),
            smooth_lengths=np.nan_to_num(steps * slopes / (bends + BEND_OF_NOISE * by_noise)),
        )

    def _lengths(self, entries: Array) -> Array:
        return np.sqrt(self._stencil.column_sums(entries * entries))

    def _times(self, entries: Array, vector: Array, rows: int) -> Array:
        return self._stencil.product(entries, vector, rows)

    def measured_error(
        self, x: Array, values: Array, jacobian: Matrix, assumed: DifferenceError
    ) -> DifferenceError | None:
        """Of forward differences, from one call that moves every variable backward.

        What they do not predict of it is truncation, noise or a kink. None if the model fails.
        """
        box, steps = self._stencil.box, _steps_of(assumed)
        steps *= 0.7 + 0.2 * np.sin(np.arange(x.size))  # unequal, so that no errors cancel
        has_room = (x - steps >= box.lower) & (x + 2 * steps <= box.upper)
        inward = np.where(box.upper - x > x - box.lower, 3 * steps, -3 * steps)
        probe = clip(x + np.where(has_room, -steps, inward), box.lower, box.upper)
        (found,) = self._stencil.probe([probe])
        if found is None:
            return None
        missed = abs(found - values - times(jacobian, probe - x))
        return DifferenceError(np.maximum(assumed.noise, missed), assumed.gains, assumed.doubts)


def _steps_of(error: DifferenceError) -> Array:
    """Zero for a fixed variable."""
    steps = np.zeros(error.gains.size)
    return np.asarray(np.divide(1.0, error.gains, out=steps, where=error.gains > 0))
