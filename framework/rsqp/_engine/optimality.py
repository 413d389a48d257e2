"""How far an iterate is from a KKT point."""

from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, largest, transposed_times
from rsqp._model.scaled import ScaledPoint
from rsqp._strategy.multipliers import reduced_residual, refined_multipliers
from rsqp._strategy.values import Iterate


class Errors(NamedTuple):
    """The first is in the user's units, and decides whether success may be claimed."""

    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float
    gap: float  # how much f would fall if every active limit were met
    residual: Array  # ∇L
    multipliers: Array | None  # the λ behind it, or None after the reduced test


def measure(point: ScaledPoint, iterate: Iterate, computes_multipliers: bool) -> Errors:
    """From the model's own derivatives, so that no step can make a point look better than it is."""
    active, equal = iterate.active, None
    if computes_multipliers:
        equal = refined_multipliers(iterate, point.units.sizes)
        residual = iterate.gradient + transposed_times(point.jacobian, equal)
    else:
        residual = reduced_residual(iterate, point.units.sizes)
    units, complementarity, gap = point.units, 0.0, 0.0
    if active.rows.size:
        products = np.fmax(abs(active.multipliers) * point.gaps(active), 0.0)  # 0 · ∞ is 0
        complementarity, gap = products.item(products.argmax()), float(np.add.reduce(products))
    error, slope = largest(residual), largest(point.gradient)
    scaled = max(error, complementarity) / max(1.0, slope)
    if not units.keeps_variables:
        error, slope = largest(residual / units.sizes), largest(point.gradient / units.sizes)
    own = max(error, complementarity) / max(1 / units.objective, slope)
    return Errors(own, scaled, gap, residual, equal)
