from collections.abc import Generator, Iterator

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rsqp import EvaluationError
from rsqp.strategy import (
    Array,
    BreakdownError,
    Matrix,
    Point,
    Restoration,
    Restored,
    Toolkit,
    clip,
    largest,
    norm,
)

MAX_STEPS = 100
FAR = 1e9  # beyond this, rounding alone can exceed the tolerance
REDUCTION = 1e-4  # of the violation, after which the main iteration takes over again
SHAKES = (1e-2, 0.3, 1.0)  # relative distances of fresh starts around a stationary violation


def _residual(point: Point) -> Array:
    return np.concatenate([point.equalities, point.excess])


@attrs.frozen
class LeastSquares(Restoration):
    """Levenberg–Marquardt on the squared violation, within the bounds."""

    name = "least-squares"

    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        if not point.model.is_simulator:
            yield Restored(point)
            descent = _Descent(point, tolerance)
            stationary = yield from descent.run()
            yield Restored(descent.best, stationary)


class _Descent:
    def __init__(self, start: Point, tolerance: float) -> None:
        self.best = start
        self._tolerance = tolerance
        self._goal = REDUCTION * min(1.0, norm(_residual(start)))

    def run(self) -> Generator[Restored, None, bool]:
        """Reduce the violation. True if it ends at a local minimum that is above the goal."""
        stationary = yield from self._descend(self.best)
        random = np.random.default_rng(0)
        for distance in SHAKES if self.best.x.size <= 1000 else SHAKES[:1]:
            if not stationary:
                break
            # A stationary violation may be a saddle or a maximum, as where every gradient is zero.
            best, model = self.best, self.best.model
            shake = distance * (1 + np.abs(best.x)) * random.uniform(-1, 1, best.x.size)
            outside = (best.x + shake < model.lower) | (best.x + shake > model.upper)
            shaken = model.at(best.x + np.where(outside, -shake, shake))
            again = (yield from self._descend(shaken)) if shaken.is_defined else True
            if norm(_residual(self.best)) < 0.99 * norm(_residual(best)):
                stationary = again
        return stationary

    def _descend(self, point: Point) -> Generator[Restored, None, bool]:
        """True if the descent ends because no step helps any more."""
        damping, slow = 1e-4, 0
        for _ in range(MAX_STEPS):
            size = norm(_residual(point))
            try:
                jacobian = _jacobian(point)
            except EvaluationError:
                return False
            if size <= norm(_residual(self.best)):
                self.best = point
                yield Restored(point)
            if point.infeasibility <= self._tolerance or (
                size <= self._goal and point.infeasibility <= 1e3 * self._goal
            ):
                return False
            if largest(point.x) > FAR and point.holds_to_rounding:
                return False
            found = _damped_step(point, jacobian, damping)
            if found is None or slow >= 3:
                return True
            point, damping = found
            slow = slow + 1 if norm(_residual(point)) > (1 - 1e-7) * size else 0
        return False


def _jacobian(point: Point) -> Matrix:
    """Of the residual: an inequality that holds has a row of zeros."""
    equal, unequal, violated = point.jacobian, point.inequality_jacobian, point.excess != 0
    if isinstance(equal, np.ndarray) and isinstance(unequal, np.ndarray):
        return np.concatenate([equal, unequal * violated[:, None]])
    unequal = sparse.csr_array(unequal).multiply(violated[:, None])
    return sparse.vstack([sparse.csr_array(equal), unequal], format="csc")


def _damped_step(point: Point, jacobian: Matrix, damping: float) -> tuple[Point, float] | None:
    """A point with a smaller violation and the damping for the next step, if there is one."""
    residual, model = _residual(point), point.model
    size, gradient = norm(residual), residual @ jacobian
    held = np.where(gradient > 0, point.x <= model.lower, point.x >= model.upper)
    if largest(gradient[~held]) <= 1e-14 * size:
        return None
    for _ in range(25):
        step = _bounded_step(point, jacobian, held, damping * min(1.0, size))
        predicted = size**2 - norm(residual + jacobian @ step) ** 2
        if predicted > 1e-15 * size**2 and (trial := model.at(point.x + step)).is_defined:
            ratio = (size**2 - norm(_residual(trial)) ** 2) / predicted
            if ratio > 1e-4:
                factor = 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 4.0
                return trial, max(1e-14, damping * factor)
        damping *= 8
    return None


def _bounded_step(point: Point, jacobian: Matrix, held: Array, damping: float) -> Array:
    """A damped Gauss–Newton step. A variable that would cross a bound is held at it."""
    lower, upper = point.model.lower - point.x, point.model.upper - point.x
    step = np.zeros(point.x.size)
    for _ in range(8):
        free = (~held).nonzero()[0]
        step[free] = 0.0
        step[free] = _least_squares(jacobian[:, free], _residual(point) + jacobian @ step, damping)
        crossed = (step < lower) | (step > upper)
        step, held = clip(step, lower, upper), held | crossed
        if held.all() or not crossed.any():
            break
    return step


def _least_squares(matrix: Matrix, residual: Array, damping: float) -> Array:
    """The p that minimises ‖residual + matrix p‖² + damping ‖p‖²."""
    (rows, size), root = matrix.shape, damping**0.5
    try:
        if isinstance(matrix, np.ndarray):
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            return np.asarray(-(values / (values**2 + damping) * (residual @ left)) @ right)
        # The augmented system stays sparse even where a column or a row is dense.
        blocks = [
            [root * sparse.eye_array(size), matrix.T],
            [matrix, -root * sparse.eye_array(rows)],
        ]
        factors = splu(sparse.block_array(blocks, format="csc"), diag_pivot_thresh=0.01)
        return np.asarray(factors.solve(np.concatenate([np.zeros(size), -residual]))[:size])
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise BreakdownError(f"the least-squares step failed ({error})") from error
