"""From a point that may lie on its bounds to an interior one, with a barrier parameter to suit."""

import numpy as np

from rsqp.strategy import ActiveSet, Array, Iterate, Point, largest, transposed_times
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._problem import BarrierModel, Bounds

LEAST = 1e-14  # barrier parameter
LEAST_PUSH = 1e-6
MOBILITY = 3e-2  # times its error, the least μ for a warm start: it must be able to move


def cold(point: Point, parameter: float, push: float) -> Interior:
    bounds = Bounds(point.model)
    first = BarrierModel(bounds, parameter).lifted(point, bounds.margins(push))
    return Interior(first, np.zeros(first.equalities.size), duals=np.ones(bounds.rows.size))


def centred(point: Point, parameter: float, push: float) -> Interior:
    """After a restoration or a restart, whose point has no multipliers."""
    # A larger push would undo what a restoration has gained.
    push = min(push, parameter, max(point.largest_violation, LEAST_PUSH))
    bounds = Bounds(point.model)
    first = BarrierModel(bounds, parameter).lifted(point, bounds.margins(push))
    return Interior(first, np.zeros(first.equalities.size), duals=parameter / first.slacks)


def warm(point: Point, equal: Array, active: ActiveSet, *, most: float, push: float) -> Interior:
    """As near the point and its multipliers as their distance from a solution allows."""
    bounds = Bounds(point.model)
    signed = np.zeros(bounds.size)
    signed[active.rows] = active.multipliers
    duals = np.maximum(0.0, -bounds.changes(signed))
    error = largest(point.adjusted_gradient(active) + transposed_times(point.jacobian, equal))
    least = max(MOBILITY * error, MOBILITY * point.largest_violation, LEAST)
    parameter = min(most, max(parameter_of(point, active), least))
    margins = np.minimum(push * bounds.spans, 0.1 * parameter / np.maximum(duals, parameter**0.5))
    first = BarrierModel(bounds, parameter).lifted(point, np.maximum(margins, bounds.margins(0.0)))
    multipliers = np.concatenate([equal, signed[point.x.size :]])
    return Interior(first, multipliers, duals=np.maximum(duals, 0.1 * parameter / first.slacks))


def affordable_parameter(point: Point, near: Iterate | None) -> float:
    """Where a run goes on from a lower point: each bound's μ takes back so much of that gain."""
    if near is None or near.point.model is not point.model:
        return np.inf
    gain = near.point.objective - point.objective
    if gain <= 0:
        return np.inf
    share = gain / max(1, near.active.rows.size)
    return max(share, parameter_of(near.point, near.active), LEAST)


def parameter_of(point: Point, active: ActiveSet) -> float:
    """The μ that some multipliers go with: the median of their products with their slacks."""
    products = (abs(active.multipliers) * point.gaps(active))[active.multipliers != 0]
    if not products.size:
        return 0.0
    middle = products.size // 2
    return float(np.partition(products, middle)[middle])
