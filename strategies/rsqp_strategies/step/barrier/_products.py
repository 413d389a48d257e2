"""Finds the rows that state complementarity as products, from values and derivatives alone.

By Euler's theorem on homogeneous functions, Σⱼ Jᵢⱼ (xⱼ − boundⱼ) is twice a sum of products of
distances from bounds. One term of that sum is the whole of a row with such a distance as a factor.
"""

import contextlib

import numpy as np
from scipy import sparse

from rsqp import EvaluationError
from rsqp.strategy import Array, Point

TOLERANCE = 1e-6  # of a row's value
PROBE = 1e-2  # of a variable's size


def product_rows(point: Point) -> Array:
    """Whether each equality, and then each inequality, is one. `point` is inside its bounds."""
    found = _obeys_euler(point)
    if not found.any():
        return found
    # At a start of equal values, linear rows obey it by chance, as any of one variable does.
    with contextlib.suppress(EvaluationError):
        probe = _nearby(point)
        change = abs(probe.constraint_jacobian - point.constraint_jacobian).sum(axis=1)
        is_bent = change > TOLERANCE * abs(point.constraint_jacobian).sum(axis=1)
        return np.asarray(found & is_bent & _obeys_euler(probe))
    return np.zeros(found.size, dtype=bool)


def _obeys_euler(point: Point) -> Array:
    model, jacobian = point.model, point.constraint_jacobian
    if isinstance(jacobian, np.ndarray):
        jacobian = sparse.csr_array(jacobian)
    lower, upper = model.row_lower[model.size :], model.row_upper[model.size :]
    limits = np.where(upper < np.inf, upper, lower)
    values = np.concatenate([point.equalities, point.inequalities - limits])
    rows = np.arange(values.size).repeat(np.diff(jacobian.indptr))
    slopes, columns = jacobian.data / values[rows], jacobian.indices
    distances = np.where(
        slopes > 0, (point.x - model.lower)[columns], (point.x - model.upper)[columns]
    )
    shares = np.where(slopes == 0, 0.0, slopes * distances)  # of the row's value
    found = abs(np.bincount(rows, shares, values.size) - 2) < TOLERANCE
    found[rows[abs(shares - 1) < TOLERANCE]] = True
    return np.asarray(found)


def _nearby(point: Point) -> Point:
    """Each variable moves away from its nearer bound, by a share of its own."""
    model, x = point.model, point.x
    below, above = x - model.lower, model.upper - x
    lengths = PROBE * np.minimum(1 + abs(x), below + above)
    shares = np.random.default_rng(0).uniform(0.5, 1.0, x.size)
    return model.at(x + np.where(below < above, shares, -shares) * lengths)
