from collections.abc import Mapping

import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    Basis,
    Curvature,
    Guess,
    Hessian,
    Iterate,
    Move,
    Strategy,
    Structure,
    lazy,
    option,
)
from rsqp_strategies._numerics import NO_TRANSPOSE, too_large
from rsqp_strategies.hessian._dense import MAX_ENTRIES, bfgs_update, powell_damped


@attrs.frozen(eq=False, slots=False)
class Projection(Curvature):
    whole: Array  # ≈ W
    basis: Basis
    skipped: bool = False
    is_first: bool = False

    def matrix(self) -> Array:
        return self._reduced

    def products(self) -> Array:
        return self._products

    @lazy
    def _products(self) -> Array:
        return np.asarray(self.basis.matrix().T.dot(self.whole))

    @lazy
    def _reduced(self) -> Array:
        return np.asarray(self._products.dot(self.basis.matrix()))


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
        basis, whole = iterate.basis, np.eye(iterate.basis.size)
        if guess is None:
            return Projection(whole, basis, is_first=True)
        try:
            inverse = np.linalg.pinv(basis.matrix())
            across = whole - basis.matrix() @ inverse
            if guess.products is not None:
                inverse = inverse + np.linalg.solve(guess.matrix, guess.products @ across)
        except np.linalg.LinAlgError:
            return self.start(iterate, None)
        # Positive definite, with the guess's ZᵀW, and with unit curvature in the directions left.
        return Projection(inverse.T @ guess.matrix @ inverse + across, basis)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, Projection)
        s, y = full_secant_pair(curvature.whole, move)
        return self.updated(self.rescaled(curvature, s, y), s, y, move.after.basis)

    def rescaled(self, curvature: Projection, s: Array, y: Array) -> Array:
        """W, scaled down after the first step: BFGS is slow to shed too much curvature."""
        if curvature.is_first and s.any():
            return curvature.whole * min(1.0, max(0.1, s @ y / (s @ s)))
        return curvature.whole

    def updated(self, whole: Array, s: Array, y: Array, basis: Basis) -> Projection:
        product = whole.dot(s)
        if not s.dot(product) > 0:
            return Projection(whole, basis, skipped=True)
        return Projection(
            bfgs_update(whole, s, powell_damped(product, s, y, self.threshold)), basis
        )
