from collections.abc import Generator, Iterator

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    KKTSystems,
    Matrix,
    Point,
    Restoration,
    Restored,
    Toolkit,
    largest,
    norm,
    option,
)
from rsqp_strategies.restoration._damped import (
    TO_BOUND,
    DampedStep,
    has_slopes,
    residual,
    residual_jacobian,
)
from rsqp_strategies.restoration.elastic import Elastic

NAME = "least-squares"
MAX_STEPS = 100
CRAWL = 8  # steps that fail to halve the violation: bounds or curvature are in the way
FAR = 1e9  # beyond this, rounding alone can exceed the tolerance
POOR, GOOD = 0.25, 0.75  # shares of the predicted fall, below and above which the damping changes
SHAKES = (1e-2, 0.3, 1.0)  # relative distances of fresh starts around a stationary violation


@attrs.frozen
class LeastSquares(Restoration):
    """Levenberg–Marquardt on the squared violation, and `elastic` if that is slow."""

    name = NAME
    reduction: float = option(
        1e-3, "Hand back once the violation has fallen to this share.", above=0, below=1
    )

    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        if not point.model.is_simulator:
            descent = _Descent(point, tolerance, self.reduction, tools.kkt)
            stationary = yield from descent.run()
            if not descent.crawls:
                yield Restored(descent.best, is_stuck=stationary)
                return
            for restored in Elastic().restore(descent.best, tolerance, tools):
                yield restored
                if restored.point.violation <= self.reduction * point.violation:
                    return


class _Descent:
    def __init__(self, start: Point, tolerance: float, reduction: float, kkt: KKTSystems) -> None:
        self.best, self._kkt = start, kkt
        self._tolerance, self.crawls = tolerance, False
        self._goal = reduction * norm(residual(start))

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
            if norm(residual(self.best)) < 0.99 * norm(residual(best)):
                stationary = again
        return stationary

    def _descend(self, point: Point) -> Generator[Restored, None, bool]:
        """True if the descent ends because no step helps any more."""
        damping, slow, sizes = 1e-4, 0, []
        for _ in range(MAX_STEPS):
            sizes.append(size := norm(residual(point)))
            try:
                jacobian = residual_jacobian(point)
            except EvaluationError:
                return False
            if size <= norm(residual(self.best)):
                self.best = point
                yield Restored(point, NAME, details={"damping": damping})
            if size <= self._goal or point.is_feasible(self._tolerance):
                return False
            if largest(point.x) > FAR and point.holds_to_rounding:
                return False
            if point.model.has_hessian and len(sizes) > CRAWL and size > 0.5 * sizes[-1 - CRAWL]:
                self.crawls = not slow
                if self.crawls:
                    return False
            found = _damped_step(point, jacobian, damping, self._kkt)
            if found is None or slow >= 3:
                return True
            point, damping = found
            slow = slow + 1 if norm(residual(point)) > (1 - 1e-7) * size else 0
        return False


def _damped_step(
    point: Point, jacobian: Matrix, damping: float, kkt: KKTSystems
) -> tuple[Point, float] | None:
    """A point with a smaller violation and the damping for the next step, if there is one."""
    size, gradient, model = norm(residual(point)), residual(point) @ jacobian, point.model
    held = np.where(gradient > 0, point.x <= model.lower, point.x >= model.upper)
    if largest(gradient[~held]) <= 1e-14 * size:
        return None
    for _ in range(25):
        step = DampedStep(point, jacobian, held, damping * min(1.0, size), kkt)
        predicted = size**2 - norm(step.expected) ** 2
        if predicted > 1e-15 * size**2 and (trial := model.at(point.x + step.direction)).is_defined:
            fall = size**2 - norm(residual(trial)) ** 2
            if fall < GOOD * predicted:
                bent = model.at(trial.x + step.correction(trial))
                if bent.is_defined and (more := size**2 - norm(residual(bent)) ** 2) > fall:
                    trial, fall = bent, more
            if fall > 1e-4 * predicted and not has_slopes(trial):
                trial = model.at(point.x + TO_BOUND * (trial.x - point.x))
                fall = size**2 - norm(residual(trial)) ** 2 if trial.is_defined else 0.0
            if fall > 1e-4 * predicted and has_slopes(trial):
                factor = 0.1 if fall > GOOD * predicted else 1.0 if fall > POOR * predicted else 4.0
                return trial, max(1e-14, damping * factor)
        damping *= 8
    return None
