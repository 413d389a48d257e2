import contextlib
from collections.abc import Mapping

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    ActiveSet,
    Array,
    Curvature,
    Guess,
    Iterate,
    Point,
    Strategy,
    Structure,
    WholeHessian,
)
from rsqp_strategies.hessian._colouring import colouring_of
from rsqp_strategies.hessian._newton import NewtonHessian


@attrs.frozen
class Exact(NewtonHessian):
    """Newton's method, with W from the problem's `hessian` or `hessian_product`."""

    name = "exact"
    forms_z = True

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if not structure.has_hessian:
            return "the problem has no hessian or hessian_product. Choose 'finite-difference'."
        return super().objection(structure, chosen)

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        """B = I if W is zero only for want of multipliers: a linear model's step would be wild."""
        curvature, point = super().start(iterate, guess), iterate.point
        products, count = curvature.products(), point.inequalities.size
        if guess is not None or products is None or not count or products.any():
            return curvature
        every = ActiveSet(point.x.size + np.arange(count), np.ones(count))
        with contextlib.suppress(EvaluationError):
            if point.hessian_times(0 * point.equalities, every, iterate.basis.matrix()).any():
                return super().start(iterate, Guess(np.eye(iterate.basis.dimension), None))
        return curvature

    def products(self, iterate: Iterate) -> Array:
        null_space = iterate.basis.matrix()
        return iterate.point.hessian_times(iterate.multipliers, iterate.active, null_space).T

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian | None:
        """The problem's own matrix, or else one from a few of its products."""
        colouring = previous.memory if previous else None
        if colouring is None and (matrix := point.hessian(multipliers, active)) is not None:
            return WholeHessian(self.name, matrix)
        if (colouring := colouring or colouring_of(point, most)) is None:
            return None
        return WholeHessian(
            self.name, colouring.by_products(point, multipliers, active), memory=colouring
        )
