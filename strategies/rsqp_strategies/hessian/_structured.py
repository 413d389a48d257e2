"""Structured BFGS updates (Dennis, Martínez and Tapia, 1989): they add what RᵀR lacks of W."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from rsqp.strategy import Array, WholeHessian
from rsqp_strategies.hessian._dense import bfgs_update

LEAST_CURVATURE = 1e-2  # of sᵀBs: a pair with less is left out
SPREAD = 100.0  # times the curvature that a variable's own entry of y♯ shows


class Pair(NamedTuple):
    s: Array
    unexplained: Array  # y♯: the change in ∇L that RᵀR does not account for


Pairs = tuple[Pair, ...]


def cholesky_factor(matrix: Array) -> Array | None:
    triangle, failed = lapack.dpotrf(matrix)
    return None if failed or not matrix.size else triangle


def _shift(pairs: Pairs) -> Array:
    """A diagonal for what RᵀR lacks in the directions that no pair has seen."""
    s, unexplained = pairs[-1]
    along = max(0.0, float(s.dot(unexplained) / s.dot(s)))
    # That must not swamp the variables of a light part of f.
    return np.asarray(np.minimum(along, SPREAD * abs(unexplained) / np.sqrt(np.mean(s * s))))


def updated_factor(triangle: Array, pairs: Pairs) -> Array:
    """T with B = TᵀT, after an update for each pair."""
    normal = triangle.T @ triangle
    matrix = normal + np.diag(_shift(pairs))
    for s, unexplained in pairs:
        y = normal.dot(s) + unexplained
        if s.dot(y) > LEAST_CURVATURE * matrix.dot(s).dot(s) > 0:
            matrix = bfgs_update(matrix, s, y)
    updated = cholesky_factor(matrix)
    return triangle if updated is None else updated


def updated_whole(plain: WholeHessian, pairs: Pairs) -> WholeHessian:
    """As `updated_factor`, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
    shift = _shift(pairs)
    shifted = attrs.evolve(plain, scale=plain.scale + shift)
    steps = np.array([s for s, _ in pairs])
    products = np.array([shifted.times(s) for s in steps])
    changes = products - shift * steps + np.array([unexplained for _, unexplained in pairs])
    expected = (steps * products).sum(axis=1)
    is_kept = (expected > 0) & ((steps * changes).sum(axis=1) > LEAST_CURVATURE * expected)
    is_kept[: -steps.shape[1]] = False  # more pairs than variables would be dependent
    if not is_kept.any():
        return shifted
    # Pairs of a like length keep the middle matrix well-conditioned.
    lengths = np.sqrt(expected[is_kept, None])
    steps, products, changes = (part[is_kept] / lengths for part in (steps, products, changes))
    along = steps @ changes.T
    lower = np.tril(along, -1)
    middle = np.block([[steps @ products.T, lower], [lower.T, -np.diag(along.diagonal())]])
    rows = np.concatenate([products, changes])
    if plain.low_rank is not None:
        dense_rows, signs = plain.low_rank
        rows, middle = np.concatenate([rows, dense_rows]), linalg.block_diag(middle, signs)
    return attrs.evolve(shifted, low_rank=(rows, middle))
