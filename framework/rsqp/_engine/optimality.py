"""How far an iterate is from a KKT point."""

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest, total
from rsqp._base.errors import or_breakdown
from rsqp._model.scaled import as_scaled
from rsqp._strategy.hessian import can_carry
from rsqp._strategy.values import Iterate

NEAR, TINY = 1e-5, 1e-2  # a scaled residual, and a variable's size
REFINEMENTS = 3


@attrs.frozen
class Errors:
    """The first is in the user's units, and decides whether success may be claimed."""

    optimality: float  # the KKT residual over max(1, ‖g‖∞), complementarity included
    scaled_optimality: float
    leverage: float  # how much f changes, to first order, if one variable doubles
    gap: float  # how much f would fall if every active limit were met


def measure(iterate: Iterate) -> Errors:
    point, active = iterate.point, iterate.active
    units, residual = as_scaled(point).units, iterate.basis.residual(iterate.reduced_gradient)
    complementarity = gap = 0.0
    if active.rows.size:
        products = np.where(active.multipliers, active.multipliers * point.gaps(active), 0.0)
        complementarity, gap = largest(products), total(products)
    error, slope = largest(residual), largest(point.gradient)
    scaled = max(error, complementarity) / max(1.0, slope)
    if not units.keeps_variables:
        error, slope = (
            largest(_own_residual(iterate, residual) / units.sizes),
            largest(point.gradient / units.sizes),
        )
    own = max(error, complementarity) / max(1 / units.objective, slope)
    return Errors(own, scaled, largest(residual * point.x), gap)


def _own_residual(iterate: Iterate, residual: Array) -> Array:
    """A basis's g + Jᵀλ, for the λ that makes it least in the user's units, where that matters.

    A basis spreads the residual evenly in ours, and in a tiny variable's unit a share looks huge.
    """
    is_near = 0 < largest(residual) < NEAR * max(1.0, largest(iterate.point.gradient))
    if not (is_near and _has_tiny_units(iterate)):
        return residual
    return _least_with_same_slopes(iterate, iterate.reduced_gradient)


def _has_tiny_units(iterate: Iterate) -> bool:
    sizes = as_scaled(iterate.point).units.sizes
    return bool(sizes.min() < TINY and iterate.has_basis and can_carry(iterate.basis))


def _least_with_same_slopes(iterate: Iterate, reduced: Array) -> Array:
    """The v with Zᵀv = reduced that is least in the user's units."""
    sizes = as_scaled(iterate.point).units.sizes
    weighted = iterate.basis.matrix().T * sizes
    return np.asarray(or_breakdown(np.linalg.lstsq, weighted, reduced, rcond=0)[0] * sizes)


def confirmed_multipliers(iterate: Iterate) -> tuple[Array, float]:
    """λ, and how far g + Jᵀλ is from what the basis makes of it, relative to max(1, ‖g‖∞).

    That is large if dependent equalities were taken for independent. Z is then too small,
    and Zᵀg vanishes at points that are no solution.
    """
    point, basis, units = iterate.point, iterate.basis, as_scaled(iterate.point).units
    if point.model.is_simulator or not point.equalities.size:
        return np.zeros(0), 0.0
    wanted = iterate.gradient - _own_residual(iterate, basis.residual(iterate.reduced_gradient))
    slope = max(1 / units.objective, largest(point.gradient / units.sizes))
    multipliers, best = iterate.multipliers, (iterate.multipliers, np.inf)
    for _ in range(REFINEMENTS):
        left = wanted + multipliers @ point.jacobian
        if not (error := largest(left / units.sizes) / slope) < best[1]:
            break
        best = multipliers, error
        if error < 1e-9 or not iterate.has_basis:
            break
        if _has_tiny_units(iterate):  # what no λ can remove must not land on those variables
            left = left - _least_with_same_slopes(iterate, basis.reduce(left))
        multipliers = multipliers + basis.multipliers(left)
    return best
