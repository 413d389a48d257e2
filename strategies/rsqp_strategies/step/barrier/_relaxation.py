"""Which rows the barrier problem relaxes by a quadratic penalty, and from when.

Products are relaxed from the start, as by Raghunathan and Biegler (2005). Others wait for a sign of
degeneracy, as in Thierry and Biegler (2020), since large multipliers that are true would suffer.
"""

import numpy as np

from rsqp.strategy import largest
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._problem import BarrierModel, BarrierPoint, Bounds, Relaxed
from rsqp_strategies.step.barrier._products import product_rows

PATIENCE = 10  # steps in a row that need δ_w, after which large multipliers are suspect
LARGE = 1e3  # a multiplier, over the gradient


def of_products(here: Interior, weight: float) -> Interior:
    if not (weight and here.multipliers.size and here.duals.size):
        return here
    rows = product_rows(here.point.inner).nonzero()[0]
    return _in_problem(here, Relaxed(rows, np.full(rows.size, weight))) if rows.size else here


def of_all_rows(here: Interior, weight: float) -> Interior:
    """Those that are relaxed already keep their weights. Without bounds there is no μ."""
    count, earlier = here.multipliers.size, here.bounds.relaxed
    if not (weight and earlier.rows.size < count and here.duals.size):
        return here
    weights = np.full(count, weight)
    weights[earlier.rows] = earlier.weights
    return _in_problem(here, Relaxed(np.arange(count), weights))


def has_inflated_multipliers(here: Interior, shifted_steps: int) -> bool:
    """With no interior they grow as μ over the violation, and their terms make W indefinite."""
    if shifted_steps < PATIENCE:
        return False
    return largest(here.multipliers) > LARGE * max(1.0, largest(here.point.inner.gradient))


def _in_problem(here: Interior, relaxed: Relaxed) -> Interior:
    """The same point and multipliers, with r at zero."""
    point = here.point
    bounds = Bounds(point.inner.model, relaxed)
    model = BarrierModel(bounds, point.model.parameter)
    values = np.concatenate([point.x[: bounds.first_r], np.zeros(relaxed.rows.size)])
    return Interior(BarrierPoint(model, values, point.inner), here.multipliers, here.duals)
