"""Builds a run's algorithm from its plan, and keeps track of the strategies that were called."""

import functools
from collections.abc import Callable
from typing import Any

import attrs

from rsqp._config.candidates import Candidate
from rsqp._config.plan import Plan, make_plan
from rsqp._engine.state import Algorithm
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.basis import Basis
from rsqp._strategy.hessian import WholeHessian
from rsqp._strategy.kinds import KINDS
from rsqp._strategy.kkt_system import KKTSystems
from rsqp._strategy.meter import Meter, MeteredSolver
from rsqp._strategy.recovery import OCCASIONS, Recovery
from rsqp._strategy.toolkit import Toolkit
from rsqp._strategy.values import Iterate
from rsqp._strategy.watch import Watcher


class Builder:
    def __init__(self, plan: Plan, meter: Meter, note: Callable[[str], None]) -> None:
        self._meter = meter
        self._events: list[str] = []
        self._called: dict[tuple[str, str], Candidate] = {}  # by kind and name, in order
        self.plan = plan
        # Nothing here refers back to the builder: a cycle would keep the factors after the run.
        report = functools.partial(_report, note, self._events)
        self.kkt = KKTSystems(self._watched(self.plan.chosen["kkt_solver"]), meter, report)
        self.algorithm = self._built(self.plan)

    def _watched(
        self, candidate: Candidate, called: dict[tuple[str, str], Any] | None = None
    ) -> Any:
        """Our tests hold the built-in strategies to their contracts, so only others are checked."""
        notice = None if candidate.is_built_in else self._events.append
        called = self._called if called is None else called
        return Watcher(candidate.strategy, candidate.name, candidate, called, notice)

    def _built(self, plan: Plan) -> Algorithm:
        own = {kind: self._watched(c) for kind, c in plan.chosen.items() if kind != "kkt_solver"}
        tools = Toolkit(
            MeteredSolver(own.pop("linear_solver"), self._meter),
            *(own.pop("basis"), own.pop("hessian"), own.pop("cross_term")),
            *(self._meter, self.kkt, own.pop("barrier_update")),
            tuple(map(self._whole, plan.wholes)),
        )
        recoveries: dict[str, list[Recovery]] = {occasion: [] for occasion in OCCASIONS}
        for candidate, occasions in plan.running_recoveries:
            recovery = self._watched(candidate)
            for occasion in occasions:
                recoveries[occasion].append(recovery)
        is_ours = plan.chosen["step"].is_built_in and plan.chosen["basis"].is_built_in
        is_reduced = plan.structure.is_simulator or (is_ours and not plan.parsed.settings.verify)
        return Algorithm(
            **own, recoveries=recoveries, tools=tools, computes_multipliers=not is_reduced
        )

    def _whole(self, candidate: Candidate) -> Callable[..., WholeHessian | None]:
        """It counts as called only once it has given W."""
        strategy, called = self._watched(candidate, {}), self._called

        def whole(*arguments: Any) -> WholeHessian | None:
            found: WholeHessian | None = strategy.whole(*arguments)
            if found is not None:
                called["hessian", candidate.name] = candidate
            return found

        return whole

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
        return Iterate(point, basis, ActiveSet(), 1)

    def fallback(self, iterations: int) -> Algorithm | None:
        if (plan := self.plan.fallback()) is None:
            return None
        name = plan.chosen["step"].name
        self._events.append(f"The step '{name}' took over after {iterations} iterations.")
        return self._built(plan)

    def strategies(self) -> dict[str, tuple[str, ...]]:
        """The names of those that were called, by kind."""
        found: dict[str, tuple[str, ...]] = dict.fromkeys(KINDS, ())
        for kind, name in self._called:
            found[kind] += (name,)
        return {kind: names for kind, names in found.items() if names}

    def config(self, is_final: bool) -> tuple[dict[str, Any], list[str]]:
        """The config that repeats the run, and the notices. Before it, what is expected counts."""
        plan, first, others = self.plan, dict[str, Candidate](), dict[str, Candidate]()
        for (kind, _), candidate in self._called.items():
            if first.setdefault(kind, candidate) is not candidate:
                others[kind] = candidate
        called = first.keys() if is_final else first.keys() | plan.expected
        changed = {k: c for k, c in first.items() if c is not plan.chosen.get(k, c) and k != "step"}
        plan = plan.with_chosen(changed) if changed else plan
        config = plan.record(called)
        if second := others.get("step"):  # the other step may have had strategies of its own
            for kind in others.keys() - {"step", "recovery"}:
                config[kind] = [
                    others[kind].table | {"when": {"step": second.name}},
                    first[kind].table,
                ]
        return config, [*plan.notices(called), *dict.fromkeys(self._events)]


def _report(log: Callable[[str], None], events: list[str], note: str, notice: str) -> None:
    log(note)
    events += [notice] * (notice not in ("", *events))
