"""Who plays which part in one run: the first choice, a second look at it, and the hand-over."""

import attrs

from rsqp._config.plan import make_plan
from rsqp._config.presets import Parsed
from rsqp._engine.state import Team
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.base import Structure
from rsqp._strategy.basis import Basis
from rsqp._strategy.toolkit import Meter
from rsqp._strategy.values import Iterate


class Casting:
    def __init__(self, parsed: Parsed, structure: Structure, meter: Meter) -> None:
        self._meter = meter
        self._events: list[str] = []
        self.plan = make_plan(parsed, structure)
        self.team = Team.of(self.plan, meter, self._events.append)

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self.plan.notices(), *dict.fromkeys(self._events))

    def first_iterate(self, point: Point, previous: Basis | None) -> Iterate | None:
        """With its basis, if the step has one. Redundant rows hide freedom until that is built."""
        if "basis" not in self.team.step.uses:
            return None
        basis, plan = self.team.tools.decompose(point, previous), self.plan
        if basis.dimension > plan.structure.freedom:
            structure = attrs.evolve(plan.structure, equalities=basis.size - basis.dimension)
            self.plan = make_plan(plan.parsed, structure)
            if self.plan.chosen != plan.chosen:
                self.team = Team.of(self.plan, self._meter, self._events.append)
                return self.first_iterate(point, None)
        return Iterate(point, basis, ActiveSet(), 1)

    def successor(self, iterations: int) -> Team | None:
        if (plan := self.plan.successor()) is None:
            return None
        self.plan, name = self.plan.followed_by(plan), plan.chosen["step"].name
        self._events.append(f"The step '{name}' took over after {iterations} iterations.")
        return Team.of(plan, self._meter, self._events.append)
