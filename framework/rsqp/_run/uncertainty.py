"""The covariance of a solution: of a fit's parameters, or of a maximum-likelihood estimate."""

import math

import attrs
import numpy as np

from rsqp._base.arrays import DENSE_LIMIT, EPSILON, Array, Matrix
from rsqp._base.errors import InputError
from rsqp._engine.state import State
from rsqp._model.evaluator import Evaluator
from rsqp._model.losses import loss_terms
from rsqp._model.residuals import Residuals
from rsqp._numerics.least_squares import triangular_factor
from rsqp._run.free_directions import FreeDirections
from rsqp._run.second_order import SecondOrder, Spectrum

WANTED = "standard errors"
MAX_FREEDOM = 2000
WELL_CONDITIONED = 1e-3  # a singular value, above which forward differences give four digits
UNRESOLVED = 100.0  # times the accuracy of R: a smaller singular value counts as zero
PART = 1e-3  # of an undetermined direction: a variable with less is taken not to move


@attrs.frozen(eq=False)
class Uncertainty:
    """The covariance is variance · root · rootᵀ, but for the undetermined variables."""

    root: Array
    variance: float  # of one residual, or 1 for a likelihood
    is_undetermined: Array
    names: tuple[str, ...]  # of the undetermined variables

    def standard_errors(self) -> Array:
        errors = np.sqrt(self._times_variance(np.einsum("ij,ij->i", self.root, self.root)))
        return np.where(self.is_undetermined, np.inf, errors)

    def covariance(self) -> Array:
        size = len(self.root)
        if size**2 > DENSE_LIMIT // 4:
            raise InputError(
                f"The covariance of {size:,} variables is too large. Use standard_errors, "
                "or rsqp.sensitivity.Sensitivity for that of a few."
            )
        matrix = self._times_variance(self.root @ self.root.T)
        matrix[self.is_undetermined] = np.inf
        matrix[:, self.is_undetermined] = np.inf
        return matrix

    def _times_variance(self, values: Array) -> Array:
        if self.variance == math.inf:
            return np.where(values == 0, 0.0, np.inf)
        return self.variance * values


def uncertainty_of(state: State) -> Uncertainty:
    evaluator = state.point.model.evaluator
    if evaluator.residuals is None and state.point.model.is_simulator:
        raise InputError(f"A simulator gives {WANTED} only for a fit: use rsqp.Residuals")
    free = FreeDirections(state, WANTED, MAX_FREEDOM)
    variance = 1.0
    if evaluator.residuals is None:
        spectrum = SecondOrder(state, free).spectrum
        if (spectrum.is_resolved & (spectrum.values < 0)).any():
            raise InputError(f"This point is a saddle, so it has no {WANTED}")
    else:
        spectrum = _of_normal_matrix(state, free)
        assert state.point.sample.fit is not None
        rank = int(np.count_nonzero(spectrum.is_resolved))
        variance = _variance(evaluator.residuals, state.point.sample.fit.given, rank)

    lengths, values, vectors, is_resolved = spectrum
    root = free.matrix @ (vectors[:, is_resolved] / values[is_resolved] ** 0.5 / lengths[:, None])
    is_undetermined = _moved_by(vectors[:, ~is_resolved], free, lengths)
    names = tuple(evaluator.variable_name(j) for j in is_undetermined.nonzero()[0].tolist())
    return Uncertainty(root, variance, is_undetermined, names)


def _moved_by(vectors: Array, free: FreeDirections, lengths: Array) -> Array:
    """The variables that change along some eigenvectors, beyond what their errors would give."""
    directions = free.matrix / lengths
    moves = abs(directions @ vectors).max(axis=1, initial=0.0)
    sizes = abs(directions).max(axis=1, initial=0.0)
    is_fixed = np.ones(moves.size, dtype=bool)
    is_fixed[free.variables] = abs(free.scaled).max(axis=1, initial=0.0) < EPSILON**0.5
    return np.asarray((moves > PART * sizes) & ~is_fixed)


def _of_normal_matrix(state: State, free: FreeDirections) -> Spectrum:
    """Of (RD)ᵀ(RD) for the free directions D, by an SVD."""
    point, evaluator = state.point, state.point.model.evaluator
    assert point.linearisation is not None
    differences = evaluator.objective.differences
    accuracy = max(point.model.residual_accuracy, point.model.accuracy)
    spectrum = _by_svd(point.linearisation.given_jacobian, free.matrix, accuracy)
    if differences is None or differences.method != "2-point":
        return spectrum
    has_own_steps = evaluator.problem.difference_step is not None
    if spectrum.values.min(initial=1.0) > WELL_CONDITIONED**2 and not has_own_steps:
        return spectrum

    central = Evaluator(evaluator.problem, point.sample.x)
    central.sharpen()
    sample = central.at(central.start)
    sample.differentiate()
    assert sample.linearisation is not None and central.objective.differences is not None
    accuracy = max(central.objective.differences.accuracy, point.model.accuracy)
    return _by_svd(sample.linearisation.given_jacobian, free.matrix, accuracy)


def _by_svd(jacobian: Matrix, directions: Array, accuracy: float) -> Spectrum:
    factor = triangular_factor(jacobian, directions)
    # A column is measured against its terms, since only their errors are left if they cancel.
    terms = triangular_factor(abs(jacobian), abs(directions))
    lengths = np.sqrt((terms * terms).sum(axis=0))
    lengths[lengths == 0] = 1.0
    _, values, vectors = np.linalg.svd(factor / lengths)
    return Spectrum(lengths, values**2, vectors.T, is_resolved=values > UNRESOLVED * accuracy)


def _variance(objective: Residuals, residuals: Array, rank: int) -> float:
    """Huber's estimate (1981). For the linear loss it is Σr² / (m − rank)."""
    count = residuals.size
    z = (residuals / objective.loss_scale) ** 2
    _, slope, curvature = loss_terms(objective.loss, z)
    influence = slope * residuals  # ψ
    growth = slope + 2 * curvature * z  # ψ′
    if count <= rank or growth.mean() <= 0:
        return math.inf
    correction = 1 + rank / count * growth.var() / growth.mean() ** 2
    return float((correction / growth.mean()) ** 2 * influence.dot(influence) / (count - rank))
