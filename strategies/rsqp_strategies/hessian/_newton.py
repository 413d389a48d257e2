"""What the two strategies that measure W Z share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    DENSE_LIMIT,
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
from rsqp_strategies.hessian._dense import MAX_ENTRIES, bfgs_update, secant_pair


@attrs.frozen(eq=False, slots=False)
class _Measured(Curvature):
    reduced: Array  # ZᵀWZ, made positive definite
    measured: Array | None  # ZᵀW
    skipped: bool = False
    is_measured_convex: bool = False

    def matrix(self) -> Array:
        return self.reduced

    def products(self) -> Array | None:
        return self.measured


@attrs.frozen
class NewtonHessian(Hessian):
    knows_cross_term = True
    forms_z: ClassVar[bool] = False  # whether `products` has asked the basis for its matrix
    reuse: float = option(
        0.1,
        "Keep the old B after a full step that cut σ to this share; 0 never does.",
        at_least=0,
        below=1,
    )

    @abstractmethod
    def products(self, iterate: Iterate) -> Array:
        """ZᵀW, as d rows of length n."""

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return f"{NO_TRANSPOSE} Choose 'damped-bfgs'."
        if "basis" not in getattr(chosen.get("step"), "uses", ("basis",)):
            return None
        freedom, advice = structure.freedom, "Choose 'lbfgs'."
        return too_large(structure.variables, freedom, DENSE_LIMIT, advice) or too_large(
            freedom, freedom, MAX_ENTRIES, advice
        )

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        if guess is not None:
            return _Measured(guess.matrix, guess.products, False, guess.is_measured_convex)
        return self._measured(iterate, np.eye(iterate.basis.dimension))

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, _Measured)
        fall = move.after.error / (move.before.error or np.inf)
        enough, basis = self.reuse, move.after.basis
        if enough and move.after.error < 1e-5:  # close to the end, a new B would hardly be used
            enough = 0.5
        elif basis.cost > 2 * basis.dimension:  # one more iteration would cost more than a new B
            enough *= 0.1
        if move.length < 1 or fall > enough:
            return self._measured(move.after, curvature.reduced)
        reduced, (s, y) = curvature.reduced, secant_pair(move, correction)
        expected = s @ reduced @ s
        if 0.5 * expected < s @ y < 2 * expected:  # a secant pair that is credible
            reduced = bfgs_update(reduced, s, y)
        return _Measured(reduced, curvature.measured, True, curvature.is_measured_convex)

    def _measured(self, iterate: Iterate, fallback: Array) -> Curvature:
        if not iterate.basis.dimension:
            return _Measured(fallback, None)
        try:
            products = self.products(iterate)
        except EvaluationError:
            return _Measured(fallback, None, skipped=True)
        reduced = (
            products @ iterate.basis.matrix()
            if self.forms_z
            else np.array([*map(iterate.basis.reduce, products)])
        )
        reduced = (reduced + reduced.T) / 2
        positive = iterate.convexified(reduced)
        return _Measured(positive, products, is_measured_convex=positive is reduced)
