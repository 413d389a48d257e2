"""The kind `restoration`: the way back towards feasibility."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from rsqp._base.arrays import norm
from rsqp._model.view import Point
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.basis import Basis
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_type,
)
from rsqp._strategy.toolkit import Toolkit


@attrs.frozen(eq=False)
class Restored:
    """A point on a restoration's way."""

    point: Point  # from `model.at`
    note: str = ""  # a word for the log
    length: float = math.nan  # of the step that led here, for the log
    is_stuck: bool = False  # True at a local minimum of the violation that is not feasible
    basis: Basis | None = None  # at an earlier point, for the next one to continue from
    details: Mapping[str, float] = attrs.field(factory=dict)  # figures for the log


class Restoration(Strategy, ABC):
    """Reduces the violation, with no regard to f."""

    kind = "restoration"
    needs_basis = False  # it builds its own, if it wants one
    uses: ClassVar[tuple[str, ...]] = ()  # the kinds in the `Toolkit` that it calls
    can_restore: ClassVar[bool] = True  # if False, the engine never gives up a slow run for it

    def leads(self, structure: Structure) -> bool:
        """Called before a run: whether to restore an infeasible start before the first step."""
        return False

    @abstractmethod
    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        """Called when the steps get no nearer to feasibility. It yields the points on its way.

        The run goes on from the last one, unless that `is_stuck`. Each new one counts as an
        iteration. It may stop at one that `is_feasible(tolerance)`, or yield none at all.
        """


def _form(_: Any, restored: Restored, start: Point, *arguments: Any) -> None:
    require_type(restored, Restored, "each step of restore")
    require(isinstance(restored.point, type(start)), "Restored takes a Point from model.at")
    require_array(restored.point.x, start.x.shape, "the point")


def _substance(_: Any, restored: Restored, start: Point, *arguments: Any) -> None:
    point = restored.point
    require(point.is_defined, "it yields a point where the model fails. Test point.is_defined.")
    if restored.is_stuck:
        slope = point.equalities @ point.jacobian + point.excess @ point.inequality_jacobian
        lower = point.model.at(point.x - 1e-3 * slope)
        before, after = (np.hypot(norm(p.equalities), norm(p.excess)) for p in (point, lower))
        require(after >= (1 - 1e-5) * before, "it is_stuck where the violation can still fall")


CONTRACT: Contract = {"restore": Promise(_form, _substance, yields=True)}
