"""What Gauss and Newton's model of a fit says of a point. It is the same in any units.

The engine builds it from the problem's own Jacobian, whichever Hessian the run has used.
"""

import math
from typing import Protocol

import numpy as np

from rsqp._base.arrays import EPSILON, Array, largest
from rsqp._base.errors import or_breakdown
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.state import State
from rsqp._engine.tangents import FullTangents
from rsqp._numerics.least_squares import normal_matrix, triangular_factor
from rsqp._strategy.basis import WholeSpace
from rsqp._strategy.hessian import WholeHessian, can_carry
from rsqp._strategy.values import Iterate

FEW_VARIABLES = 300  # a QR is then cheap, even if the step has no basis
SINGULAR = 10 * EPSILON  # a singular value, where the columns have a length of 1


class GaussNewtonModel(Protocol):
    step: Array  # to the model's minimum along the active constraints

    def hidden_fall(self, errors: Array) -> float:
        """The fall in f that errors of these sizes in the gradient could hide."""


def gauss_newton_model(state: State, lagrangian: Lagrangian) -> GaussNewtonModel:
    iterate, point = state.iterate, state.point
    if iterate.has_basis and (can_carry(iterate.basis) or point.model.is_simulator):
        return _ByQR(iterate, lagrangian)
    if not point.equalities.size and point.x.size <= FEW_VARIABLES:
        whole = Iterate(point, WholeSpace(point.x.size), iterate.active, iterate.number)
        return _ByQR(whole, lagrangian)
    return _ByNormalEquations(state, lagrangian)


class _ByQR:
    def __init__(self, iterate: Iterate, lagrangian: Lagrangian) -> None:
        point, rows = iterate.point, lagrangian.held.rows
        tangents = None  # stands for I
        if point.equalities.size or rows.size:
            tangents = _tangents(iterate, rows)
        factor = triangular_factor(point.residual_jacobian, tangents)
        self._is_singular = False
        self._root = np.zeros((point.x.size, 0))  # its product with its transpose inverts RᵀR
        if factor.size:
            lengths = np.sqrt(np.add.reduce(factor * factor))
            lengths[lengths == 0] = 1.0
            _, values, vectors = or_breakdown(np.linalg.svd, factor / lengths)
            is_kept = values > SINGULAR
            self._is_singular = not is_kept.all()
            root = vectors[is_kept].T / values[is_kept] / lengths[:, None]
            self._root = root if tangents is None else tangents @ root
        self.step = -self._root.dot(lagrangian.gradient.dot(self._root))

    def hidden_fall(self, errors: Array) -> float:
        if self._is_singular:
            return math.inf
        return 0.5 * float(np.add.reduce((errors[:, None] * self._root) ** 2, axis=None))


def _tangents(iterate: Iterate, rows: Array) -> Array:
    """Columns that span the moves which keep the equalities and these rows."""
    size = iterate.point.x.size
    if not iterate.point.equalities.size and rows[-1] < size:  # they are not mixed, then
        return np.delete(np.eye(size), rows, axis=1)
    frame, held = iterate.frame(rows)
    return np.asarray(iterate.basis.matrix() @ frame[held:].T)


class _ByNormalEquations:
    def __init__(self, state: State, lagrangian: Lagrangian) -> None:
        self._point = state.point
        matrix, low_rank = normal_matrix(state.point.residual_jacobian)
        hessian = WholeHessian("gauss-newton", matrix, low_rank=low_rank)
        self._tangents = FullTangents(state, lagrangian, lagrangian.held.rows, hessian)
        self.step = self._tangents.descent(lagrangian.gradient)

    def hidden_fall(self, errors: Array) -> float:
        if self._tangents.is_shifted:
            return math.inf
        # Squaring R costs half of the digits, as if the gradient had lost them.
        errors = np.maximum(errors, EPSILON**0.5 * self._point.slope_sizes)
        samples = errors * np.random.default_rng(0).standard_normal((2, errors.size))
        falls = [0.5 * sample.dot(self._tangents.descent(sample)) for sample in samples]
        return largest(np.array(falls))
