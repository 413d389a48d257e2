"""What the strategies with a dense d×d matrix share."""

from collections.abc import Mapping

import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    Curvature,
    Guess,
    Hessian,
    Iterate,
    Move,
    Strategy,
    Structure,
    norm,
)
from rsqp_strategies._numerics import too_large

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

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        return (
            Dense(np.eye(iterate.basis.dimension), is_first=True)
            if guess is None
            else Dense(guess.matrix)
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
    product = matrix.dot(s)
    lost, gained = product / s.dot(product) ** 0.5, y / s.dot(y) ** 0.5
    return np.asarray(matrix - lost[:, None] * lost + gained[:, None] * gained)


def powell_damped(product: Array, s: Array, y: Array, threshold: float) -> Array:
    """y, mixed with `product` = B s until sᵀy ≥ threshold · sᵀB s."""
    expected, found = s.dot(product), s.dot(y)
    if found >= threshold * expected:
        return y
    share = (1 - threshold) * expected / (expected - found)
    return np.asarray(share * y + (1 - share) * product)


def sr1_update(matrix: Array, s: Array, y: Array) -> Array:
    """The symmetric rank-one update, or `matrix` itself where that would be ill-defined."""
    miss = y - matrix.dot(s)
    if not abs(along := miss.dot(s)) > 1e-6 * norm(miss) * norm(s):
        return matrix
    return np.asarray(matrix + miss[:, None] * (miss / along))
