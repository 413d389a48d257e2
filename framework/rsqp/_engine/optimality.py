"""How far an iterate is from a KKT point."""

import attrs
import numpy as np

from rsqp._arrays import largest
from rsqp._model.model import Point
from rsqp._values import Iterate


@attrs.frozen
class Errors:
    """The first two are in the user's units, and decide whether success may be claimed."""

    infeasibility: float
    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float
    leverage: float  # how much f changes, to first order, if one variable doubles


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
    return Errors(point._infeasibility, own, scaled, largest(residual * point.x))


def holds_to_rounding(point: Point) -> bool:
    """Whether each violation is negligible beside the terms that make up its constraint."""
    if point.model.is_simulator:
        return point.violation <= 1e-10 * largest(point.x)
    parts = (point.equalities, point.jacobian), (point.excess, point.inequality_jacobian)
    return all((abs(values) <= 1e-10 * (abs(rows) @ abs(point.x))).all() for values, rows in parts)


def multiplier_error(iterate: Iterate) -> float:
    """How far g + Jᵀλ is from what the basis makes of it, relative to max(1, ‖g‖∞).

    It is large if dependent equalities were taken for independent. Z is then too small,
    and Zᵀg vanishes at points that are no solution.
    """
    point, model = iterate.point, iterate.point.model
    if model.is_simulator or not point.equalities.size:
        return 0.0
    residual = iterate.gradient + point.jacobian.T.dot(iterate.multipliers)
    error = largest((residual - iterate.basis.residual(iterate.reduced_gradient)) / model._sizes)
    return error / max(1 / model._scaling.objective, largest(point.gradient / model._sizes))
