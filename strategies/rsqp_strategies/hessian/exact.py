from collections.abc import Mapping

import attrs

from rsqp.strategy import Array, Iterate, Strategy, Structure
from rsqp_strategies.hessian._newton import NewtonHessian


@attrs.frozen
class Exact(NewtonHessian):
    """Newton's method, with W Z from the problem's `hessian` or `hessian_product`."""

    name = "exact"

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if not structure.has_hessian:
            return "the problem has no hessian or hessian_product. Choose 'finite-difference'."
        return super().objection(structure, chosen)

    def products(self, iterate: Iterate) -> Array:
        null_space = iterate.basis.matrix()
        return iterate.point.hessian_times(iterate.multipliers, iterate.active, null_space).T
