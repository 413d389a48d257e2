"""How the user's variables and rows map onto the scaled ones."""

import math

import attrs
import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, dense, scaled_matrix, with_entries
from rsqp._base.patterns import rows_of, same_pattern, selected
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


def is_kept_sparse(jacobian: Matrix) -> bool:
    return not isinstance(jacobian, np.ndarray) and math.prod(jacobian.shape) > DENSE_ENTRIES


class _Selection:
    """Some rows and columns of a sparse matrix. Their places are found once for each pattern."""

    def __init__(self, source: Matrix, rows: Array, columns: Array, split: int) -> None:
        self.source, (whole, places) = source, selected(source, rows, columns)
        self.places = None if np.array_equal(places, np.arange(source.data.size)) else places
        starts, self.cut = whole.indptr, whole.indptr[split]
        self.patterns = (
            whole,
            compressed(starts[: split + 1], whole.indices[: self.cut], columns.size),
            compressed(starts[split:] - self.cut, whole.indices[self.cut :], columns.size),
        )


class Split:
    """The variables that are free, and the rows: the equalities, and then the inequalities."""

    def __init__(self, functions: Functions) -> None:
        low, high = functions.constraint_limits
        self._kinds = _kinds(functions)
        self.free = (functions.presolved.lower < functions.presolved.upper).nonzero()[0]
        self.equal, self.unequal = (low == high).nonzero()[0], (low < high).nonzero()[0]
        if functions.presolved.dropped.size:
            is_kept = np.ones(low.size, dtype=bool)
            is_kept[functions.presolved.dropped] = False
            self.equal = self.equal[is_kept[self.equal]]
            self.unequal = self.unequal[is_kept[self.unequal]]
        self.rows = np.concatenate([self.equal, self.unequal])
        self._known: dict[str, _Selection] = {}

    def fits(self, functions: Functions) -> bool:
        return self._kinds == _kinds(functions)

    def selection(self, name: str, matrix: Matrix) -> _Selection:
        known = self._known.get(name)
        if known is None or not same_pattern(known.source, matrix):
            rows, split = (self.free, 0) if name == "hessian" else (self.rows, self.equal.size)
            known = self._known[name] = _Selection(matrix, rows, self.free, split)
        return known


def _kinds(functions: Functions) -> bytes:
    """Which limits are finite, which pairs are equal, and which rows are dropped."""
    (low, high), presolved = functions.constraint_limits, functions.presolved
    lower, upper = np.concatenate([presolved.lower, low]), np.concatenate([presolved.upper, high])
    kinds = np.concatenate([np.isinf(lower), np.isinf(upper), lower == upper])
    return bytes(kinds.tobytes() + presolved.dropped.tobytes())


class Units:
    def __init__(self, split: Split, scales: Scales) -> None:
        self.objective = 2.0 ** round(math.log2(scales.objective))
        self.variables = np.exp2(np.rint(np.log2(scales.variables)))
        self.constraints = np.exp2(np.rint(np.log2(scales.constraints)))
        self.split, self.free, self.rows = split, split.free, split.rows
        self.equal, self.unequal = split.equal, split.unequal
        self.sizes, self.row_sizes = self.variables[self.free], self.constraints[self.rows]
        self.keeps_variables = np.count_nonzero(self.sizes == 1) == self.variables.size
        self.keeps_rows = np.count_nonzero(self.row_sizes == 1) == self.constraints.size
        self._factors: dict[str, tuple[_Selection, Array]] = {}

    def own_weights(self, multipliers: Array, active: ActiveSet) -> Array:
        """Multipliers for the user's own constraints, in the user's units."""
        weights, size = np.zeros(self.constraints.size), self.free.size
        weights[self.equal] = multipliers
        if self.unequal.size:
            first = active.rows.searchsorted(size)
            weights[self.unequal[active.rows[first:] - size]] = active.multipliers[first:]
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
        if self.keeps_variables and self.objective == 1:
            return hessian
        own, entries = self._entries("hessian", hessian, self.sizes / self.objective)
        return with_entries(own.patterns[0], entries)

    def scaled_residual_jacobian(self, jacobian: Matrix) -> Matrix:
        if not is_kept_sparse(jacobian):
            jacobian = dense(jacobian)
        if self.free.size < self.variables.size:
            jacobian = jacobian[:, self.free]
        return scaled_matrix(jacobian, None, self.sizes / math.sqrt(self.objective))

    def scaled_jacobians(self, jacobian: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Of all rows, of the equalities, and of the inequalities. They share their entries."""
        count, size = self.equal.size, self.free.size
        if type(jacobian) is np.ndarray or not is_kept_sparse(jacobian):
            whole = (jacobian if type(jacobian) is np.ndarray else dense(jacobian))[self.rows]
            if not self.keeps_variables:
                whole = whole[:, self.free] * self.sizes
            if not self.keeps_rows:
                whole /= self.row_sizes[:, None]
            return whole, whole[:count], whole[count:]
        own, entries = self._entries("jacobian", jacobian, 1 / self.row_sizes)
        whole = with_entries(own.patterns[0], entries)
        if count in (0, self.rows.size):
            return (
                (whole, whole, np.zeros((0, size)))
                if count
                else (whole, np.zeros((0, size)), whole)
            )
        equal, unequal = entries[: own.cut], entries[own.cut :]
        return whole, with_entries(own.patterns[1], equal), with_entries(own.patterns[2], unequal)

    def _entries(self, name: str, matrix: Matrix, by_row: Array) -> tuple[_Selection, Array]:
        own, known = self.split.selection(name, matrix), self._factors.get(name)
        entries = matrix.data if own.places is None else matrix.data.take(own.places)
        if name == "jacobian" and self.keeps_variables and self.keeps_rows:
            return own, entries
        if known is None or known[0] is not own:
            whole = own.patterns[0]
            known = self._factors[name] = own, by_row[rows_of(whole)] * self.sizes[whole.indices]
        return own, entries * known[1]
