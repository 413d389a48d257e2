"""Builds a run's algorithm from its plan, and keeps track of the strategies that were called."""

import functools
from collections.abc import Callable
from typing import Any

import attrs

from rsqp._config.candidates import Candidate
from rsqp._config.plan import Plan, make_plan
from rsqp._config.usage import Usage
from rsqp._engine.optimality import ConvergenceTest
from rsqp._engine.state import Algorithm
from rsqp._model.view import ActiveSet, Point
from rsqp._numerics.kkt_system import KKTSystems
from rsqp._numerics.meter import Meter
from rsqp._strategy.basis import Basis
from rsqp._strategy.hessian import WholeHessian
from rsqp._strategy.linear_solver import MeteredSolver
from rsqp._strategy.recovery import OCCASIONS, Recovery
from rsqp._strategy.toolkit import Toolkit
from rsqp._strategy.values import Iterate
from rsqp._strategy.watch import Watcher

Called = dict[tuple[str, str], Candidate]  # by kind and name, in the order of their first calls


class Builder:
    """Nothing that it builds refers back to it: a cycle would keep the factors after the run."""

    def __init__(
        self, plan: Plan, meter: Meter, note: Callable[[str], None], called: Called
    ) -> None:
        """`called` holds the strategies that ran before the plan was made."""
        self.plan = plan
        self._meter = meter
        self._called = called
        self._notices: list[str] = []
        report = functools.partial(_report, note, self._notices)
        self.kkt = KKTSystems(self._watched(plan.chosen["kkt_solver"]), meter, report)
        self.algorithm = self._built(plan)

    def usage(self) -> Usage:
        return Usage.of(self.plan, self._called.values())

    def expected_usage(self) -> Usage:
        return Usage.expected(self.plan, self._called.values())

    def notices(self) -> list[str]:
        """On what happened during the run."""
        return list(dict.fromkeys(self._notices))

    def first_iterate(self, point: Point, previous: Basis | None) -> Iterate | None:
        """With its basis, if the step has one. Redundant rows hide freedom until that is built."""
        if "basis" not in self.algorithm.step.uses:
            return None
        basis, plan = self.algorithm.tools.decompose(point, previous), self.plan
        if basis.dimension > plan.structure.freedom:
            structure = attrs.evolve(plan.structure, equalities=basis.size - basis.dimension)
            self.plan = make_plan(plan.parsed, structure)
            if self.plan.chosen != plan.chosen:
                self.algorithm = self._built(self.plan)
                return self.first_iterate(point, None)
        return Iterate(point, basis, ActiveSet(), number=1)

    @property
    def has_other_step(self) -> bool:
        return self.plan.fallback is not None

    def other_step(self, iterations: int) -> Algorithm:
        plan = self.plan.fallback
        assert plan is not None
        name = plan.chosen["step"].name
        self._notices.append(f"The step '{name}' took over after {iterations} iterations.")
        return self._built(plan)

    def _built(self, plan: Plan) -> Algorithm:
        own = {kind: self._watched(candidate) for kind, candidate in plan.chosen.items()}
        tools = Toolkit(
            linear_solver=MeteredSolver(own["linear_solver"], self._meter),
            basis=own["basis"],
            hessian=own["hessian"],
            cross_term=own["cross_term"],
            meter=self._meter,
            kkt=self.kkt,
            barrier_update=own["barrier_update"],
            wholes=tuple(self._whole(candidate) for candidate in plan.wholes),
        )
        convergence_test = ConvergenceTest(
            settings=plan.parsed.settings,
            is_simulator=plan.structure.is_simulator,
            trusts_basis=plan.chosen["step"].is_built_in and plan.chosen["basis"].is_built_in,
        )
        return Algorithm(
            step=own["step"],
            restoration=own["restoration"],
            scaling=own["scaling"],
            penalty=own["penalty"],
            globalization=own["globalization"],
            acceptance=own["acceptance"],
            recoveries=self._recoveries(plan),
            tools=tools,
            convergence_test=convergence_test,
        )

    def _recoveries(self, plan: Plan) -> dict[str, list[Recovery]]:
        found: dict[str, list[Recovery]] = {occasion: [] for occasion in OCCASIONS}
        for candidate, occasions in _running_recoveries(plan):
            recovery = self._watched(candidate)
            for occasion in occasions:
                found[occasion].append(recovery)
        return found

    def _watched(self, candidate: Candidate) -> Any:
        return watched(candidate, self._called, self._notices)

    def _whole(self, candidate: Candidate) -> Callable[..., WholeHessian | None]:
        """It counts as called only once it has given W."""
        strategy, called = watched(candidate, {}, self._notices), self._called

        def whole(*arguments: Any) -> WholeHessian | None:
            found: WholeHessian | None = strategy.whole(*arguments)
            if found is not None:
                called["hessian", candidate.name] = candidate
            return found

        return whole


def watched(candidate: Candidate, called: Called, notices: list[str]) -> Any:
    """Our tests hold the built-in strategies to their contracts, so only others are checked."""
    key = candidate.strategy.kind, candidate.name
    return Watcher(
        candidate.strategy,
        name=candidate.name,
        on_use=functools.partial(called.__setitem__, key, candidate),
        notice=None if candidate.is_built_in else notices.append,
    )


@functools.lru_cache(maxsize=32)
def _running_recoveries(plan: Plan) -> list[tuple[Candidate, list[str]]]:
    """Those that the settings leave on, each with the methods that it has."""
    found = []
    settings = attrs.asdict(plan.parsed.settings)
    for candidate in plan.recoveries:
        assert isinstance(candidate.strategy, Recovery)
        recovery = candidate.strategy.with_settings(settings)
        if recovery is not None:
            owner = type(recovery)
            own = [
                name for name in OCCASIONS if getattr(owner, name) is not getattr(Recovery, name)
            ]
            found.append((attrs.evolve(candidate, strategy=recovery), own))
    return found


def _report(log: Callable[[str], None], notices: list[str], note: str, notice: str) -> None:
    log(note)
    if notice and notice not in notices:
        notices.append(notice)
