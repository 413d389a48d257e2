"""The kind `cross_term`: how the range step changes the reduced gradient."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import attrs

from rsqp._base.arrays import Array
from rsqp._model.view import Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.basis import Basis
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_number,
    require_type,
)
from rsqp._strategy.hessian import Curvature
from rsqp._strategy.values import Estimate, Iterate, Move, Step


@attrs.frozen(eq=False)
class Subproblem:
    """What a cross-term strategy may look at, and two things that it may ask for."""

    iterate: Iterate  # from which the step starts
    curvature: Curvature  # B
    range_step: Array  # Y pY
    solve: Callable[[Estimate], Step]  # the step that a cross term would give
    basis_at: Callable[[Point], Basis]  # the basis at a probe; it costs a factorization


class CrossTerm(Strategy, ABC):
    """Estimates w. Its state is None at first, and whenever the Hessian strategy starts anew."""

    kind = "cross_term"

    @abstractmethod
    def estimate(self, state: Any, subproblem: Subproblem) -> Estimate:
        """Called once the range step is known: w ≈ ZᵀW Y pY."""

    @abstractmethod
    def update(self, state: Any, move: Move) -> tuple[Any, Array]:
        """Called after each move, before the Hessian's update: the new state, and w̄."""


def _estimate_form(_: Any, estimate: Estimate, state: Any, subproblem: Subproblem) -> None:
    require_type(estimate, Estimate, "estimate")
    require_array(estimate.vector, (subproblem.iterate.basis.dimension,), "w")
    require_number(estimate.damping, "ζ")


def _estimate_substance(_: Any, estimate: Estimate, state: Any, subproblem: Subproblem) -> None:
    require(0 <= estimate.damping <= 1, f"ζ must lie in [0, 1], found {estimate.damping}")
    require(
        subproblem.range_step.any() or not estimate.vector.any(),
        "w must vanish with the range step",
    )


def _update_form(_: Any, returned: Any, state: Any, move: Move) -> None:
    require(
        isinstance(returned, tuple) and len(returned) == 2, "update must return the pair (state, w̄)"
    )
    require_array(returned[1], (move.after.basis.dimension,), "w̄")


CONTRACT: Contract = {
    "estimate": Promise(_estimate_form, _estimate_substance),
    "update": Promise(_update_form),
}
