"""The values and the multipliers at a point, with Ipopt's signs."""

import contextlib
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import BreakdownError, EvaluationError, InputError
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._run.result import Result, final_point, multipliers_at


class Solution(NamedTuple):
    """∇f + Jᵀ rows + bounds = 0. A multiplier that is not known is zero, and such a value NaN."""

    x: Array
    objective: float
    constraints: Array
    rows: Array
    bounds: Array


def solution_of(result: Result, count: int) -> Solution:
    """`count` is the number of constraints."""
    found = _unknown(result.x, result.fun, count)
    if (point := final_point(result)) is not None:
        found = found._replace(constraints=point.sample.constraints.copy())
    with contextlib.suppress(InputError, EvaluationError):
        own = result.multipliers
        found = found._replace(rows=-own.constraints, bounds=-own.bounds)
    return found


def solution_at(point: ScaledPoint, state: State | None) -> Solution:
    """During a run. A restoration has no state, and so no multipliers."""
    sample = point.sample
    objective = point.model.evaluator.sign * sample.objective
    found = _unknown(sample.x.copy(), objective, sample.constraints.size)
    found = found._replace(constraints=sample.constraints.copy())
    if state is not None and state.point is point:
        with contextlib.suppress(BreakdownError, EvaluationError):
            own = multipliers_at(state)
            found = found._replace(rows=-own.constraints, bounds=-own.bounds)
    return found


def _unknown(x: Array, objective: float, count: int) -> Solution:
    return Solution(x, objective, np.full(count, np.nan), np.zeros(count), np.zeros(x.size))
