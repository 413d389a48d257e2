"""Central differences whose step suits each variable and the function's noise.

As with Gill, Murray, Saunders and Wright (1983), a step is made shorter until truncation no
longer shows, and longer until noise no longer does. Two estimates that agree tell both.
"""

import attrs
import numpy as np

from rsqp._base.arrays import EPSILON, Array, clip, largest
from rsqp._model.stencil import Stencil

RATIO = 4  # between the steps of two estimates
WANTED = 1e-6  # accuracy, relative to the row's steepest slope
SIGMAS = 4.0  # of noise, that two estimates may differ by
LONGEST = 2.0**-2  # step, relative to the variable's size
MAX_RUNGS = 30


@attrs.frozen(eq=False)
class DifferenceError:
    """How far a Jacobian by differences may be off."""

    noise: Array  # of each row's value
    gains: Array  # for each column, the error in a slope for a unit of noise
    doubts: Array  # for each column, the error that no step got rid of: mostly zero

    def of(self, weights: Array) -> Array:
        """The standard error in each entry of Jᵀ weights."""
        return np.asarray(abs(weights).dot(self.noise) * self.gains)


@attrs.frozen(eq=False)
class Estimate:
    slopes: Array  # the entries; NaN where the model fails on both sides
    one_sided: Array  # for each entry, the slope towards the first of the two points
    changes: Array  # for each entry, the mean size of the two
    bends: Array  # for each entry, the gap between its two one-sided slopes
    steps: Array  # this and the next are one a column
    gains: Array

    def where(self, chosen: Array, other: "Estimate", stencil: Stencil) -> "Estimate":
        """With the other one's columns where `chosen` is true."""
        entries = stencil.by_column(chosen)
        return Estimate(
            slopes=np.where(entries, other.slopes, self.slopes),
            one_sided=np.where(entries, other.one_sided, self.one_sided),
            changes=np.where(entries, other.changes, self.changes),
            bends=np.where(entries, other.bends, self.bends),
            steps=np.where(chosen, other.steps, self.steps),
            gains=np.where(chosen, other.gains, self.gains),
        )


def estimate(stencil: Stencil, x: Array, values: Array, steps: Array, chosen: Array) -> Estimate:
    """The slope at x of the parabola through three points, or of the line through two."""
    (first, a), (second, b) = (
        stencil.changes(x, values, offsets, chosen) for offsets in stencil.box.offsets(x, steps, 2)
    )
    gains = np.sqrt((b / a) ** 2 + (a / b) ** 2 + (b / a - a / b) ** 2) / abs(b - a)
    a, b = stencil.by_column(a), stencil.by_column(b)
    one, other = first / a, second / b
    slopes = (b * one - a * other) / (b - a)
    slopes = np.where(np.isnan(slopes), np.fmax(one, other), slopes)
    slopes = np.where(stencil.by_column(stencil.free), slopes, 0.0)
    bends = np.nan_to_num(abs(one - other), nan=np.inf)
    gains = np.where(np.isfinite(gains), gains, stencil.free / steps)
    changes = (np.fmax(abs(first), abs(second)) + np.fmin(abs(first), abs(second))) / 2
    return Estimate(slopes, one, changes, bends, steps, gains)


def _extrapolated(fine: Estimate, coarse: Estimate) -> Estimate:
    """Richardson's: without the leading term of the truncation error."""
    gap = np.nan_to_num(fine.slopes - coarse.slopes)
    return attrs.evolve(fine, slopes=fine.slopes + gap / (RATIO**2 - 1))


class Ladder:
    """The search for the steps at one point. `floors` are the slopes that count as steep."""

    def __init__(
        self, stencil: Stencil, x: Array, values: Array, noise: Array, floors: Array
    ) -> None:
        self._stencil, self._x, self._values = stencil, x, values
        self._noise, self._floors, self._sizes = noise, floors, stencil.box.sizes(x)

    def climb(self, fine: Estimate, shortest: Array | None) -> tuple[Estimate, DifferenceError]:
        """From a first estimate. `shortest` is the user's limit on the steps."""
        stencil, free, steps = self._stencil, self._stencil.free, fine.steps
        fine = self._with_rounding(fine)
        doubtful = free & (self._is_noisy(fine) | self._is_bent(fine))
        slopes, doubts = fine.slopes, np.zeros(steps.size)
        if doubtful.any():
            box = stencil.box
            room = np.maximum(box.upper - self._x, self._x - box.lower) / 2
            fine = self._replaced(
                fine, np.minimum(steps, room / RATIO), doubtful & (RATIO * steps > room)
            )
            coarse = self._at(RATIO * fine.steps, doubtful)
            agreed = doubtful & ~self._differ(fine, coarse)
            fine, coarse = self._up(fine, coarse, agreed, np.minimum(room, LONGEST * self._sizes))
            fine, coarse, apart = self._down(fine, coarse, doubtful & ~agreed, shortest)
            slopes = np.where(
                stencil.by_column(doubtful & ~apart),
                _extrapolated(fine, coarse).slopes,
                fine.slopes,
            )
            if shortest is None:
                doubts = np.where(apart, self._gaps(fine, coarse), 0.0)
            doubts = np.maximum(doubts, self._drowned(fine, coarse, doubtful))
        return attrs.evolve(fine, slopes=slopes), DifferenceError(self._noise, fine.gains, doubts)

    def _up(
        self, fine: Estimate, coarse: Estimate, chosen: Array, longest: Array
    ) -> tuple[Estimate, Estimate]:
        while True:
            is_worthwhile = self._is_noisy(fine) & (coarse.gains < fine.gains)
            chosen = chosen & is_worthwhile & (RATIO * coarse.steps <= longest)
            if not chosen.any():
                return fine, coarse
            wider = self._at(RATIO * coarse.steps, chosen)
            chosen = chosen & ~self._differ(coarse, wider)
            fine, coarse = self._mixed(fine, coarse, chosen), self._mixed(coarse, wider, chosen)

    def _down(
        self, fine: Estimate, coarse: Estimate, apart: Array, shortest: Array | None
    ) -> tuple[Estimate, Estimate, Array]:
        """With the columns whose estimates never agreed. Those keep the pair that came nearest."""
        least = 64 * np.spacing(abs(self._x)) if shortest is None else shortest
        last, before, nearest = fine, coarse, self._gaps(fine, coarse)
        for _ in range(MAX_RUNGS):
            if not (chosen := apart & (last.steps >= RATIO * least)).any():
                break
            finer = self._mixed(last, self._at(last.steps / RATIO, chosen), chosen)
            # If two extrapolations agree, the one with the longer steps has less noise.
            is_done = chosen & ~self._differ(
                _extrapolated(finer, last), _extrapolated(last, before)
            )
            fine, coarse = self._mixed(fine, last, is_done), self._mixed(coarse, before, is_done)
            apart = apart & ~is_done & (~chosen | self._differ(finer, last))
            better = chosen & ~is_done & (~apart | ((gaps := self._gaps(finer, last)) < nearest))
            fine, coarse = self._mixed(fine, finer, better), self._mixed(coarse, last, better)
            last, before, nearest = finer, last, np.where(better, gaps, nearest)
        return fine, coarse, apart

    def _at(self, steps: Array, chosen: Array) -> Estimate:
        return self._with_rounding(estimate(self._stencil, self._x, self._values, steps, chosen))

    def _with_rounding(self, found: Estimate) -> Estimate:
        """Far up a steep wall, the rounding of the values exceeds the noise at x."""
        noise = largest(self._noise)
        if not noise:
            return found
        rounding = 0.5 * EPSILON * self._stencil.column_maxima(np.nan_to_num(found.changes))
        return attrs.evolve(found, gains=found.gains * np.maximum(1.0, rounding / noise))

    def _replaced(self, old: Estimate, steps: Array, chosen: Array) -> Estimate:
        return self._mixed(old, self._at(steps, chosen), chosen) if chosen.any() else old

    def _mixed(self, old: Estimate, new: Estimate, chosen: Array) -> Estimate:
        return old.where(chosen, new, self._stencil)

    def _wanted(self, found: Estimate) -> Array:
        """The error that each entry may have, both in the user's units and in relative ones."""
        stencil, rows = self._stencil, self._values.size
        slopes, sizes = np.nan_to_num(abs(found.slopes)), stencil.by_column(self._sizes)
        own, relative = (
            stencil.by_row(np.maximum(self._floors, stencil.row_maxima(entries, rows)))
            for entries in (slopes, slopes * sizes)
        )
        return np.asarray(WANTED * np.minimum(own, relative / sizes))

    def _errors(self, found: Estimate) -> Array:
        return np.asarray(self._stencil.by_row(self._noise) * self._stencil.by_column(found.gains))

    def _is_noisy(self, found: Estimate) -> Array:
        return self._stencil.column_maxima(self._errors(found) > self._wanted(found))

    def _is_bent(self, found: Estimate) -> Array:
        """Curvature may change over the distance to zero or to a bound, or over 1000 steps."""
        box, x = self._stencil.box, self._x
        room = np.minimum(abs(x), np.minimum(x - box.lower, box.upper - x))
        shares = self._stencil.by_column(clip(found.steps / room, 1e-3, 1.0))
        return self._stencil.column_maxima(found.bends * shares > 10 * self._wanted(found))

    def _differ(self, fine: Estimate, coarse: Estimate) -> Array:
        allowed = RATIO**2 * self._wanted(fine) + SIGMAS * self._errors(fine)
        return self._stencil.column_maxima(~(abs(fine.slopes - coarse.slopes) <= allowed))

    def _gaps(self, fine: Estimate, coarse: Estimate) -> Array:
        return self._stencil.column_maxima(
            np.nan_to_num(abs(fine.slopes - coarse.slopes), nan=np.inf)
        )

    def _drowned(self, found: Estimate, wider: Estimate, chosen: Array) -> Array:
        """The errors of the columns in which even the best step shows nothing but noise."""
        stencil, errors = self._stencil, self._errors(found)
        # An outlier at x shows at both steps alike, but a true change grows with the step.
        growth = wider.changes - found.changes
        is_faint = (wider.changes > 0) & (growth < 2 * SIGMAS * stencil.by_row(self._noise))
        is_lost = is_faint & (errors > 10 * self._wanted(found)) & stencil.by_column(chosen)
        return stencil.column_maxima(np.where(is_lost, errors, 0.0))
