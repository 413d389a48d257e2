"""The values and the multipliers at a point, with Ipopt's signs."""

import contextlib
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import BreakdownError, EvaluationError, InputError
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._run.result import Multipliers, Result, final_point, multipliers_at


class Solution(NamedTuple):
    """∇f + Jᵀ rows + bounds = 0. A multiplier that is not known is zero, and such a value NaN."""

    x: Array
    objective: float
    constraints: Array
    rows: Array
    bounds: Array


def solution_of(result: Result, count: int) -> Solution:
    """`count` is the number of constraints."""
    point, multipliers = final_point(result), None
    constraints = np.full(count, np.nan) if point is None else point.sample.constraints
    with contextlib.suppress(InputError, EvaluationError):
        multipliers = result.multipliers
    return _solution(result.x, result.fun, constraints, multipliers)


def solution_at(point: ScaledPoint, state: State | None) -> Solution:
    """During a run. A restoration has no state, and so no multipliers."""
    sample, multipliers = point.sample, None
    if state is not None and state.point is point:
        with contextlib.suppress(BreakdownError, EvaluationError):
            multipliers = multipliers_at(state)
    objective = point.model.evaluator.sign * sample.objective
    return _solution(sample.x.copy(), objective, sample.constraints, multipliers)


def _solution(
    x: Array, objective: float, constraints: Array, multipliers: Multipliers | None
) -> Solution:
    rows, bounds = np.zeros(constraints.size), np.zeros(x.size)
    if multipliers is not None:
        rows, bounds = 0.0 - multipliers.constraints, 0.0 - multipliers.bounds
    return Solution(x, objective, constraints.copy(), rows, bounds)
