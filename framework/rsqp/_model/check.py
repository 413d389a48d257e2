"""Compares a problem's derivatives with finite differences."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import DENSE_LIMIT, EPSILON, Array, dense
from rsqp._base.errors import InputError
from rsqp._model.differences import central_slopes
from rsqp._model.evaluator import Evaluator
from rsqp._model.inputs import broadcast
from rsqp._model.problem import Problem


@attrs.frozen
class WrongDerivative:
    function: str  # "gradient", "residual_jacobian", "jacobian" or "hessian"
    index: tuple[int, ...]
    given: float
    estimate: float

    def __str__(self) -> str:
        index = ", ".join(map(str, self.index))
        entry = f"{self.function}[{index}]"
        return f"{entry} is {self.given:.8g}, but differences give {self.estimate:.8g}"


def check_derivatives(
    problem: Problem, x: ArrayLike | None = None, tolerance: float = 1e-5
) -> list[WrongDerivative]:
    """The entries that differ from central differences by a relative `tolerance`, worst first.

    It looks at `x`, or else near the start, because many mistakes vanish at a start of zeros.
    """
    n = problem.x0.size
    if x is None:
        x = problem.x0 + 0.01 * (1 + abs(problem.x0)) * np.random.default_rng(0).uniform(0.5, 1, n)
    evaluator = Evaluator(attrs.evolve(problem, maximize=False), broadcast(x, n, "x"))
    sample = evaluator.at(evaluator.start)
    sample.evaluate()
    m = sample.constraints.size
    has_hessian = problem.hessian is not None or problem.hessian_product is not None
    if n * max(m, evaluator.objective.size, n * has_hessian) > DENSE_LIMIT // 10:
        raise InputError(
            "The check is dense, and this problem is too large. Check a small instance."
        )
    weights = np.linspace(1.0, 2.0, m)

    def slopes(at: Array) -> Array:
        return evaluator.at(at).lagrangian_gradient(weights)

    wrong = _of_objective(evaluator, tolerance)
    if problem.factors is None and m:
        given = dense(sample.jacobian)
        found = _compare(evaluator, lambda at: evaluator.at(at).constraints, given, tolerance)
        wrong += [WrongDerivative("jacobian", (i, j), *pair) for i, j, pair in found]
    if has_hessian and not wrong:
        given = evaluator.hessian_times(sample.x, weights, np.eye(n))
        found = _compare(evaluator, slopes, given, tolerance)
        wrong = [WrongDerivative("hessian", (i, j), *pair) for i, j, pair in found]
    return sorted(wrong, key=lambda entry: -abs(entry.given - entry.estimate))


def _of_objective(evaluator: Evaluator, tolerance: float) -> list[WrongDerivative]:
    """In a fit, the entries of the residuals' Jacobian tell more than the gradient's would."""
    sample = evaluator.at(evaluator.start)
    sample.differentiate()
    if sample.linearisation is not None:
        given = dense(sample.linearisation.given_jacobian)
        found = _compare(evaluator, evaluator.objective.values, given, tolerance)
        return [WrongDerivative("residual_jacobian", (i, j), *pair) for i, j, pair in found]

    def value(at: Array) -> Array:
        return np.array([evaluator.at(at).objective])

    found = _compare(evaluator, value, sample.gradient[None], tolerance)
    return [WrongDerivative("gradient", (j,), *pair) for _, j, pair in found]


def _compare(
    evaluator: Evaluator, function: Callable[[Array], Array], given: Array, tolerance: float
) -> list[tuple[int, int, tuple[float, float]]]:
    x, box = evaluator.start, evaluator.box
    centre = function(x)
    estimate, coarser = (central_slopes(function, x, box, step) for step in (2.0**-18, 2.0**-16))
    rounding = 1e7 * EPSILON * np.abs(centre)[:, None] / np.maximum(np.abs(x), box.typical + 1e-300)
    allowed = tolerance * np.abs(estimate) + 4 * np.abs(estimate - coarser) + rounding
    allowed += 1e-8 * np.abs(estimate).max(axis=1, keepdims=True) + 1e-10
    rows, columns = ((np.abs(given - estimate) > allowed) & (box.lower < box.upper)).nonzero()
    return [
        (int(i), int(j), (float(given[i, j]), float(estimate[i, j])))
        for i, j in zip(rows, columns, strict=True)
    ]
