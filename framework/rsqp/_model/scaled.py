"""The user's problem behind the strategies' `Model` and `Point`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, clip, largest, lazy, read_only
from rsqp._base.errors import InputError
from rsqp._model import shapes
from rsqp._model.central import SIGMAS
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Factors
from rsqp._model.sample import Sample
from rsqp._model.units import Scales, Units
from rsqp._model.view import ActiveSet, Model, Point


class ScaledModel(Model):
    def __init__(self, evaluator: Evaluator, scales: Scales) -> None:
        units = Units(evaluator, scales)
        self.evaluator, self.scales, self.units = evaluator, scales, units
        self.size = units.free.size
        self.lower = read_only(evaluator.lower[units.free] / units.sizes)
        self.upper = read_only(evaluator.upper[units.free] / units.sizes)
        low, high = (
            (ends / units.constraints)[units.unequal] for ends in evaluator.constraint_limits
        )
        self.row_lower = read_only(np.concatenate([self.lower, low]))
        self.row_upper = read_only(np.concatenate([self.upper, high]))
        self._is_bounded = self.limited.size > 0 and self.limited[0] < self.size
        self.basic_columns = self._checked_columns(evaluator.problem.basic_columns)
        self.has_gradient = evaluator.objective.differences is None
        self.is_simulator = evaluator.problem.factors is not None
        if self.is_simulator and units.unequal.size:
            raise InputError(
                "A problem with factors takes equalities and bounds only. "
                "Give the limited quantity a variable of its own, and bound that."
            )

    def _checked_columns(self, given: object) -> Array | None:
        if given is None:
            return None
        columns, count = np.asarray(given), self.units.equal.size
        if columns.shape != (count,) or columns.dtype.kind not in "iu":
            raise InputError(
                f"basic_columns: expected {count} integers, one an equality, "
                f"found shape {columns.shape} of {columns.dtype}"
            )
        if np.unique(columns).size < count or not np.isin(columns, self.units.free).all():
            raise InputError(
                "basic_columns must be distinct indices of variables that are not fixed"
            )
        return np.asarray(np.searchsorted(self.units.free, columns))

    @property
    def accuracy(self) -> float:
        return self.evaluator.accuracy

    @property
    def has_hessian(self) -> bool:
        return self.evaluator.has_hessian

    @lazy
    def hessian_pattern(self) -> Matrix:
        pattern, free = self.evaluator.hessian_pattern(), self.units.free
        return None if pattern is None else pattern[free][:, free]

    def check_time(self) -> float:
        return self.evaluator.calls.check_time()

    def aside(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.evaluator.calls.aside(function, *arguments)

    def at(self, x: Array) -> "ScaledPoint":
        x = clip(x, self.lower, self.upper) if self._is_bounded else x.copy()
        own = x
        if not self.units.keeps_variables:
            own = self.evaluator.start.copy()
            own[self.units.free] = x * self.units.sizes
        return ScaledPoint(self, read_only(x), self.evaluator.at(own))

    def of(self, sample: Sample) -> "ScaledPoint":
        """The point that a sample is in these units."""
        return ScaledPoint(self, read_only(sample.x[self.units.free] / self.units.sizes), sample)

    def lagrangian_gradient(
        self, multipliers: Array, active: ActiveSet
    ) -> Callable[[Point], Array]:
        weights = self.units.own_weights(multipliers, active)
        scaled = self.units.scaled_gradient
        return lambda point: scaled(as_scaled(point).sample.lagrangian_gradient(weights))


class ScaledPoint(Point):
    """It also offers the engine what strategies do not see: the `sample` and its `units`."""

    model: ScaledModel

    def __init__(self, model: ScaledModel, x: Array, sample: Sample) -> None:
        self.model, self.units, self.x, self.sample = model, model.units, x, sample

    @lazy
    def objective(self) -> float:
        return self.sample.objective / self.units.objective

    @property
    def rounding(self) -> float:  # type: ignore[override]
        """Zero until the noise of f has been measured."""
        return SIGMAS * self.model.evaluator.noise / self.units.objective

    @lazy
    def _constraints(self) -> Array:
        shifted: Array = self.sample.constraints - self.units.offsets
        return shifted if self.units.keeps_rows else shifted / self.units.constraints

    @lazy
    def equalities(self) -> Array:
        values, rows = self._constraints, self.units.equal
        return read_only(values if rows.size == values.size else values[rows])

    @lazy
    def inequalities(self) -> Array:
        return read_only(self._constraints[self.units.unequal])

    @lazy
    def own_violation(self) -> float:
        """The largest violation in the user's units."""
        return self.largest_violation if self.units.keeps_rows else largest(self.sample.excess)

    def is_feasible(self, tolerance: float, scaled: bool = False) -> bool:
        if max(self.own_violation, scaled * self.largest_violation) <= tolerance:
            return True
        if self.own_violation > tolerance + self.sample.most_rounding():
            return False
        allowed = tolerance * np.minimum(1.0, self.units.constraints) if scaled else tolerance
        return self.sample.is_within_rounding(allowed)

    @lazy
    def gradient(self) -> Array:
        return read_only(self.units.scaled_gradient(self.sample.gradient))

    @lazy
    def jacobian(self) -> Matrix:
        return self.units.equality_rows(self.sample.jacobian)

    @lazy
    def inequality_jacobian(self) -> Matrix:
        return self.units.inequality_rows(self.sample.jacobian if self.units.unequal.size else None)

    @lazy
    def factors(self) -> Factors:
        units, own = self.units, self.sample.factors
        assert self.model.basic_columns is not None
        basic = units.free[self.model.basic_columns]
        others = np.setdiff1d(np.arange(self.sample.x.size), basic)
        free, sizes, rows = np.isin(others, units.free), units.variables, units.constraints
        sensitivity = own.sensitivity[:, free] * sizes[others[free]] / sizes[basic, None]
        return Factors(lambda values: own.solve(values * rows) / sizes[basic], sensitivity)

    def hessian_times(self, multipliers: Array, active: ActiveSet, vectors: Array) -> Array:
        weights, own = self.units.own_weights(multipliers, active), self.units.own_moves(vectors)
        products = self.model.evaluator.hessian_times(self.sample.x, weights, own)
        return self.units.scaled_gradient(products)

    def hessian(self, multipliers: Array, active: ActiveSet) -> Matrix:
        evaluator = self.model.evaluator
        if not evaluator.has_hessian or evaluator.problem.hessian is None:
            return None
        own = evaluator.hessian(self.sample.x, self.units.own_weights(multipliers, active))
        if isinstance(own, LinearOperator):
            return None
        matrix = self.units.scaled_hessian(
            shapes.owned(own if sparse.issparse(own) else sparse.csr_array(own))
        )
        shapes.finite(matrix.data, "hessian")
        return matrix


def as_scaled(point: Point) -> ScaledPoint:
    """A point that a strategy hands back, as what it was when the engine handed it out."""
    assert isinstance(point, ScaledPoint), "the point must come from model.at"
    return point
