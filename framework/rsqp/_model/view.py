"""The problem as strategies see it: scaled, with no fixed variable, its equalities apart."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp._base.arrays import (
    EPSILON,
    Array,
    Matrix,
    clip,
    largest,
    lazy,
    read_only,
    total,
    transposed_times,
)
from rsqp._base.errors import EvaluationError
from rsqp._model.problem import Factors


@attrs.frozen(eq=False)
class ActiveSet:
    """Bounds and inequalities that bind, with their multipliers.

    Rows count through the variables, and then on through the inequalities.
    """

    rows: Array = attrs.field(factory=lambda: np.zeros(0, dtype=int))  # in increasing order
    multipliers: Array = attrs.field(factory=lambda: np.zeros(0))  # ν, positive at an upper bound


class Model:
    """Minimise f(x) with equalities(x) = 0 and row_lower ≤ [x; inequalities(x)] ≤ row_upper.

    A step that searches in a problem of its own derives from this class and from `Point`.
    """

    size: int  # n: the variables that are not fixed
    lower: Array  # the lower bounds of x, which may be −∞
    upper: Array  # the upper bounds of x, which may be ∞
    row_lower: Array  # `lower`, and then the lower bounds of the inequalities
    row_upper: Array  # `upper`, and then the upper bounds of the inequalities
    basic_columns: Array | None = None  # the user's choice of dependent variables, if any
    is_simulator: bool = False  # if so, points have `factors` and no `jacobian`
    has_gradient: bool = True  # False if the gradient of f comes from finite differences
    kkt: Any = None  # the run's `KKTSystems`, for a strategy that gets no `Toolkit`

    @lazy
    def limited(self) -> Array:
        """The rows that have a finite bound."""
        return (np.isfinite(self.row_lower) | np.isfinite(self.row_upper)).nonzero()[0]

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the Jacobians: coarser if they come from differences."""
        raise NotImplementedError

    @property
    def residual_accuracy(self) -> float:
        """The relative accuracy of the residuals' Jacobian, in a least-squares problem."""
        return EPSILON

    @property
    def has_hessian(self) -> bool:
        """Whether `Point.hessian_times` works."""
        return False

    @lazy
    def hessian_pattern(self) -> Matrix:
        """A CSR array with an entry wherever the Hessian may have one, or None if not known."""
        return None

    def at(self, x: Array) -> "Point":
        """The point at x, moved into the bounds. Nothing is evaluated until it is read."""
        raise NotImplementedError

    def lagrangian_gradient(
        self, multipliers: Array, active: ActiveSet
    ) -> Callable[["Point"], Array]:
        """∇L as a function of the point, with the multipliers held fixed. Bounds are left out."""
        raise NotImplementedError

    def lifted(self, point: "Point") -> "Point":
        """In a step's own problem: its point for one of the user's, as where a restoration is."""
        return point

    def row_name(self, row: int) -> str:
        """For a message. Rows count through the bounds, the inequalities and the equalities."""
        return f"row {row}"

    def check_time(self) -> float:
        """The seconds left of `max_time`. If none are, the run ends. Call it in long work."""
        return math.inf

    def aside(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a long call that frees the GIL. `max_time` and Ctrl-C do not wait for it."""
        return function(*arguments)


class Point:
    """The model's values and derivatives at x, computed once, when first read.

    Reading one raises `rsqp.EvaluationError` where the model fails. The arrays are read-only.
    """

    model: Model  # that it belongs to
    x: Array  # within the bounds
    rounding: float = 0.0  # how much rounding may change f, beyond f's own last digits

    @lazy
    def objective(self) -> float:
        """f."""
        raise NotImplementedError

    @lazy
    def equalities(self) -> Array:
        """c, which is zero where they hold."""
        raise NotImplementedError

    @lazy
    def inequalities(self) -> Array:
        """The values of the other constraints."""
        raise NotImplementedError

    @lazy
    def gradient(self) -> Array:
        """g."""
        raise NotImplementedError

    @lazy
    def jacobian(self) -> Matrix:
        """J, of the equalities: dense, or a CSR array. A simulator has `factors` instead."""
        raise NotImplementedError

    @lazy
    def inequality_jacobian(self) -> Matrix:
        """Of the inequalities: dense, or a CSR array."""
        raise NotImplementedError

    @lazy
    def constraint_jacobian(self) -> Matrix:
        """Of the equalities and then the inequalities: dense, or a CSR array."""
        parts = self.jacobian, self.inequality_jacobian
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")

    @lazy
    def residuals(self) -> Array | None:
        """In a fit, those with f = ½‖residuals‖², even under a robust loss. Else None."""
        return None

    @lazy
    def residual_jacobian(self) -> Matrix:
        """R, with g = Rᵀ residuals: dense, or a CSR array. None unless the problem is a fit."""
        return None

    @lazy
    def factors(self) -> Factors:
        """A simulator's C⁻¹ and C⁻¹N, in the scaled units."""
        raise NotImplementedError

    def hessian_times(self, multipliers: Array, active: ActiveSet, vectors: Array) -> Array:
        """The user's Hessian of the Lagrangian, times the columns of `vectors`."""
        raise NotImplementedError

    def hessian(self, multipliers: Array, active: ActiveSet) -> Matrix:
        """That Hessian as a CSR array, or None if the problem gives only products, or nothing."""
        return None

    @lazy
    def objective_size(self) -> float:
        """What a change in f is measured against, so that it is small in the user's units too."""
        return max(1.0, abs(self.objective))

    @lazy
    def slope_sizes(self) -> Array:
        """What each entry of ∇L is measured against, to be small in the user's units too."""
        return np.full(self.x.size, max(1.0, largest(self.gradient)))

    def slope_errors(self, multipliers: Array, active: ActiveSet, measure: bool = False) -> Array:
        """How far each entry of ∇L may be off by finite differences: infinite if it is unresolved.

        With `measure`, the noise of given derivatives counts too, which takes a dozen calls.
        """
        return np.zeros(self.x.size)

    def measure_noise(self) -> float:
        """Measure the noise of f near here, and return the `rounding` that follows."""
        return self.rounding

    def sharpened(self, for_noise: bool = False) -> "Point | None":
        """This point with better finite differences from now on, or None if there are none.

        Forward ones become central. `for_noise`, they instead allow for noise that a search finds.
        """
        return None

    def gaps(self, active: ActiveSet) -> Array:
        """How far each row of an active set is from the bound that its multiplier belongs to."""
        rows, model = active.rows, self.model
        limits = np.where(active.multipliers > 0, model.row_upper[rows], model.row_lower[rows])
        return np.asarray(np.abs(self.rows[rows] - limits))

    def binding(self, active: ActiveSet) -> ActiveSet:
        """The part that binds. An interior point's multipliers are small, not zero, on the rest."""
        binds = np.abs(active.multipliers) > self.gaps(active)
        return ActiveSet(active.rows[binds], active.multipliers[binds])

    @lazy
    def rows(self) -> Array:
        """The values of all rows: the variables, then the inequalities."""
        return np.concatenate([self.x, self.inequalities]) if self.inequalities.size else self.x

    @lazy
    def excess(self) -> Array:
        """By how much each inequality lies above (positive) or below (negative) its bounds."""
        values, model = self.inequalities, self.model
        if not values.size:
            return values
        limits = model.row_lower[model.size :], model.row_upper[model.size :]
        return read_only(values - clip(values, *limits))

    @lazy
    def violation(self) -> float:
        """The ℓ₁ norm of all violations."""
        return total(self.equalities) + total(self.excess)

    @lazy
    def largest_violation(self) -> float:
        """The infinity norm of all violations."""
        return max(largest(self.equalities), largest(self.excess))

    def is_feasible(self, tolerance: float, scaled: bool = False) -> bool:
        """Whether each constraint holds to `tolerance` in the user's units, and if asked in ours.

        Once the Jacobian has been read, a row of huge terms is forgiven their rounding.
        """
        return self.largest_violation <= tolerance

    @lazy
    def holds_to_rounding(self) -> bool:
        """Whether each violation is negligible beside the terms that make up its constraint."""
        if self.model.is_simulator:
            return self.violation <= 1e-10 * largest(self.x)
        parts = (self.equalities, self.jacobian), (self.excess, self.inequality_jacobian)
        return all(
            (abs(values) <= 1e-10 * (abs(rows) @ abs(self.x))).all() for values, rows in parts
        )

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
            gradient += transposed_times(self.inequality_jacobian, weights[size:])
        return gradient
