"""The values and derivatives at one point, in the user's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, Matrix, clip, dense, largest, lazy, read_only, total
from rsqp._base.errors import EvaluationError
from rsqp._model import shapes
from rsqp._model.central import Blur
from rsqp._model.functions import Functions
from rsqp._model.guarded import stacked
from rsqp._model.problem import Factors

ROUNDING = 5e-15  # of Σⱼ|Jᵢⱼxⱼ|: half of what the judge forgives


class Sample:
    """One point in the problem's own units. Each function is called on first use only."""

    def __init__(self, functions: Functions, x: Array) -> None:
        self.x = read_only(x)
        self.failure: EvaluationError | None = None
        self._functions, self._counts = functions, functions.calls.counts
        self._blurs: dict[int, Blur | None] = {}  # by the group of constraints, and −1 for f

    def _once(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        if self.failure is not None:
            raise self.failure
        try:
            return compute(*arguments)
        except EvaluationError as error:
            self.failure = error
            self._functions.failures += 1
            raise

    @lazy
    def objective(self) -> float:
        return self._functions.sign * float(self._once(self._functions.objective.values, self.x)[0])

    @lazy
    def _parts(self) -> list[Array]:
        self._counts["constraints"] += bool(self._functions.groups)
        return [self._once(block.values, self.x) for block in self._functions.groups]

    @lazy
    def constraints(self) -> Array:
        parts = self._parts
        return read_only(parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(0)]))

    @lazy
    def excess(self) -> Array:
        """By how much each constraint lies above (positive) or below (negative) its limits."""
        values = self.constraints
        return read_only(values - clip(values, *self._functions.constraint_limits))

    @property
    def is_defined(self) -> bool:
        try:
            return bool(np.isfinite(self.objective + self.constraints.sum()))
        except EvaluationError:
            return False

    @lazy
    def gradient(self) -> Array:
        gradient: Array = self._once(shapes.finite, self._gradient(), "gradient", self._column)
        return read_only(gradient)

    def _column(self, column: int) -> str:
        return f"for {self._functions.variable_name(column)}"

    def _entry(self, jacobian: Matrix, place: int) -> str:
        if isinstance(jacobian, np.ndarray):
            row, column = divmod(place, self.x.size)
        else:
            row, column = jacobian.indptr.searchsorted(place, "right") - 1, jacobian.indices[place]
        return f"{self._column(column)} in {self._functions.row_names(np.array([row]))[0]}"

    def _gradient(self) -> Array:
        self._counts["gradient"] += 1
        sign, derivative = self._functions.sign, self._functions.objective.derivative
        row, self._blurs[-1] = self._once(
            derivative, self.x, lambda: np.array([sign * self.objective])
        )
        copy: Array = sign * dense(row)[0]
        return copy

    def _jacobian_block(self, i: int) -> Matrix:
        self._counts["jacobian"] += i == 0
        derivative = self._functions.groups[i].derivative
        matrix, self._blurs[i] = self._once(derivative, self.x, lambda: self._parts[i])
        return matrix

    @lazy
    def jacobian(self) -> Matrix:
        count = len(self._functions.groups)
        parts = [shapes.owned(self._jacobian_block(i)) for i in range(count)]
        whole = parts[0] if count == 1 else stacked(parts or [np.zeros((0, self.x.size))])
        entries = whole if isinstance(whole, np.ndarray) else whole.data
        self._once(shapes.finite, entries, "jacobian", lambda i: self._entry(whole, i))
        return whole

    @lazy
    def factors(self) -> Factors:
        factors: Factors = self._once(self._functions.factors, self.x, self.constraints.size)
        return factors

    def is_within_rounding(self, allowed: Array | float) -> bool:
        """Whether no violation exceeds what is allowed by more than the rounding in its terms."""
        if "jacobian" not in self.__dict__:  # it is not worth a call, and a simulator has none
            return False
        return bool((abs(self.excess) - allowed <= self.rounding()).all())

    def most_rounding(self) -> float:
        """A cheap bound on `rounding`, which as a rule settles that a point is infeasible."""
        return self._most_rounding if "jacobian" in self.__dict__ else 0.0

    @lazy
    def _most_rounding(self) -> float:
        entries = self.jacobian if isinstance(self.jacobian, np.ndarray) else self.jacobian.data
        return ROUNDING * largest(entries) * total(self.x)

    def rounding(self) -> Array | float:
        """Of each row, from the sizes of its terms, if the Jacobian is at hand."""
        if "jacobian" not in self.__dict__:
            return 0.0
        return np.asarray(ROUNDING * abs(self.jacobian).dot(abs(self.x)))

    def noise(self) -> float:
        """Of f, measured near here."""
        values = np.array([self._functions.sign * self.objective])
        return float(self._functions.objective.noise.at(self.x, values)[0])

    def blur(self, weights: Array) -> tuple[Array, Array]:
        """Of ∇f + Jᵀ weights by differences: each entry's standard error, and what is in doubt."""
        ends = np.cumsum([0, *(group.size for group in self._functions.groups)])
        errors, doubts = np.zeros((2, self.x.size))
        for i, blur in self._blurs.items():
            if blur is not None:
                own = np.ones(1) if i < 0 else weights[ends[i] : ends[i + 1]]
                errors, doubts = errors + blur.of(own), doubts + blur.doubts * largest(own)
        return errors, doubts

    def forget_differences(self) -> None:
        """Have the derivatives that came from finite differences computed again."""
        if self._functions.objective.differences:
            self.__dict__.pop("gradient", None)
        if any(block.differences for block in self._functions.groups):
            self.__dict__.pop("jacobian", None)

    def lagrangian_gradient(self, weights: Array) -> Array:
        """∇f + Jᵀ weights at a probe. A large Jacobian is used once, neither copied nor kept."""
        if self.x.size < 1000 or "jacobian" in self.__dict__:
            return np.asarray(self.gradient + weights @ self.jacobian)
        slope, first = self._gradient(), 0
        for i in range(len(self._functions.groups)):
            block = self._jacobian_block(i)
            slope += block.T @ weights[first : first + block.shape[0]]
            first += block.shape[0]
        return shapes.finite(slope, "gradient or jacobian")
