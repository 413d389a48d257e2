"""The kind `penalty`: the weight of the violation in the merit function."""

from abc import ABC, abstractmethod
from typing import Any

from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_number,
)
from rsqp._strategy.values import Iterate, Step


class Penalty(Strategy, ABC):
    """Chooses μ in the merit function φ = f + μ‖c‖₁."""

    kind = "penalty"

    @abstractmethod
    def update(self, penalty: float | None, iterate: Iterate, step: Step) -> float:
        """Called before each search: a μ that makes the step one of descent.

        `penalty` is the last μ, or None at the first point and after a restart.
        """


def _form(_: Any, penalty: float, last: Any, iterate: Iterate, step: Step) -> None:
    require_number(penalty, "μ")


def _substance(_: Any, penalty: float, last: Any, iterate: Iterate, step: Step) -> None:
    require(penalty > 0, f"μ must be a positive number, found {penalty!r}")
    slope = iterate.point.gradient @ step.direction - penalty * step.decrease
    require(
        slope < 1e-12,
        f"μ = {penalty:.3g} leaves D = gᵀstep − μ·step.decrease = {slope:.2g}. "
        "It must make D negative.",
    )


CONTRACT: Contract = {"update": Promise(_form, _substance)}
