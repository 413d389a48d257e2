"""The user's problem behind the strategies' `Model` and `Point`."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import (
    EPSILON,
    Array,
    Matrix,
    largest,
    lazy,
    part_of,
    read_only,
    total,
    with_entries,
)
from rsqp._base.errors import EvaluationError, InputError
from rsqp._model.central import SIGMAS
from rsqp._model.evaluator import Evaluator
from rsqp._model.fit import Linearisation
from rsqp._model.problem import Factors
from rsqp._model.sample import Sample
from rsqp._model.units import Scales, Units
from rsqp._model.view import ActiveSet, Model, Point

UNRESOLVED = 3e-5  # of its size: with more doubt, finite differences have not found a slope
TINY = 1e-200  # the size of an f that is zero, with all of its terms


class ScaledModel(Model):
    def __init__(self, evaluator: Evaluator, scales: Scales, units: Units | None = None) -> None:
        units = units or Units(evaluator.split, scales)
        self.evaluator, self.scales, self.units, self.kkt = evaluator, scales, units, evaluator.kkt
        self.size = size = units.free.size
        (low, high), presolved = evaluator.constraint_limits, evaluator.presolved
        sizes = np.concatenate([units.sizes, units.constraints[units.unequal]])
        self.row_lower = np.concatenate([presolved.lower[units.free], low[units.unequal]]) / sizes
        self.row_upper = np.concatenate([presolved.upper[units.free], high[units.unequal]]) / sizes
        self.row_lower.flags.writeable = self.row_upper.flags.writeable = False
        self.lower, self.upper = self.row_lower[:size], self.row_upper[:size]
        self.limited = (np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).nonzero()[0]
        self._is_bounded = self.limited.size > 0 and self.limited[0] < size
        self.check_time, self.aside = evaluator.calls.check_time, evaluator.calls.aside  # type: ignore[method-assign]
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
        return self.evaluator.accuracy if self.evaluator.differences else EPSILON

    @property
    def residual_accuracy(self) -> float:
        differences = self.evaluator.objective.differences
        return EPSILON if differences is None else differences.accuracy

    @property
    def has_hessian(self) -> bool:
        return self.evaluator.has_hessian

    @lazy
    def hessian_pattern(self) -> Matrix:
        pattern, free = self.evaluator.hessian_pattern(), self.units.free
        return None if pattern is None else pattern[free][:, free]

    def row_name(self, row: int) -> str:
        units, evaluator = self.units, self.evaluator
        if row >= self.size:
            return evaluator.row_name(np.append(units.unequal, units.equal)[row - self.size])
        column = units.free[row]
        name = f"the bound on {evaluator.variable_name(column)}"
        origins = " or ".join(map(evaluator.row_name, evaluator.presolved.rows_that_bound(column)))
        return f"{name} (from {origins})" if origins else name

    def at(self, x: Array) -> "ScaledPoint":
        x = own = (
            np.minimum(np.maximum(x, self.lower), self.upper) if self._is_bounded else x.copy()
        )
        if self.size < self.units.variables.size:
            own = self.evaluator.presolved.lower.copy()
            own[self.units.free] = x * self.units.sizes
        elif not self.units.keeps_variables:
            own = x * self.units.sizes
        return ScaledPoint(self, x, self.evaluator.at(own))

    def of(self, sample: Sample) -> "ScaledPoint":
        """The point that a sample is in these units."""
        return ScaledPoint(self, sample.x[self.units.free] / self.units.sizes, sample)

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
        x.flags.writeable = False
        self.model, self.units, self.x, self.sample = model, model.units, x, sample

    def _evaluate(self, with_objective: bool = True) -> None:
        sample, units = self.sample, self.units
        if not sample.has_values:
            sample.evaluate(with_objective)
        count, excess = units.equal.size, sample.excess[units.rows] / units.row_sizes
        inequalities = sample.constraints[units.unequal] / units.row_sizes[count:]
        excess.flags.writeable = inequalities.flags.writeable = False
        self.equalities = excess[:count]
        self.excess = excess[count:]
        self.inequalities = inequalities
        self.rows = np.concatenate([self.x, inequalities]) if inequalities.size else self.x
        self.violation = total(self.equalities) + (total(self.excess) if inequalities.size else 0.0)
        self.largest_violation = largest(excess)
        self.own_violation = self.largest_violation if units.keeps_rows else largest(sample.excess)
        if sample.has_values:
            self.objective = sample.objective / units.objective
            self.is_defined = self.violation < np.inf and abs(self.objective) < np.inf

    def _try(self) -> None:
        try:
            self._evaluate()
        except EvaluationError:
            self.is_defined = False

    def _differentiate(self) -> None:
        sample, units = self.sample, self.units
        if not sample.has_derivatives:
            sample.differentiate()
        self.gradient = units.scaled_gradient(sample.gradient)
        self.gradient.flags.writeable = False
        if units.rows.size and not self.model.is_simulator:
            jacobians = units.scaled_jacobians(sample.jacobian)
        else:
            jacobians = (np.zeros((0, self.x.size)),) * 3
        self.constraint_jacobian, self.jacobian, self.inequality_jacobian = jacobians

    objective = part_of[float](_evaluate)
    equalities = part_of[Array](lambda self: self._evaluate(False))  # a probe's basis needs no f
    inequalities = part_of[Array](_evaluate)
    excess = part_of[Array](_evaluate)
    rows = part_of[Array](_evaluate)
    violation = part_of[float](_evaluate)
    largest_violation = part_of[float](_evaluate)
    own_violation = part_of[float](_evaluate)  # the largest in the user's units
    is_defined = part_of[bool](_try)
    gradient = part_of[Array](_differentiate)
    jacobian = part_of[Matrix](_differentiate)
    inequality_jacobian = part_of[Matrix](_differentiate)
    constraint_jacobian = part_of[Matrix](_differentiate)

    @property
    def rounding(self) -> float:  # type: ignore[override]
        """Zero until the noise of f has been measured, except in a fit."""
        rounding = SIGMAS * self.sample.known_noise()
        if self.sample.linearisation is not None:
            rounding += self.sample.linearisation.rounding
        return rounding / self.units.objective

    @lazy
    def residuals(self) -> Array | None:
        if self.model.evaluator.residuals is None:
            return None
        if not self.sample.has_values:
            self.sample.evaluate()
        assert self.sample.fit is not None
        return read_only(self.sample.fit.residuals / math.sqrt(self.units.objective))

    @lazy
    def linearisation(self) -> Linearisation | None:
        """Of a fit, in the user's units."""
        if self.model.evaluator.residuals is not None and not self.sample.has_derivatives:
            self.sample.differentiate()
        return self.sample.linearisation

    @lazy
    def residual_jacobian(self) -> Matrix:
        if self.linearisation is None:
            return None
        return self.units.scaled_residual_jacobian(self.linearisation.jacobian)

    def is_feasible(self, tolerance: float, scaled: bool = False) -> bool:
        if max(self.own_violation, scaled * self.largest_violation) <= tolerance:
            return True
        sample = self.sample
        if "jacobian" not in vars(sample) or self.own_violation > tolerance + sample.most_rounding:
            return False
        allowed = tolerance * np.minimum(1.0, self.units.constraints) if scaled else tolerance
        return sample.is_within_rounding(allowed)

    @lazy
    def objective_size(self) -> float:
        if self.linearisation is not None:
            return max(self.linearisation.objective_size / self.units.objective, TINY)
        return max(abs(self.objective), min(1.0, 1 / self.units.objective))

    @lazy
    def slope_sizes(self) -> Array:
        units, gradient = self.units, self.gradient
        if self.linearisation is not None:
            return self._slope_sizes_of_fit(self.linearisation)
        own = max(1 / units.objective, largest(gradient / units.sizes)) * units.sizes
        return np.asarray(np.minimum(own, max(1.0, largest(gradient))))

    def _slope_sizes_of_fit(self, linearisation: Linearisation) -> Array:
        sizes = self.units.scaled_gradient(linearisation.slope_sizes)
        if self.units.rows.size:  # constraints pass each slope on to other variables
            sizes = np.full(sizes.size, largest(sizes))
        # Where a column of R vanishes at the solution, Dennis and Schnabel's relative gradient.
        share = self.objective_size / max(1, sizes.size)
        return np.asarray(np.maximum(sizes, share / np.maximum(1.0, abs(self.x))))

    def slope_errors(self, multipliers: Array, active: ActiveSet, measure: bool = False) -> Array:
        evaluator, units = self.model.evaluator, self.units
        weights = units.own_weights(multipliers, active)
        if not self.sample.has_derivatives:
            self.sample.differentiate()
        if not evaluator.differences:
            noise = evaluator.slope_noise(self.sample, weights) if measure else 0 * self.sample.x
            return SIGMAS * units.scaled_gradient(noise)
        errors, doubts = map(units.scaled_gradient, self.sample.difference_errors(weights))
        held = np.zeros(self.model.row_lower.size)
        held[active.rows] = abs(active.multipliers)
        found = np.where(doubts > UNRESOLVED * self.slope_sizes, np.inf, SIGMAS * errors)
        # A bound may hold a variable in spite of the error.
        return np.where(held[: found.size] > SIGMAS * (errors + doubts), 0.0, found)

    def measure_noise(self) -> float:
        return SIGMAS * self.sample.noise() / self.units.objective

    def sharpened(self, for_noise: bool = False) -> "ScaledPoint | None":
        evaluator = self.model.evaluator
        if for_noise and not evaluator.finds_more_noise(self.sample, self.units.objective):
            return None
        if not (for_noise or evaluator.sharpen()):
            return None
        self.sample.forget_differences()
        return self.model.of(self.sample)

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
        if isinstance(own, np.ndarray):
            entries = evaluator.hessian_entries.entries(own)
            own = with_entries(evaluator.hessian_entries.pattern, entries)
        return self.units.scaled_hessian(own)


def as_scaled(point: Point) -> ScaledPoint:
    """A point that a strategy hands back, as what it was when the engine handed it out."""
    assert isinstance(point, ScaledPoint), "the point must come from model.at"
    return point
