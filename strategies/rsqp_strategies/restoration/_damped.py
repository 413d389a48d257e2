"""The damped least-squares step within the bounds, at one point."""

from collections.abc import Callable

import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    Array,
    KKTSystems,
    Matrix,
    Point,
    clip,
    scaled_matrix,
)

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


def residual_jacobian(point: Point) -> Matrix:
    """An inequality that holds has a row of zeros."""
    if not point.inequalities.size:
        return point.jacobian
    counts = np.concatenate([np.ones(point.equalities.size), point.excess != 0])
    return scaled_matrix(point.constraint_jacobian, counts)


def _solver(matrix: Matrix, damping: float, kkt: KKTSystems) -> Callable[[Array], Array]:
    """From r to the p that minimises ‖r + matrix p‖² + damping ‖p‖².

    The augmented system stays sparse even where a column or a row is dense.
    """
    rows, size = matrix.shape
    system = kkt.factorize(None, matrix, np.full(size, damping**0.5), np.full(rows, damping**0.5))
    return lambda r: system.solve(np.concatenate([np.zeros(size), -r]))[:size]


class DampedStep:
    """A damped Gauss–Newton step. A variable that would cross a bound is held at it."""

    def __init__(
        self, point: Point, jacobian: Matrix, held: Array, damping: float, kkt: KKTSystems
    ) -> None:
        lower, upper = point.model.lower - point.x, point.model.upper - point.x
        step = np.zeros(point.x.size)
        for _ in range(MAX_PASSES):
            point.model.check_time()
            self._solve = _solver(scaled_matrix(jacobian, None, 1.0 * ~held), damping, kkt)
            step = np.where(held, step, self._solve(residual(point) + jacobian @ (step * held)))
            self._free, crossed = ~held, (step < lower) | (step > upper)
            step, held = clip(step, lower, upper), held | crossed
            if held.all() or not crossed.any():
                break
        self.direction, self.expected = step, residual(point) + jacobian @ step

    def correction(self, trial: Point) -> Array:
        """For the curvature that the step met, from the same factors."""
        return np.asarray(self._solve(residual(trial) - self.expected) * self._free)
