"""How far an iterate is from a KKT point."""

import attrs
import numpy as np

from rsqp._base.arrays import largest
from rsqp._model.scaled import as_scaled
from rsqp._strategy.values import Iterate


@attrs.frozen
class Errors:
    """The first two are in the user's units, and decide whether success may be claimed."""

    infeasibility: float
    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float
    leverage: float  # how much f changes, to first order, if one variable doubles


def measure(iterate: Iterate) -> Errors:
    point, active, model = iterate.point, iterate.active, iterate.point.model
    units, residual = as_scaled(point).units, iterate.basis.residual(iterate.reduced_gradient)
    complementarity = 0.0
    if active.rows.size:
        rows, multipliers, values = active.rows, active.multipliers, point.rows[active.rows]
        limit = np.where(multipliers > 0, model.row_upper[rows], model.row_lower[rows])
        complementarity = largest(multipliers * (values - limit))
    error, slope = largest(residual), largest(point.gradient)
    scaled = max(error, complementarity) / max(1.0, slope)
    if not units.keeps_variables:
        error, slope = largest(residual / units.sizes), largest(point.gradient / units.sizes)
    own = max(error, complementarity) / max(1 / units.objective, slope)
    return Errors(point.infeasibility, own, scaled, largest(residual * point.x))


def multiplier_error(iterate: Iterate) -> float:
    """How far g + Jᵀλ is from what the basis makes of it, relative to max(1, ‖g‖∞).

    It is large if dependent equalities were taken for independent. Z is then too small,
    and Zᵀg vanishes at points that are no solution.
    """
    point, units = iterate.point, as_scaled(iterate.point).units
    if point.model.is_simulator or not point.equalities.size:
        return 0.0
    residual = iterate.gradient + point.jacobian.T.dot(iterate.multipliers)
    error = largest((residual - iterate.basis.residual(iterate.reduced_gradient)) / units.sizes)
    return error / max(1 / units.objective, largest(point.gradient / units.sizes))
