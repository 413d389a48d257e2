"""How the barrier's weight changes from one iteration to the next."""

import numpy as np

from rsqp.strategy import Array, largest
from rsqp_strategies.step._entry import LEAST_WEIGHT
from rsqp_strategies.step._interior import Interior, to_boundary
from rsqp_strategies.step._primal_dual import PrimalDual

FREE = 0.1  # a step at least this long is not hemmed in by the limits
FASTEST = 1e-2  # the most that the weight falls by at once


def lowered(here: Interior) -> float:
    """The weight falls, ever faster, as long as the point solves its problem to ten times it."""
    point, limits, weight = here.point, here.limits, here.point.model.weight
    if not limits.rows.size or point.largest_violation > 10 * weight:
        return weight
    # Large multipliers make large residuals, which say nothing of the distance.
    size = max(1.0, float(np.abs(np.append(here.multipliers, here.duals)).mean()) / 100)
    residual = largest(here.slope - limits.by_row(limits.signs * here.duals)) / size
    error, products = max(residual, point.largest_violation), point.room * here.duals
    while weight > LEAST_WEIGHT and max(error, largest(products - weight) / size) <= 10 * weight:
        weight = max(LEAST_WEIGHT, min(0.2 * weight, max(weight**1.5, FASTEST * weight)))
    return weight


def predicted(here: Interior, system: PrimalDual, weight: float) -> tuple[float, Array] | None:
    """Mehrotra's probe: a weight from how far a step with none would get, if it gets anywhere.

    With it come the products of that step's changes in the gaps and the duals, to correct for.
    """
    point, limits, duals = here.point, here.limits, here.duals
    widening = limits.signs * system.solve(here.slope, point.equalities)[0].take(limits.rows)
    change = -duals * (1 + widening / point.room)
    lengths = to_boundary(point.room, widening, 1.0), to_boundary(duals, change, 1.0)
    if min(lengths) <= FREE:
        return None
    now = point.room.dot(duals)
    share = (point.room + lengths[0] * widening).dot(duals + lengths[1] * change) / now
    # Far from feasibility a small weight would pin the iterates to their limits.
    wanted = max(now / duals.size * max(share**3, FASTEST), FASTEST * point.largest_violation)
    return max(LEAST_WEIGHT, min(weight, float(wanted))), widening * change
