"""How far an iterate is from a KKT point."""

import attrs
import numpy as np

from rsqp._arrays import largest
from rsqp._values import Iterate


@attrs.frozen
class Errors:
    """The first two are in the user's units, and decide whether success may be claimed."""

    infeasibility: float
    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float


def measure(iterate: Iterate) -> Errors:
    point, active, model = iterate.point, iterate.active, iterate.point.model
    residual = iterate.basis.residual(iterate.reduced_gradient)
    complementarity = 0.0
    if active.rows.size:
        rows, multipliers, values = active.rows, active.multipliers, point._values[active.rows]
        limit = np.where(multipliers > 0, model.row_upper[rows], model.row_lower[rows])
        complementarity = largest(multipliers * (values - limit))
    error, slope = largest(residual), largest(point.gradient)
    scaled = max(error, complementarity) / max(1.0, slope)
    if not model._own_variables:
        error, slope = largest(residual / model._sizes), largest(point.gradient / model._sizes)
    own = max(error, complementarity) / max(1 / model._scaling.objective, slope)
    return Errors(point._infeasibility, own, scaled)
