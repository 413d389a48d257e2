"""The strategies of one run, and the state that the engine carries for them."""

import math
from typing import Any

import attrs

from rsqp._base.arrays import lazy
from rsqp._engine.optimality import ConvergenceTest, Errors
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
from rsqp._strategy.values import Iterate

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
    convergence_test: ConvergenceTest

    def start(self, point: Point, hint: Hint, penalty: float | None = None) -> "State":
        position = self.step.start(point, hint, self.tools)
        return State(algorithm=self, position=position, penalty=penalty)


@attrs.define(eq=False, slots=False, kw_only=True, on_setattr=attrs.setters.NO_OP)
class State:
    """Everything that an iteration starts from. It is never changed."""

    algorithm: Algorithm
    position: Position
    penalty: float | None = None
    search: Any = None  # the globalization's state
    acceptance: Any = UNSTARTED  # the acceptance test's state
    follows_restoration: bool = False  # whether that test has yet to hear of a restoration's end
    max_move: float = math.inf  # of any variable, after a search that met the model's edge

    @lazy
    def iterate(self) -> Iterate:
        return self.position.iterate

    @lazy
    def point(self) -> ScaledPoint:
        return self.position.iterate.point  # type: ignore[return-value]

    @lazy
    def errors(self) -> Errors:
        return self.algorithm.convergence_test.errors(self.point, self.iterate)
