"""The strategies of one run, and the state that the engine carries for them."""

import math
from collections.abc import Callable
from typing import Any

import attrs

from rsqp._base.arrays import Array
from rsqp._config.plan import Plan
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.basis import NoBasis
from rsqp._strategy.globalization import Globalization
from rsqp._strategy.penalty import Penalty
from rsqp._strategy.restoration import Restoration
from rsqp._strategy.scaling import Scaling
from rsqp._strategy.step import Hint, Position, StepStrategy
from rsqp._strategy.toolkit import Meter, MeteredSolver, Toolkit
from rsqp._strategy.values import Iterate
from rsqp._strategy.watch import Guard


@attrs.frozen(eq=False)
class Team:
    step: StepStrategy
    restoration: Restoration
    scaling: Scaling
    penalty: Penalty
    globalization: Globalization
    tools: Toolkit

    @classmethod
    def of(cls, plan: Plan, meter: Meter, notice: Callable[[str], None]) -> "Team":
        """Our tests hold the built-in strategies to their contracts, so only others get a guard."""
        own: dict[str, Any] = {
            kind: c.strategy if c.is_built_in else Guard(c.strategy, c.name, notice)
            for kind, c in plan.chosen.items()
        }
        solver = MeteredSolver(own.pop("linear_solver"), meter)
        tools = Toolkit(solver, own.pop("basis"), own.pop("hessian"), own.pop("cross_term"), meter)
        return cls(**own, tools=tools)

    def start(self, point: Point, hint: Hint, penalty: float | None = None) -> "State":
        return State(self, self.step.start(point, hint, self.tools), penalty)


@attrs.frozen(eq=False)
class State:
    """Everything that an iteration starts from."""

    team: Team
    position: Position
    penalty: float | None = None
    search: Any = None
    reach: float = math.inf  # the longest step, after a search that met the model's edge

    @property
    def iterate(self) -> Iterate:
        return self.position.iterate

    @property
    def point(self) -> ScaledPoint:
        return as_scaled(self.position.iterate.point)

    def with_basis(self) -> Iterate:
        """The iterate, with a basis built for it if its step has none."""
        iterate, point = self.iterate, self.point
        if iterate.has_basis:
            return iterate
        basis = self.team.tools.decompose(point, None)
        return Iterate(point, basis, point.binding(iterate.active), iterate.number)

    def restarted(self, point: Point) -> "State":
        """A state at `point` that has forgotten all but the basis and the count."""
        return self.team.start(point, Hint(self.iterate))

    def with_multipliers(self, point: Point, equal: Array, active: ActiveSet) -> "State":
        """A state for a result, at a point whose multipliers no step has found."""
        basis = NoBasis(equal, equal @ point.jacobian)
        return State(self.team, Position(Iterate(point, basis, active, self.iterate.number)))
