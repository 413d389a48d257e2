"""What the strategies with a dense d×d matrix share."""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    BreakdownError,
    Curvature,
    Hessian,
    Iterate,
    Move,
    Strategy,
    Structure,
)
from rsqp_strategies._numerics import norm, too_large

MAX_ENTRIES = 25_000_000


@attrs.frozen(eq=False, slots=False)
class Dense(Curvature):
    entries: Array
    skipped: bool = False
    is_first: bool = False  # still the identity that it started as

    def matrix(self) -> Array:
        return self.entries


class DenseHessian(Hessian):
    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return too_large(structure.freedom, structure.freedom, MAX_ENTRIES, "Choose 'lbfgs'.")

    def start(self, iterate: Iterate, guess: Array | None) -> Curvature:
        return (
            Dense(np.eye(iterate.basis.dimension), is_first=True) if guess is None else Dense(guess)
        )


def secant_pair(move: Move, correction: Array) -> tuple[Array, Array]:
    """s = α pZ and y = r₊ − r − w̄ (2.49–2.50)."""
    return move.length * move.step.null_step, move.gradient_change - correction


def is_along_null_space(move: Move, switch: float, error: float) -> bool:
    """(2.15): the range step is short enough for y to tell of B, and not of the cross term."""
    along = norm(move.step.null_step)
    return along > 0 and norm(move.step.range_step) * error**0.5 <= switch * along


def bfgs_update(matrix: Array, s: Array, y: Array) -> Array:
    """(1.22)."""
    product = matrix @ s
    lost, gained = product / (s @ product) ** 0.5, y / (s @ y) ** 0.5
    return np.asarray(matrix - lost[:, None] * lost + gained[:, None] * gained)


def powell_damped(product: Array, s: Array, y: Array, threshold: float) -> Array:
    """y, mixed with `product` = B s until sᵀy ≥ threshold · sᵀB s."""
    expected, found = s @ product, s @ y
    if found >= threshold * expected:
        return y
    share = (1 - threshold) * expected / (expected - found)
    return np.asarray(share * y + (1 - share) * product)


def convex(matrix: Array, iterate: Iterate, floor: float) -> Array:
    """A positive definite stand-in for a symmetric matrix, with eigenvalues flipped and floored.

    Curvature along the active constraints is kept where it is positive, so Newton's rate is too.
    """
    if not matrix.size or not lapack.dpotrf(matrix - floor * np.eye(len(matrix)))[1]:
        return matrix
    try:
        rows = iterate.reduced_rows(iterate.active.rows)
        _, values, frame = np.linalg.svd(rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300))
        held = np.count_nonzero(values > 1e-8)
        turned = frame @ matrix @ frame.T
        free, coupling = _flipped(turned[held:, held:], floor), turned[held:, :held]
        through = coupling.T @ np.linalg.solve(free, coupling)
        turned[held:, held:] = free
        turned[:held, :held] = _flipped(turned[:held, :held] - through, floor) + through
        # A nearly flat free direction can blow up the rest, and then a plain flip is safer.
        if np.abs(turned).max() > 1e4 * max(floor, np.abs(matrix).max()):
            return _flipped(matrix, floor)
        return _flipped(frame.T @ turned @ frame, floor)
    except np.linalg.LinAlgError as error:
        raise BreakdownError("the reduced Hessian is not finite") from error


def _flipped(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    values = np.abs(values)
    return np.asarray(
        vectors * np.maximum(values, max(floor, 1e-12 * values.max(initial=0))) @ vectors.T
    )
