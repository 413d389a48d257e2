"""The kind `barrier_update`: the barrier parameter μ of each interior-point step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._base.errors import InputError
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_number,
    require_type,
)

_NONE = np.zeros(0)


def _not_given() -> tuple[Array, Array]:
    raise InputError("This barrier_update needs a centring step, and the step gives none.")


@attrs.frozen(eq=False)
class Centrality:
    """How near an iterate is to the central path, on which slacks · duals = μ for each bound.

    An inequality counts as a bound on a slack variable.
    """

    parameter: float  # μ so far
    slacks: Array  # the distance from each finite bound
    duals: Array  # z > 0, one a bound
    stationarity: float  # the largest entry of ∇L
    violation: float  # the largest
    scale: float  # of the multipliers: 1, unless their mean exceeds 100
    length: float  # α of the last step, and 0 at the start
    longest: float  # the largest α that the bounds allowed that step
    is_convex: bool  # False if W had to be regularized
    affine_step: Callable[[], tuple[Array, Array]]  # their changes for μ = 0; it costs a solve
    centring_step: Callable[[], tuple[Array, Array]] = _not_given  # what μ = 1 adds to them
    dual_residual: Array = _NONE  # ∇L
    primal_residual: Array = _NONE  # the constraints' values, which are zero where they hold

    def error(self, parameter: float) -> float:
        """How far the iterate is from solving the barrier problem for this μ."""
        complementarity = largest(self.slacks * self.duals - parameter)
        return max(self.violation, max(self.stationarity, complementarity) / self.scale)


@attrs.frozen(eq=False)
class Target:
    """The step aims at slacks · duals = parameter − corrector."""

    parameter: float  # μ > 0
    corrector: Array | None = None  # one a bound. The step drops it if it would spoil descent
    state: Any = None  # for the next call


class BarrierUpdate(Strategy, ABC):
    """Chooses μ. Its state is None at first, and after a restart."""

    kind = "barrier_update"
    needs_basis = False  # only an interior-point step calls it

    @abstractmethod
    def update(self, state: Any, centrality: Centrality) -> Target:
        """Called once an iteration, after the factorization, if the problem has any slacks."""


def _form(_: Any, target: Target, state: Any, centrality: Centrality) -> None:
    require_type(target, Target, "update")
    require_number(target.parameter, "μ")
    require(target.parameter > 0, f"μ must be positive, found {target.parameter}")
    if target.corrector is not None:
        require_array(target.corrector, centrality.slacks.shape, "the corrector")


CONTRACT: Contract = {"update": Promise(_form)}
