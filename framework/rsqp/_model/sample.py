"""The values and derivatives at one point, in the user's units."""

from functools import partial

import numpy as np

from rsqp._base.arrays import (
    Array,
    Matrix,
    dense,
    largest,
    lazy,
    magnitudes,
    norm,
    part_of,
    times,
    total,
    transposed_times,
)
from rsqp._base.errors import EvaluationError
from rsqp._model import shapes
from rsqp._model.central import DifferenceError
from rsqp._model.fit import Fit, Linearisation
from rsqp._model.functions import Functions
from rsqp._model.guarded import stacked
from rsqp._model.problem import Factors
from rsqp._model.residual_differences import ResidualDifferences
from rsqp._model.shapes import JACOBIAN

ROUNDING = 5e-15  # of Σⱼ|Jᵢⱼxⱼ|: half of what the judge forgives


class Sample:
    """All values are computed at once, and so are all derivatives, when one is first read.

    f comes before c, and the gradient before the Jacobian, since a user's constraints may read
    what a simulation in the objective left behind.
    """

    def __init__(self, functions: Functions, x: Array) -> None:
        x.flags.writeable = False
        self.x, self._functions = x, functions
        self.failure: EvaluationError | None = None
        self.has_values = self.has_derivatives = False
        self.fit: Fit | None = None  # of a least-squares problem, along with the values
        self.linearisation: Linearisation | None = None  # of that, along with the derivatives
        self._parts: list[Array] = []  # the values of each group of constraints
        self._errors: list[DifferenceError | None] = []  # of f, and of each group of constraints

    def evaluate(self, with_objective: bool = True) -> None:
        functions, x = self._functions, self.x
        if self.failure is not None:
            raise self.failure
        try:
            if with_objective:
                functions.calls.count_point()
                self._value = functions.objective.values(x)
                if functions.residuals is None:
                    self.objective = functions.sign * self._value.item()
                else:
                    self.fit = Fit(functions.residuals, self._value)
                    self.objective = self.fit.objective
            if not self._parts:
                functions.calls.counts["constraints"] += bool(functions.groups)
                parts = self._parts = [group.values(x) for group in functions.groups] or [x[:0]]
                self.constraints = values = parts[0] if len(parts) == 1 else np.concatenate(parts)
                lower, upper = functions.constraint_limits
                self.excess = values - np.minimum(np.maximum(values, lower), upper)
                values.flags.writeable = self.excess.flags.writeable = False
        except EvaluationError as error:
            self.failure, functions.failures = error, functions.failures + 1
            raise
        self.has_values = with_objective

    def differentiate(self) -> None:
        functions = self._functions
        if self.failure is not None:
            raise self.failure
        try:
            gradient = functions.finite(self._gradient(), "gradient")
            if functions.problem.factors is None:
                self.jacobian = self._jacobian()
        except EvaluationError as error:
            if self.failure is None:
                self.failure, functions.failures = error, functions.failures + 1
            raise
        gradient.flags.writeable = False
        self.gradient, self.has_derivatives = gradient, True

    def _differentiate_rows(self) -> None:
        if self._functions.problem.factors is None:
            self.differentiate()
        else:  # a simulator has none, so the judge gets it by differences
            self.jacobian = self._jacobian()

    objective = part_of[float](evaluate)
    constraints = part_of[Array](lambda self: self.evaluate(with_objective=False))
    excess = part_of[Array](evaluate)  # above (positive) or below (negative) each row's limits
    gradient = part_of[Array](differentiate)
    jacobian = part_of[Matrix](_differentiate_rows)

    def _values(self, part: int) -> Array:
        if not self.has_values:
            self.evaluate()
        return self._parts[part - 1] if part else self._value

    def _gradient(self) -> Array:
        functions, own = self._functions, self._functions.objective
        functions.calls.counts["gradient"] += 1
        if functions.residuals is not None:
            return self._gradient_of_fit()
        row, error = own.derivative(self.x, partial(self._values, 0))
        self._errors = [error]
        return np.asarray(functions.sign * (row if type(row) is np.ndarray else dense(row))[0])

    def _gradient_of_fit(self) -> Array:
        functions, values = self._functions, self._values(0)
        assert self.fit is not None
        jacobian, error = functions.objective.derivative(self.x, lambda: values)
        if functions.objective.differences is None:
            jacobian = functions.finite(shapes.owned(jacobian), JACOBIAN, "row {}".format)
        self._errors = [error]
        self.linearisation = Linearisation(self.fit, jacobian, self.x, functions.start)
        return transposed_times(self.linearisation.jacobian, self.fit.residuals)

    def _jacobian(self) -> Matrix:
        functions, parts = self._functions, []
        functions.calls.counts["jacobian"] += bool(functions.groups)
        for i, group in enumerate(functions.groups, 1):
            matrix, error = group.derivative(self.x, partial(self._values, i))
            parts.append(shapes.owned(matrix))
            self._errors.append(error)
        whole = parts[0] if len(parts) == 1 else stacked(parts or [np.zeros((0, self.x.size))])
        return functions.finite(whole, "jacobian", functions.row_name)

    @lazy
    def factors(self) -> Factors:
        try:
            return self._functions.factors(self.x, self.constraints.size)
        except EvaluationError as error:
            self.failure, self._functions.failures = error, self._functions.failures + 1
            raise

    @property
    def is_defined(self) -> bool:
        try:
            return bool(np.isfinite(self.objective + self.constraints.sum()))
        except EvaluationError:
            return False

    def is_within_rounding(self, allowed: Array | float) -> bool:
        """Whether no violation exceeds what is allowed by more than the rounding in its terms."""
        return bool((abs(self.excess) - allowed <= self.rounding()).all())

    @lazy
    def most_rounding(self) -> float:
        """A cheap bound on `rounding`, which as a rule settles that a point is infeasible."""
        entries = self.jacobian if isinstance(self.jacobian, np.ndarray) else self.jacobian.data
        return ROUNDING * largest(entries) * total(self.x)

    def rounding(self) -> Array | float:
        """Of each row, from the sizes of its terms, if the Jacobian is at hand."""
        if "jacobian" not in self.__dict__:
            return 0.0
        return ROUNDING * times(magnitudes(self.jacobian), abs(self.x))

    def noise(self) -> float:
        """Of f, measured near here."""
        return self._noise_in_f(self._functions.objective.noise.at(self.x, self._values(0)))

    def known_noise(self) -> float:
        """Of f, by the last measurement; zero if there has been none."""
        levels = self._functions.noise
        return 0.0 if levels is None else self._noise_in_f(levels)

    def _noise_in_f(self, levels: Array) -> float:
        if self._functions.residuals is None:
            return float(levels[0])
        self._values(0)
        assert self.fit is not None
        if self.fit.slopes is not None:
            levels = levels * self.fit.slopes
        return norm(levels * self.fit.residuals) + 0.5 * float(levels.dot(levels))

    def difference_errors(self, weights: Array) -> tuple[Array, Array]:
        """Of ∇f + Jᵀ weights by differences: each entry's standard error, and what is in doubt."""
        ends = np.cumsum([0, 1, *(group.size for group in self._functions.groups)])
        (errors, doubts), weights = np.zeros((2, self.x.size)), np.append(1.0, weights)
        for i, error in enumerate(self._errors):
            if error is None:
                continue
            if i == 0 and self.linearisation is not None:
                errors, doubts = self.linearisation.slope_errors(error)
            else:
                own = weights[ends[i] : ends[i + 1]]
                errors, doubts = errors + error.of(own), doubts + error.doubts * largest(own)
        return errors, doubts

    def measured_slope_errors(self) -> Array | None:
        """Of a fit's gradient by forward differences, from one call. None if that fails."""
        differences, assumed = self._functions.objective.differences, self._errors[0]
        if not isinstance(differences, ResidualDifferences) or assumed is None:
            return None
        assert self.linearisation is not None
        jacobian = self.linearisation.given_jacobian
        measured = differences.measured_error(self.x, self._value, jacobian, assumed)
        return None if measured is None else self.linearisation.slope_errors(measured)[0]

    def forget_differences(self) -> None:
        """Have the derivatives computed again, if any came from finite differences."""
        if self._functions.differences:
            self.has_derivatives = False
            for name in ("gradient", "jacobian"):
                self.__dict__.pop(name, None)

    def lagrangian_gradient(self, weights: Array) -> Array:
        """∇f + Jᵀ weights at a probe. A large Jacobian is used once, neither copied nor kept."""
        functions = self._functions
        if self.x.size < 1000 or self.has_derivatives:
            return np.asarray(self.gradient + transposed_times(self.jacobian, weights))
        slope, first = self._gradient(), 0
        functions.calls.counts["jacobian"] += bool(functions.groups)
        for i, group in enumerate(functions.groups, 1):
            block = group.derivative(self.x, partial(self._values, i))[0]
            slope += transposed_times(block, weights[first : (first := first + group.size)])
        return np.asarray(functions.finite(slope, "gradient or jacobian"))
