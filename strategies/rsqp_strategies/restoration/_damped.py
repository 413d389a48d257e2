"""The damped least-squares step within the bounds, at one point."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from rsqp import EvaluationError
from rsqp.strategy import (
    Array,
    BreakdownError,
    Matrix,
    Meter,
    Point,
    Rearrangement,
    clip,
    scaled_matrix,
)
from rsqp_strategies._saddle_system import Layout, SaddleSystem

TO_BOUND = 0.99  # of its way to a bound, where a variable stops: many models are singular on it
MAX_PASSES = 3  # each holds the variables that the last one took across a bound


def residual(point: Point) -> Array:
    return np.concatenate([point.equalities, point.excess])


def has_slopes(point: Point) -> bool:
    """Whether a step could follow: a model may have values on a bound, and no derivatives."""
    try:
        return point.gradient is not None and (
            point.model.is_simulator or point.jacobian is not None
        )
    except EvaluationError:
        return False


class Workspace:
    """What the points of one restoration share: a pattern, and its ordering."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._layout: Layout | None = None
        self._stacked = Rearrangement(lambda *parts: sparse.vstack(parts, format="csr"))

    def jacobian(self, point: Point) -> Matrix:
        """Of the residual: an inequality that holds has a row of zeros."""
        equal = point.jacobian
        if not point.inequalities.size:
            return equal
        unequal = scaled_matrix(point.inequality_jacobian, 1.0 * (point.excess != 0))
        if not point.equalities.size:
            return unequal
        return (
            np.concatenate([equal, unequal])
            if isinstance(equal, np.ndarray)
            else self._stacked(equal, unequal)
        )

    def solver(self, matrix: Matrix, damping: float) -> Callable[[Array], Array]:
        """From r to the p that minimises ‖r + matrix p‖² + damping ‖p‖²."""
        if isinstance(matrix, np.ndarray):
            try:
                left, values, right = np.linalg.svd(matrix, full_matrices=False)
            except np.linalg.LinAlgError as error:
                raise BreakdownError(f"the least-squares step failed ({error})") from error
            return lambda r: -(values / (values**2 + damping) * (r @ left)) @ right
        # The augmented system stays sparse even where a column or a row is dense.
        rows, size = matrix.shape
        top, bottom = np.full(size, damping**0.5), np.full(rows, damping**0.5)
        system = SaddleSystem(None, matrix, top, bottom, self._layout, self._meter)
        self._layout = system.layout
        return lambda r: system.solve(np.concatenate([np.zeros(size), -r]))[:size]


class DampedStep:
    """A damped Gauss–Newton step. A variable that would cross a bound is held at it."""

    def __init__(
        self, point: Point, jacobian: Matrix, held: Array, damping: float, workspace: Workspace
    ) -> None:
        lower, upper = point.model.lower - point.x, point.model.upper - point.x
        step = np.zeros(point.x.size)
        for _ in range(MAX_PASSES):
            point.model.check_time()
            self._solve = workspace.solver(scaled_matrix(jacobian, None, 1.0 * ~held), damping)
            step = np.where(held, step, self._solve(residual(point) + jacobian @ (step * held)))
            self._free, crossed = ~held, (step < lower) | (step > upper)
            step, held = clip(step, lower, upper), held | crossed
            if held.all() or not crossed.any():
                break
        self.direction, self.expected = step, residual(point) + jacobian @ step

    def correction(self, trial: Point) -> Array:
        """For the curvature that the step met, from the same factors."""
        return np.asarray(self._solve(residual(trial) - self.expected) * self._free)
