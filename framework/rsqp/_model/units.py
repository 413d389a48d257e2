"""How the user's variables and rows map onto the scaled ones."""

import math

import attrs
import numpy as np

from rsqp._base.arrays import Array, Matrix, dense, scaled_matrix
from rsqp._base.patterns import Rearrangement
from rsqp._model.functions import Functions
from rsqp._model.view import ActiveSet

DENSE_ENTRIES = 10_000  # below this, sparse storage only costs time


@attrs.frozen(eq=False)
class Scales:
    """The typical size of each quantity. Strategies see the quantity divided by it.

    The solver rounds them to powers of two, so that scaling and unscaling round nothing.
    """

    objective: float  # of f
    variables: Array  # of each of the user's variables, the fixed ones too
    constraints: Array  # of each of the user's constraints


def _power_of_two(sizes: Array) -> Array:
    rounded: Array = np.exp2(np.rint(np.log2(sizes)))
    return rounded


def is_kept_sparse(jacobian: Matrix) -> bool:
    return not isinstance(jacobian, np.ndarray) and math.prod(jacobian.shape) > DENSE_ENTRIES


class Units:
    def __init__(self, functions: Functions, scales: Scales) -> None:
        self.objective = 2.0 ** round(math.log2(scales.objective))
        self.variables = _power_of_two(scales.variables)
        self.constraints = _power_of_two(scales.constraints)
        low, high = functions.constraint_limits
        self.free = (functions.lower < functions.upper).nonzero()[0]
        self.equal, self.unequal = (low == high).nonzero()[0], (low < high).nonzero()[0]
        self.offsets = np.where(low == high, low, 0.0)
        self.sizes = self.variables[self.free]
        self.keeps_variables = self.free.size == self.variables.size and (self.sizes == 1).all()
        self.keeps_rows = (self.constraints == 1).all()
        self._equal_part, self._unequal_part = (
            _part(self.equal, self.free),
            _part(self.unequal, self.free),
        )
        self._free_part = _part(self.free, self.free)

    def own_weights(self, multipliers: Array, active: ActiveSet) -> Array:
        """Multipliers for the user's own constraints, in the user's units."""
        weights, size = np.zeros(self.offsets.size), self.free.size
        weights[self.equal] = multipliers
        general = active.rows >= size
        weights[self.unequal[active.rows[general] - size]] = active.multipliers[general]
        weights *= self.objective / self.constraints
        return weights

    def own_moves(self, scaled: Array) -> Array:
        """A change in x, or one in each column, in the user's variables."""
        if self.keeps_variables:
            return scaled
        own = np.zeros((self.variables.size, *scaled.shape[1:]))
        own[self.free] = (scaled.T * self.sizes).T
        return own

    def scaled_gradient(self, gradient: Array) -> Array:
        if not self.keeps_variables:
            gradient = (gradient[self.free].T * self.sizes).T
        return gradient if self.objective == 1 else gradient / self.objective

    def scaled_hessian(self, hessian: Matrix) -> Matrix:
        if self.free.size < self.variables.size:
            hessian = self._free_part(hessian)
        if self.keeps_variables and self.objective == 1:
            return hessian
        return scaled_matrix(hessian, self.sizes / self.objective, self.sizes)

    def equality_rows(self, jacobian: Matrix) -> Matrix:
        return self._scaled_rows(jacobian, self.equal, self._equal_part)

    def inequality_rows(self, jacobian: Matrix) -> Matrix:
        return self._scaled_rows(jacobian, self.unequal, self._unequal_part)

    def _scaled_rows(self, jacobian: Matrix, rows: Array, part: Rearrangement) -> Matrix:
        if not rows.size:
            return np.zeros((0, self.free.size))
        if not is_kept_sparse(jacobian):
            jacobian = dense(jacobian)
            jacobian = jacobian.take(rows, 0) if rows.size < len(jacobian) else jacobian
            jacobian = jacobian[:, self.free] if self.free.size < jacobian.shape[1] else jacobian
        elif jacobian.shape != (rows.size, self.free.size):
            jacobian = part(jacobian)
        if self.keeps_variables and self.keeps_rows:
            return jacobian
        return scaled_matrix(jacobian, 1 / self.constraints[rows], self.sizes)


def _part(rows: Array, columns: Array) -> Rearrangement:
    return Rearrangement(
        lambda whole: whole[rows] if columns.size == whole.shape[1] else whole[rows][:, columns]
    )
