"""The residuals of a least-squares problem at one point, in the user's units."""

import math

import attrs
import numpy as np

from rsqp._base.arrays import (
    EPSILON,
    Array,
    Matrix,
    largest,
    lazy,
    magnitudes,
    norm,
    times,
    transposed_times,
    with_entries,
)
from rsqp._base.errors import EvaluationError
from rsqp._model.central import DifferenceError
from rsqp._model.losses import rooted
from rsqp._model.residuals import Residuals, with_loss

# A residual counts as at least this share of its terms. Times the usual tolerance of 1e-6, that
# is their rounding, so a fit with no error at its solution is solved to full precision.
LEAST_RESIDUAL = 2e-9
# The same for the distance from a bound, which an interior-point method closes to half the digits.
LEAST_GAP = 1e-5


class Fit:
    """f = ½‖residuals‖², where the loss is part of the residuals."""

    def __init__(self, objective: Residuals, given: Array) -> None:
        self.given = given  # as the user's function returned them
        self.residuals, self.slopes = rooted(given, objective.loss, objective.loss_scale)
        self.residuals.flags.writeable = False
        self.objective = 0.5 * float(self.residuals.dot(self.residuals))
        if not math.isfinite(self.objective):
            raise EvaluationError("the sum of the squared residuals is not finite")


@attrs.frozen(eq=False, slots=False)
class Linearisation:
    """A fit with its Jacobian R, and the sizes that follow. None of them depends on a unit."""

    fit: Fit
    given_jacobian: Matrix
    x: Array
    start: Array

    @lazy
    def jacobian(self) -> Matrix:
        return with_loss(self.given_jacobian, self.fit.slopes)

    @lazy
    def terms(self) -> Array:
        """The size of what cancels in each residual: |r| + Σⱼ |Rᵢⱼ xⱼ|."""
        sizes, rounding_of_start = abs(self.x), EPSILON * abs(self.start)
        if (sizes <= rounding_of_start).all():  # a solution at 0 has no size of its own
            sizes = rounding_of_start
        return np.asarray(abs(self.fit.residuals) + times(magnitudes(self.jacobian), sizes))

    @lazy
    def rounding(self) -> float:
        """Of f."""
        return 4 * EPSILON * float(abs(self.fit.residuals).dot(self.terms))

    @lazy
    def objective_size(self) -> float:
        """f, unless the residuals all but vanish."""
        return self.fit.objective + 0.5 * (LEAST_RESIDUAL * norm(self.terms)) ** 2

    @lazy
    def gap_size(self) -> float:
        """What a multiplier times the distance from its bound is measured against."""
        return self.fit.objective + (LEAST_GAP * norm(self.terms)) ** 2

    @lazy
    def slope_sizes(self) -> Array:
        """Σᵢ |Rᵢⱼ rᵢ|: what cancels in each entry of the gradient."""
        least = LEAST_RESIDUAL * largest(self.terms)
        return transposed_times(magnitudes(self.jacobian), abs(self.fit.residuals) + least)

    def slope_errors(self, error: DifferenceError) -> tuple[Array, Array]:
        """Of the gradient, if R is by differences: each standard error, and what is in doubt."""
        fit = self.fit
        noise = error.noise if fit.slopes is None else error.noise * fit.slopes
        variances = (noise * fit.residuals) ** 2
        entries = self.jacobian if isinstance(self.jacobian, np.ndarray) else self.jacobian.data
        # A row that no probe has changed adds no error, unless none has changed.
        of_columns = transposed_times(self._like_jacobian(1.0 * (entries != 0)), variances)
        of_columns[of_columns == 0] = variances.max()
        of_values = transposed_times(self._like_jacobian(entries**2), noise**2)
        errors = np.sqrt(of_columns * error.gains**2 + of_values)
        return errors, error.doubts * norm(fit.residuals)

    def _like_jacobian(self, entries: Array) -> Matrix:
        is_dense = isinstance(self.jacobian, np.ndarray)
        return entries if is_dense else with_entries(self.jacobian, entries)
