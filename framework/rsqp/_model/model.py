"""The problem as strategies see it: scaled, with no fixed variable, its equalities apart."""

import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from rsqp._arrays import Array, Matrix, clip, largest, lazy, read_only, total
from rsqp._errors import EvaluationError, InputError
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.scaling import Scaling
from rsqp._problem import Factors

DENSE_ENTRIES = 10_000  # below this, sparse storage only costs time


@attrs.frozen(eq=False)
class ActiveSet:
    """Bounds and inequalities that bind, with their multipliers ν (positive at an upper limit).

    `rows` counts through the variables, and then on through the inequalities.
    """

    rows: Array = attrs.field(factory=lambda: np.zeros(0, dtype=int))
    multipliers: Array = attrs.field(factory=lambda: np.zeros(0))


class Model:
    """Minimise f(x) with equalities(x) = 0 and row_lower ≤ [x; inequalities(x)] ≤ row_upper."""

    def __init__(self, evaluator: Evaluator, scaling: Scaling) -> None:
        self._evaluator, self._scaling = evaluator, scaling
        low, high = evaluator.constraint_limits
        self._free = (evaluator.lower < evaluator.upper).nonzero()[0]
        self._equal = (low == high).nonzero()[0]
        self._unequal = (low < high).nonzero()[0]
        self._sizes = scaling.variables[self._free]
        self._own_variables = self._free.size == evaluator.start.size and (self._sizes == 1).all()
        self._own_rows = (scaling.constraints == 1).all()
        self._offsets = np.where(low == high, low, 0.0)
        self.size = self._free.size
        self.lower = read_only(evaluator.lower[self._free] / self._sizes)
        self.upper = read_only(evaluator.upper[self._free] / self._sizes)
        self._low = (low / scaling.constraints)[self._unequal]
        self._high = (high / scaling.constraints)[self._unequal]
        self.row_lower = read_only(np.concatenate([self.lower, self._low]))
        self.row_upper = read_only(np.concatenate([self.upper, self._high]))
        self._limited = (np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).nonzero()[0]
        self._is_bounded = self._limited.size > 0 and self._limited[0] < self.size
        self.basic_columns = self._checked_columns(evaluator.problem.basic_columns)
        self.is_simulator = evaluator.problem.factors is not None
        if self.is_simulator and self._unequal.size:
            raise InputError(
                "A problem with factors takes equalities and bounds only. "
                "Give the limited quantity a variable of its own, and bound that."
            )

    def _checked_columns(self, given: object) -> Array | None:
        if given is None:
            return None
        columns, count = np.asarray(given), self._equal.size
        if columns.shape != (count,) or columns.dtype.kind not in "iu":
            raise InputError(
                f"basic_columns: expected {count} integers, one an equality, "
                f"found shape {columns.shape} of {columns.dtype}"
            )
        if np.unique(columns).size < count or not np.isin(columns, self._free).all():
            raise InputError(
                "basic_columns must be distinct indices of variables that are not fixed"
            )
        return np.asarray(np.searchsorted(self._free, columns))

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the Jacobians: coarser if they come from differences."""
        return self._evaluator.accuracy

    def at(self, x: Array) -> "Point":
        """The point at x, moved into the bounds. Nothing is evaluated until it is read."""
        x = clip(x, self.lower, self.upper) if self._is_bounded else x.copy()
        own = x
        if not self._own_variables:
            own = self._evaluator.start.copy()
            own[self._free] = x * self._sizes
        return Point(self, read_only(x), self._evaluator.at(own))

    def lagrangian_gradient(
        self, multipliers: Array, active: ActiveSet
    ) -> Callable[["Point"], Array]:
        """∇L as a function of the point, with the multipliers held fixed. Bounds are left out."""
        weights = self._weights(multipliers, active)
        return lambda point: self._scaled_gradient(point._sample.lagrangian_gradient(weights))

    def _weights(self, multipliers: Array, active: ActiveSet) -> Array:
        """Multipliers for the user's own constraints, in the user's units."""
        weights = np.zeros(self._offsets.size)
        weights[self._equal] = multipliers
        general = active.rows >= self.size
        weights[self._unequal[active.rows[general] - self.size]] = active.multipliers[general]
        weights *= self._scaling.objective / self._scaling.constraints
        return weights

    def _scaled_gradient(self, gradient: Array) -> Array:
        if not self._own_variables:
            gradient = (gradient[self._free].T * self._sizes).T
        return gradient if self._scaling.objective == 1 else gradient / self._scaling.objective

    def _scaled_rows(self, jacobian: Matrix, rows: Array) -> Matrix:
        if not rows.size:
            return np.zeros((0, self.size))
        if not isinstance(jacobian, np.ndarray) and math.prod(jacobian.shape) <= DENSE_ENTRIES:
            jacobian = jacobian.toarray()
        if rows.size < jacobian.shape[0]:
            jacobian = (
                jacobian.take(rows, 0) if isinstance(jacobian, np.ndarray) else jacobian[rows]
            )
        if self.size < jacobian.shape[1]:
            jacobian = jacobian[:, self._free]
        if self._own_variables and self._own_rows:
            return jacobian
        sizes = self._scaling.constraints[rows]
        if isinstance(jacobian, np.ndarray):
            return jacobian * self._sizes / sizes[:, None]
        data = jacobian.data * self._sizes[jacobian.indices]
        data /= np.repeat(sizes, np.diff(jacobian.indptr))
        return sparse.csr_array((data, jacobian.indices, jacobian.indptr), shape=jacobian.shape)


class Point:
    """The model's values and derivatives at x, each computed once, when first read.

    Reading one raises `EvaluationError` where the model fails.
    """

    def __init__(self, model: Model, x: Array, sample: Sample) -> None:
        self.model = model
        self.x = x
        self._sample = sample

    @lazy
    def objective(self) -> float:
        return self._sample.objective / self.model._scaling.objective

    @lazy
    def _constraints(self) -> Array:
        model = self.model
        shifted: Array = self._sample.constraints - model._offsets
        return shifted if model._own_rows else shifted / model._scaling.constraints

    @lazy
    def equalities(self) -> Array:
        values, rows = self._constraints, self.model._equal
        return read_only(values if rows.size == values.size else values[rows])

    @lazy
    def inequalities(self) -> Array:
        return read_only(self._constraints[self.model._unequal])

    @lazy
    def excess(self) -> Array:
        """By how much each inequality lies above (positive) or below (negative) its limits."""
        values = self.inequalities
        return read_only(values - clip(values, self.model._low, self.model._high))

    @lazy
    def violation(self) -> float:
        """The ℓ₁ norm of all violations."""
        return total(self.equalities) + total(self.excess)

    @lazy
    def gradient(self) -> Array:
        return read_only(self.model._scaled_gradient(self._sample.gradient))

    @lazy
    def jacobian(self) -> Matrix:
        """Of the equalities: dense, or a CSR array. A simulator has `factors` instead."""
        return self.model._scaled_rows(self._sample.jacobian, self.model._equal)

    @lazy
    def inequality_jacobian(self) -> Matrix:
        rows = self.model._unequal
        return self.model._scaled_rows(self._sample.jacobian if rows.size else None, rows)

    @lazy
    def factors(self) -> Factors:
        """A simulator's C⁻¹ and C⁻¹N, in the scaled units."""
        model, own = self.model, self._sample.factors
        assert model.basic_columns is not None
        basic = model._free[model.basic_columns]
        others = np.setdiff1d(np.arange(self._sample.x.size), basic)
        free = np.isin(others, model._free)
        sizes, rows = model._scaling.variables, model._scaling.constraints
        sensitivity = own.sensitivity[:, free] * sizes[others[free]] / sizes[basic, None]
        return Factors(lambda values: own.solve(values * rows) / sizes[basic], sensitivity)

    @lazy
    def is_defined(self) -> bool:
        """Whether the objective and the constraints can be evaluated here."""
        try:
            return bool(self.violation < np.inf and abs(self.objective) < np.inf)
        except EvaluationError:
            return False

    def adjusted_gradient(self, active: ActiveSet) -> Array:
        """g plus the ν-weighted gradients of the active bounds and inequalities."""
        if not active.rows.size:
            return self.gradient
        size = self.model.size
        weights = np.zeros(self.model.row_lower.size)
        weights[active.rows] = active.multipliers
        gradient: Array = self.gradient + weights[:size]
        if weights.size > size:
            gradient += self.inequality_jacobian.T.dot(weights[size:])
        return gradient

    def hessian_times(self, multipliers: Array, active: ActiveSet, vectors: Array) -> Array:
        """The user's Hessian of the Lagrangian, times the columns of `vectors`."""
        model = self.model
        own = np.zeros((self._sample.x.size, vectors.shape[1]))
        own[model._free] = vectors * model._sizes[:, None]
        weights = model._weights(multipliers, active)
        return model._scaled_gradient(model._evaluator.hessian_times(self._sample.x, weights, own))

    @lazy
    def _largest_violation(self) -> float:
        return max(largest(self.equalities), largest(self.excess))

    @lazy
    def _values(self) -> Array:
        """Of all rows: the variables, then the inequalities."""
        return np.concatenate([self.x, self.inequalities]) if self.inequalities.size else self.x

    @lazy
    def _infeasibility(self) -> float:
        """The largest violation in the user's units."""
        if self.model._own_rows:
            return self._largest_violation
        values = self._sample.constraints
        return largest(values - clip(values, *self.model._evaluator.constraint_limits))
