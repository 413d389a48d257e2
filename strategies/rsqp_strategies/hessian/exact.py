from collections.abc import Mapping

import attrs

from rsqp.strategy import ActiveSet, Array, Iterate, Point, Strategy, Structure, WholeHessian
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
