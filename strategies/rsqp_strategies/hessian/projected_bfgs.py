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
    option,
)
from rsqp_strategies._numerics import NO_TRANSPOSE, too_large
from rsqp_strategies.hessian._dense import MAX_ENTRIES, bfgs_update, powell_damped


class Projection(Curvature):
    def __init__(
        self, whole: Array, null_space: Array, skipped: bool = False, is_first: bool = False
    ) -> None:
        self.whole, self.skipped, self.is_first = whole, skipped, is_first  # `whole` ≈ W
        self.rows: Array = null_space.T.dot(whole)  # ZᵀW
        self.reduced: Array = self.rows.dot(null_space)

    def matrix(self) -> Array:
        return self.reduced

    def products(self) -> Array:
        return self.rows


def full_secant_pair(whole: Array, move: Move) -> tuple[Array, Array]:
    """The changes in x and in ∇L, at the multipliers that the Hessian `whole` predicts."""
    before, after = move.before, move.after
    s, y = move.displacement, after.gradient - before.gradient
    if before.point.equalities.size:
        multipliers = before.basis.multipliers(before.gradient + whole.dot(s))
        y += (after.point.jacobian - before.point.jacobian).T.dot(multipliers)
    return s, y


@attrs.frozen
class ProjectedBFGS(Hessian):
    """Damped BFGS on the whole n×n Hessian, projected to give both B and the cross term."""

    name = "projected-bfgs"
    knows_cross_term = True
    threshold: float = option(0.2, "Damp y until sᵀy is this share of sᵀWs.", above=0, below=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return f"{NO_TRANSPOSE} Choose 'damped-bfgs'."
        advice = "Choose 'finite-difference', 'damped-bfgs' or 'lbfgs'."
        return too_large(structure.variables, structure.variables, MAX_ENTRIES, advice)

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        null_space, whole = iterate.basis.matrix(), np.eye(iterate.basis.size)
        if guess is None:
            return Projection(whole, null_space, is_first=True)
        try:
            inverse = np.linalg.pinv(null_space)
            across = whole - null_space @ inverse
            if guess.products is not None:
                inverse = inverse + np.linalg.solve(guess.matrix, guess.products @ across)
        except np.linalg.LinAlgError:
            return self.start(iterate, None)
        # Positive definite, with the guess's ZᵀW, and with unit curvature in the directions left.
        return Projection(inverse.T @ guess.matrix @ inverse + across, null_space)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, Projection)
        s, y = full_secant_pair(curvature.whole, move)
        return self.updated(self.rescaled(curvature, s, y), s, y, move.after.basis.matrix())

    def rescaled(self, curvature: Projection, s: Array, y: Array) -> Array:
        """W, scaled down after the first step: BFGS is slow to shed too much curvature."""
        if curvature.is_first and s.any():
            return curvature.whole * min(1.0, max(0.1, s @ y / (s @ s)))
        return curvature.whole

    def updated(self, whole: Array, s: Array, y: Array, null_space: Array) -> Projection:
        product = whole.dot(s)
        if not s.dot(product) > 0:
            return Projection(whole, null_space, skipped=True)
        return Projection(
            bfgs_update(whole, s, powell_damped(product, s, y, self.threshold)), null_space
        )
