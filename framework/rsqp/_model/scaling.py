"""Scale factors. They are powers of two, so scaling and unscaling round nothing."""

import attrs
import numpy as np

from rsqp._arrays import Array, clip, largest, row_sizes
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.shapes import positive

SMALLEST_SLOPE, LARGEST_SLOPE = 0.1, 100.0
NARROW_BOX, LARGE_START, HUGE = 1e-2, 30.0, 1e3


@attrs.frozen(eq=False)
class Scaling:
    """The typical size of each quantity. The solver sees the quantity divided by it."""

    objective: float
    variables: Array
    constraints: Array


def _power_of_two(sizes: Array) -> Array:
    rounded: Array = np.exp2(np.rint(np.log2(sizes)))
    return rounded


def _function_sizes(slopes: Array, floors: Array) -> Array:
    """Sizes that bring each function's steepest slope into a moderate range.

    A slope can vanish at the start by chance, so a function counts as small only
    if its value, spread over the variables (`floors`), is small too.
    """
    slopes = np.where(slopes > 0, np.maximum(slopes, np.minimum(floors, 1.0)), 1.0)
    sizes = np.where(slopes < SMALLEST_SLOPE, slopes, np.maximum(1.0, slopes / LARGEST_SLOPE))
    return clip(sizes, 1e-12, 1e100)


def _variable_sizes(evaluator: Evaluator, start: Sample) -> Array:
    """1, unless the start or the bounds show that a variable is large or tiny."""
    size = np.abs(start.x)
    steep = (np.abs(start.gradient) > HUGE) & (
        np.abs(start.gradient * size) > 1e-2 * abs(start.objective)
    )
    sizes = np.where((size > LARGE_START) | (steep & (size < 1 / HUGE)), size, 1.0)
    width = evaluator.upper - evaluator.lower
    if np.count_nonzero(narrow := (width > 0) & (width < NARROW_BOX)):
        reach = np.maximum(np.abs(evaluator.lower), np.abs(evaluator.upper))
        sizes[narrow] = np.minimum(reach[narrow], 1.0)
    return _power_of_two(sizes)


def choose_scaling(evaluator: Evaluator, start: Sample, automatic: bool) -> Scaling:
    """The user's scales where given; else, if `automatic`, scales read off the start."""
    problem, n, m = evaluator.problem, start.x.size, start.constraints.size
    variables, sizes = np.ones(n), np.ones(m + 1)
    width = evaluator.upper - evaluator.lower
    if problem.variable_scale is not None:
        variables = _power_of_two(positive(problem.variable_scale, n, "variable_scale"))
    elif automatic:
        variables = _variable_sizes(evaluator, start)
    if automatic:
        weights = variables * (width > 0)
        slopes = np.ones(m + 1)
        slopes[0] = largest(start.gradient * weights)
        if problem.factors is None:
            jacobian = start.jacobian
            if (weights != 1).any():
                dense = isinstance(jacobian, np.ndarray)
                jacobian = jacobian * weights if dense else jacobian.multiply(weights).tocsr()
            slopes[1:] = row_sizes(jacobian)
        excess = start.constraints - clip(start.constraints, *evaluator.constraint_limits)
        values = np.abs(np.concatenate([[start.objective], excess]))
        sizes = _function_sizes(slopes, values / (n + np.abs(start.x / variables).sum()))
    if problem.objective_scale is not None:
        sizes[:1] = positive(problem.objective_scale, 1, "objective_scale")
    if problem.constraint_scale is not None:
        sizes[1:] = positive(problem.constraint_scale, m, "constraint_scale")
    sizes = _power_of_two(sizes)
    return Scaling(float(sizes[0]), variables, sizes[1:])
