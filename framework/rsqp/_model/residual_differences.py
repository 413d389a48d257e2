"""Forward differences of residuals, with steps that follow from the Jacobian itself."""

import numpy as np

from rsqp._base.arrays import EPSILON, Array, Matrix, clip, magnitudes, norm, times
from rsqp._model.central import DifferenceError
from rsqp._model.differences import RELATIVE_STEPS, Differences

MAX_RETAKES = 2  # an even number, so that a step that swings ends where it began
FAR_OFF = 100.0  # a factor in a step, beyond which its column is taken again
SPOILT = 1e-3  # a relative error in the Jacobian, with which the steps would crawl
HIDDEN = 100.0  # times the terms that R shows, for the constants in a residual that it does not
WEAK = 1e6  # a variable whose natural size is so many times its value may be zero by chance
WEAKEST = 1e4  # of a variable's size: it limits the step for a column of zeros


class ResidualDifferences(Differences):
    """Each step balances truncation against rounding (Gill, Murray and Wright, 1981, §8.6).

    The truncation error is taken to grow over the variable's own size. The rounding error fades
    over its natural size: the change that moves the residuals by as much as their terms.
    """

    _typical: Array | None = None  # from the first point
    _natural: Array | None = None  # from the last Jacobian

    def _forward(
        self, x: Array, values: Array, sizes: Array
    ) -> tuple[Array, DifferenceError | None] | None:
        if self._typical is not None:
            return self._at_balanced_steps(x, values, sizes)
        # One more call at the first point shows whether forward differences will do at all.
        self._typical = np.where(x != 0, abs(x), self._stencil.box.typical)
        found = self._at_balanced_steps(x, values, sizes)
        if found is not None and not self._is_spoilt(x, values, *found):
            return found
        self.sharpen()
        return None

    def _is_spoilt(self, x: Array, values: Array, slopes: Array, assumed: DifferenceError) -> bool:
        jacobian = self._stencil.matrix(slopes, values.size)
        measured = self.measured_error(x, values, jacobian, assumed)
        if measured is None or self._given is not None:
            return False
        changes = times(magnitudes(jacobian), _steps_of(assumed))
        return norm(measured.noise) > SPOILT * norm(changes)

    def _at_balanced_steps(
        self, x: Array, values: Array, sizes: Array
    ) -> tuple[Array, DifferenceError] | None:
        stencil = self._stencil
        steps = self._balanced_steps(x) if self._given is None else self._first(sizes)
        slopes = self._forward_slopes(x, values, steps, stencil.free)[0]
        for retakes in range(MAX_RETAKES + 1):
            if np.isnan(slopes).any():
                return None
            terms, self._natural = self._terms_and_natural_sizes(x, values, abs(slopes))
            better = self._balanced_steps(x) if self._given is None else steps
            again = (better > FAR_OFF * steps) | (steps > FAR_OFF * better)
            if retakes == MAX_RETAKES or not again.any():
                break
            steps = np.where(again, better, steps)
            new = self._forward_slopes(x, values, steps, again & stencil.free)[0]
            slopes = np.where(stencil.by_column(again), new, slopes)
        gains = np.where(stencil.free, 1 / steps, 0.0)
        return slopes, DifferenceError(EPSILON * terms, gains, doubts=np.zeros(x.size))

    def _terms_and_natural_sizes(
        self, x: Array, values: Array, entries: Array
    ) -> tuple[Array, Array]:
        """`entries` are the magnitudes of the slopes."""
        stencil = self._stencil
        terms = abs(values) + stencil.row_sums(entries * stencil.by_column(abs(x)), values.size)
        squares = stencil.column_sums(entries * entries)
        natural = stencil.column_sums(entries * stencil.by_row(terms)) / squares
        return terms, np.where(squares > 0, natural, np.inf)

    def _balanced_steps(self, x: Array) -> Array:
        assert self._typical is not None
        own, natural = abs(x), self._natural
        if natural is None:
            return np.asarray(RELATIVE_STEPS["2-point"] * self._typical)
        typical = self._typical
        is_weak = natural > WEAK * np.maximum(own, typical)
        if is_weak.any():
            typical = np.where(is_weak, np.maximum(typical, self._stencil.box.typical), typical)
        natural = np.where(natural > 0, natural, typical)
        sizes = np.maximum(own, np.minimum(typical, HIDDEN * natural))
        weakness = clip(natural / sizes, 1.0, WEAKEST)
        steps = RELATIVE_STEPS["2-point"] * sizes * np.sqrt(weakness)
        return np.where(self._stencil.free, steps, 1.0)

    def measured_error(
        self, x: Array, values: Array, jacobian: Matrix, assumed: DifferenceError
    ) -> DifferenceError | None:
        """From one call that moves every variable backward. None if the model fails there.

        What the Jacobian does not predict of it is truncation, noise or a kink.
        """
        box, steps = self._stencil.box, _steps_of(assumed)
        steps *= np.random.default_rng(0).uniform(0.5, 0.9, x.size)  # so that no errors cancel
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
