"""A result, or a point on the way, as cyipopt's dicts."""

from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array, transposed_times
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._run.result import Result, final_point
from rsqp.frontends._ipopt.solution import Solution, solution_at, solution_of
from rsqp.frontends._ipopt.statuses import status_of


def info_of(result: Result, count: int) -> dict[str, Any]:
    point = final_point(result)
    sign = 1.0 if point is None else point.model.evaluator.sign
    return _values(solution_of(result, count), sign) | {
        "obj_val": result.fun,
        "status": status_of(result)[0],
        "status_msg": result.message.encode(),
    }


def _values(solution: Solution, sign: float) -> dict[str, Any]:
    bounds = solution.bounds
    return {
        "x": solution.x,
        "g": solution.constraints,
        "mult_g": solution.rows,
        "mult_x_L": np.where(sign * bounds < 0, -bounds, 0.0),
        "mult_x_U": np.where(sign * bounds > 0, bounds, 0.0),
    }


class Current(NamedTuple):
    point: ScaledPoint
    state: State | None

    def iterate(self) -> dict[str, Any]:
        return _values(solution_at(*self), self.point.model.evaluator.sign)

    def violations(self) -> dict[str, Any]:
        evaluator, sample = self.point.model.evaluator, self.point.sample
        found, own = solution_at(*self), self.iterate()
        x, g, sign = found.x, found.constraints, evaluator.sign
        lower, upper = evaluator.constraint_limits
        slopes = sign * sample.gradient + transposed_times(sample.jacobian, found.rows)
        gaps = np.where(sign * found.rows < 0, g - lower, upper - g)
        return {
            "x_L_violation": np.maximum(0.0, evaluator.lower - x),
            "x_U_violation": np.maximum(0.0, x - evaluator.upper),
            "compl_x_L": _products(own["mult_x_L"], x - evaluator.lower),
            "compl_x_U": _products(own["mult_x_U"], evaluator.upper - x),
            "grad_lag_x": slopes + found.bounds,
            "g_violation": np.maximum(0.0, np.maximum(lower - g, g - upper)),
            "compl_g": _products(found.rows, gaps),
        }


def _products(multipliers: Array, gaps: Array) -> Array:
    """A limit that does not exist has no multiplier."""
    return np.asarray(abs(multipliers) * np.where(np.isfinite(gaps), gaps, 0.0))
