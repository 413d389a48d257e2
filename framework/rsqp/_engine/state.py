"""The strategies of one run, and the state that the engine carries for them."""

import math
from typing import Any

import attrs

from rsqp._base.arrays import lazy
from rsqp._engine.optimality import Errors, measure
from rsqp._model.scaled import ScaledPoint
from rsqp._model.view import Point
from rsqp._strategy.acceptance import Acceptance
from rsqp._strategy.globalization import Globalization
from rsqp._strategy.penalty import Penalty
from rsqp._strategy.recovery import Recovery
from rsqp._strategy.restoration import Restoration
from rsqp._strategy.scaling import Scaling
from rsqp._strategy.step import Hint, Position, StepStrategy
from rsqp._strategy.toolkit import Toolkit

UNSTARTED: Any = object()  # in the place of the acceptance's state, which may be None


@attrs.frozen(eq=False)
class Algorithm:
    step: StepStrategy
    restoration: Restoration
    scaling: Scaling
    penalty: Penalty
    globalization: Globalization
    acceptance: Acceptance
    recoveries: dict[str, list[Recovery]]  # by the method that they have
    tools: Toolkit
    computes_multipliers: bool  # if False, the test for convergence is the reduced one

    def start(self, point: Point, hint: Hint, penalty: float | None = None) -> "State":
        return State(self, self.step.start(point, hint, self.tools), penalty)


class State:
    """Everything that an iteration starts from. It is never changed."""

    def __init__(
        self,
        algorithm: Algorithm,
        position: Position,
        penalty: float | None = None,
        search: Any = None,
        acceptance: Any = UNSTARTED,
        reach: float = math.inf,  # the longest step, after a search that met the model's edge
    ) -> None:
        self.algorithm, self.position, self.iterate = algorithm, position, position.iterate
        self.point: ScaledPoint = position.iterate.point  # type: ignore[assignment]
        self.penalty, self.search, self.acceptance, self.reach = penalty, search, acceptance, reach

    @lazy
    def errors(self) -> Errors:
        return measure(self.point, self.iterate, self.algorithm.computes_multipliers)
