import attrs
import numpy as np

from rsqp.strategy import Array, LinearRows, Presolve, Reduction
from rsqp_strategies._numerics import EPSILON


@attrs.frozen
class ForcingRows(Presolve):
    """A linear row that can hold only with all its variables on their bounds fixes them there.

    Such a row leaves the feasible set no interior, and the barrier problem no solution.
    """

    name = "forcing-rows"

    def reduce(self, linear: LinearRows) -> Reduction:
        is_least = _meets(linear.least_activity, linear.row_upper, linear.rounding)
        is_greatest = _meets(linear.greatest_activity, linear.row_lower, linear.rounding)
        is_forcing = is_least | is_greatest
        places = is_forcing[linear.entry_rows].nonzero()[0]
        rows, columns = linear.entry_rows[places], linear.matrix.indices[places]
        is_at_lower = (linear.matrix.data[places] > 0) == is_least[rows]
        values = np.where(is_at_lower, linear.lower[columns], linear.upper[columns])
        return Reduction(
            dropped=is_forcing.nonzero()[0], rows=rows, columns=columns, lower=values, upper=values
        )


def _meets(activity: Array, limit: Array, rounding: Array) -> Array:
    is_near = abs(activity - limit) <= rounding + 4 * EPSILON * abs(limit)
    return np.asarray(is_near & np.isfinite(limit))
