from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import Array, Estimate, Hessian, Move, Strategy, Structure, Subproblem
from rsqp_strategies.cross_term._damping import DampedCrossTerm
from rsqp_strategies.cross_term.finite_difference import correction


@attrs.frozen
class FromHessian(DampedCrossTerm):
    """The exact cross term ZᵀW Y pY, from a Hessian strategy that has ZᵀW."""

    name = "hessian"

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        hessian = chosen["hessian"]
        if isinstance(hessian, Hessian) and hessian.knows_cross_term:
            return None
        return (
            "the Hessian strategy has no cross term. Choose cross_term = 'broyden', "
            "or hessian = 'projected-bfgs', 'finite-difference' or 'exact'."
        )

    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        products = subproblem.curvature.products()
        if products is None:
            return Estimate(np.zeros(subproblem.iterate.basis.dimension), "none")
        return self.damped(products.dot(subproblem.range_step), self.name, subproblem)

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        return None, correction(move)
