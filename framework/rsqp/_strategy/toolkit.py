"""The strategies through which a step, a restoration or a recovery works."""

from collections.abc import Callable
from typing import Any

import attrs

from rsqp._base.arrays import Array
from rsqp._model.view import ActiveSet, Point
from rsqp._numerics.kkt_system import KKTSystems
from rsqp._numerics.meter import Meter
from rsqp._strategy.barrier_update import BarrierUpdate
from rsqp._strategy.basis import Basis, BasisStrategy, WholeSpace
from rsqp._strategy.cross_term import CrossTerm
from rsqp._strategy.hessian import Hessian, WholeHessian
from rsqp._strategy.linear_solver import LinearSolver
from rsqp._strategy.values import Iterate

_LATER: Any = None  # the engine gives these, and a plugin's own Toolkit may do without them


@attrs.frozen(eq=False)
class Toolkit:
    """The strategies that a step or a restoration may call. It names those it does in `uses`."""

    linear_solver: LinearSolver  # its calls are counted and timed
    basis: BasisStrategy  # call it through `decompose`
    hessian: Hessian  # the config's. For the whole of W, call `whole_hessian`
    cross_term: CrossTerm  # the config's
    meter: Meter  # counts and times factorizations of your own
    kkt: KKTSystems = _LATER  # the config's `kkt_solver`
    barrier_update: BarrierUpdate = _LATER  # the config's
    wholes: tuple[Callable[..., WholeHessian | None], ...] = ()  # call them through `whole_hessian`

    def decompose(self, point: Point, previous: Basis | None) -> Basis:
        """The basis at a point, which is Z = I if there are no equalities."""
        if not point.equalities.size:
            return previous or WholeSpace(point.x.size)
        if self.basis.uses_solver:
            return self.basis.decompose(point, previous, self.linear_solver)
        if not point.model.is_simulator:
            point.jacobian  # noqa: B018 - read now, or the model's time would count as the basis's
        return self.meter.factorizing(self.basis.decompose, point, previous, self.linear_solver)

    def with_basis(self, iterate: Iterate) -> Iterate:
        """The iterate if it has a basis, and else one with a new basis and its binding rows."""
        if iterate.has_basis:
            return iterate
        point = iterate.point
        return Iterate(
            point, self.decompose(point, None), point.binding(iterate.active), iterate.number
        )

    def whole_hessian(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian:
        """W from the first of the config's Hessians that needs at most `most` calls of the model.

        The last one is given no limit. A step that calls this has "whole_hessian" in its `uses`.
        """
        first = previous.choice if previous else 0
        for choice in range(first, len(self.wholes)):
            allowed = most if choice + 1 < len(self.wholes) else float("inf")
            own = previous if choice == first else None
            found = self.wholes[choice](own, point, multipliers, active, allowed)
            if found is not None:
                return attrs.evolve(found, choice=choice) if choice else found
        raise AssertionError("a Hessian that is given no limit must return W")
