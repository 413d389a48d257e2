from collections.abc import Mapping
from typing import Any

import attrs

from rsqp.strategy import Array, CrossTerm, Estimate, Hessian, Move, Strategy, Structure, Subproblem
from rsqp_strategies.cross_term.finite_difference import correction


@attrs.frozen
class FromHessian(CrossTerm):
    """The cross term that the Hessian strategy has at hand, undamped and at no extra cost."""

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
        return Estimate(subproblem.curvature.cross_term(subproblem.range_step), self.name)

    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        return None, correction(move)
