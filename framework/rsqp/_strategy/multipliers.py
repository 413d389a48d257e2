"""Multipliers from a basis, refined until they show all that its reduced gradient does."""

import numpy as np

from rsqp._base.arrays import Array, largest, transposed_times
from rsqp._base.errors import or_breakdown
from rsqp._strategy.hessian import can_carry
from rsqp._strategy.values import Iterate

NEAR = 1e-5  # a scaled reduced gradient, above which the multipliers need no care
TINY = 1e-2  # a variable's scale
REFINEMENTS = 3


def reduced_residual(iterate: Iterate, sizes: Array) -> Array:
    """g + Jᵀλ as the basis has it, without λ. `sizes` are the variables' scales.

    A basis spreads it evenly in the scaled units, and in a tiny variable's own unit a share looks
    huge. So near a solution it is the one that is least in the user's units.
    """
    residual = iterate.basis.residual(iterate.reduced_gradient)
    if _has_tiny_units(iterate, sizes) and _is_near(iterate):
        return _least_with_same_slopes(iterate, iterate.reduced_gradient, sizes)
    return residual


def refined_multipliers(iterate: Iterate, sizes: Array) -> Array:
    """λ for which g + Jᵀλ comes nearest to `reduced_residual`."""
    multipliers, basis, point = iterate.multipliers, iterate.basis, iterate.point
    if not (multipliers.size and iterate.has_basis and _is_near(iterate)):
        return multipliers
    wanted = iterate.gradient - reduced_residual(iterate, sizes)
    slope = largest(point.gradient / sizes)
    best = multipliers
    least = np.inf
    for _ in range(REFINEMENTS):
        left = wanted + transposed_times(point.jacobian, multipliers)
        error = largest(left / sizes)
        if not error < least:
            break
        best = multipliers
        least = error
        if error <= 1e-9 * slope:
            break
        if _has_tiny_units(iterate, sizes):  # what no λ can remove must not land on those variables
            left = left - _least_with_same_slopes(iterate, basis.reduce(left), sizes)
        multipliers = multipliers + basis.multipliers(left)
    return best


def _is_near(iterate: Iterate) -> bool:
    return largest(iterate.reduced_gradient) < NEAR * max(1.0, largest(iterate.point.gradient))


def _has_tiny_units(iterate: Iterate, sizes: Array) -> bool:
    basis = iterate.basis
    is_tiny = bool(np.minimum.reduce(sizes, initial=1.0) < TINY)
    return is_tiny and iterate.has_basis and basis.dimension > 0 and can_carry(basis)


def _least_with_same_slopes(iterate: Iterate, reduced: Array, sizes: Array) -> Array:
    """The v with Zᵀv = reduced that is least in the user's units."""
    weighted = iterate.basis.matrix().T * sizes
    return np.asarray(or_breakdown(np.linalg.lstsq, weighted, reduced, rcond=0)[0] * sizes)
