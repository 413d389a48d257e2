"""The strategies that a config gives for one problem."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import InputError
from rsqp._config import released
from rsqp._config.candidates import Candidate, Candidates, Condition, applicable, choose
from rsqp._config.presets import Parsed
from rsqp._strategy.base import Structure
from rsqp._strategy.hessian import Hessian
from rsqp._strategy.kinds import KINDS, TOOLS
from rsqp._strategy.recovery import OCCASIONS, Recovery

WHOLE = "whole_hessian"  # in a step's `uses`


@attrs.frozen(eq=False, slots=False)
class Plan:
    parsed: Parsed
    structure: Structure
    chosen: Mapping[str, Candidate]  # of each kind but `recovery`
    wholes: Candidates  # the Hessians that a step in the full space tries in turn
    recoveries: Candidates
    was_moved: bool  # whether a named strategy took the config off the step that it would choose

    @lazy
    def expected(self) -> frozenset[str]:
        """The kinds that a run will call if nothing goes wrong."""
        step, restoration = (self.chosen[kind].strategy for kind in ("step", "restoration"))
        uses = _kinds_of(step)
        if getattr(restoration, "leads", bool)(self.structure) and self.structure.equalities:
            uses |= _kinds_of(restoration) | {"restoration"}
        if not self.structure.equalities:
            uses -= {"basis", "linear_solver"}
        if not self.structure.limits:
            uses -= {"barrier_update"}
        if self.structure.is_simulator or not getattr(
            self.chosen["basis"].strategy, "uses_solver", True
        ):
            uses -= {"linear_solver"}
        return frozenset(uses | {"step", "scaling", "penalty", "globalization", "acceptance"})

    @lazy
    def running_recoveries(self) -> list[tuple[Candidate, list[str]]]:
        """Each with the methods that it has."""
        return [
            (c, [m for m in OCCASIONS if getattr(type(c.strategy), m) is not getattr(Recovery, m)])
            for c in released.switched(self.recoveries, self.parsed.settings)
        ]

    @lazy
    def _entries(self) -> dict[str, Any]:
        entries = {kind: candidate.entry() for kind, candidate in self.chosen.items()}
        return self.parsed.header() | entries

    def record(self, called: Collection[str]) -> dict[str, Any]:
        """The config that names just these strategies. `called` are the kinds that ran."""
        # A plugin's linear solver has always counted as used along with the basis.
        is_kept = "basis" in called and not self.chosen["linear_solver"].is_built_in
        unused = [k for k in TOOLS if k not in called and not (is_kept and k == "linear_solver")]
        entries = {k: v.copy() if type(v) is dict else v for k, v in self._entries.items()}
        return entries | {"recovery": [c.table.copy() for c in self.recoveries], "unused": unused}

    @lazy
    def has_fallback(self) -> bool:
        then = self.chosen["step"].then
        return then is not None and then.condition.holds(self.structure, "")

    def fallback(self) -> "Plan | None":
        """The plan for a run that is handed to the other step, if there is one."""
        then = self.chosen["step"].then
        try:
            return make_plan(self.parsed, self.structure, then) if then else None
        except InputError:  # a strategy that it needs objects
            return None

    def with_chosen(self, others: Mapping[str, Candidate]) -> "Plan":
        return attrs.evolve(self, chosen={**self.chosen, **others})

    def is_ignored(self, kind: str) -> bool:
        """Whether the step does without the strategies that the config names for this kind."""
        named = self.parsed.candidates[kind]
        return kind == "hessian" and bool(self.wholes) and not any(map(_has_whole, named))

    def notices(self, called: Collection[str]) -> list[str]:
        """On each choice that changed the step, and each that had no effect."""
        step, parsed = self.chosen["step"], self.parsed
        found = list(parsed.notices)
        if self.was_moved:
            named = ", ".join(
                f"{kind} '{self.chosen[kind].name}'" for kind in _needing_basis(parsed)
            )
            found.append(
                f"The step is '{step.name}' since the {named} needs a basis. "
                "Another step would suit this problem better."
            )
        for kind in TOOLS if parsed.stated else ():
            if kind in parsed.stated and self.is_ignored(kind):
                found.append(
                    f"The step '{step.name}' cannot use that {kind}, so the choice has no effect."
                )
            elif kind in parsed.stated and kind not in called and kind not in self.expected:
                found.append(
                    f"The step '{step.name}' uses no {kind} here, so that choice has no effect."
                )
        for entry in parsed.loose:
            kind, _, key = entry.partition(".")
            if kind in TOOLS and kind not in called and kind not in self.expected:
                found.append(f"{entry} has no effect: this run uses no {kind}.")
            elif (chosen := self.chosen.get(kind)) and key not in chosen.table | (
                chosen.then.table if chosen.then else {}
            ):
                found.append(
                    f"{entry} has no effect: the {kind} for this problem is '{chosen.name}', "
                    f"which has no such option. To change that, set {kind}.name."
                )
        return found


@functools.lru_cache(maxsize=32)
def make_plan(parsed: Parsed, structure: Structure, step: Candidate | None = None) -> Plan:
    usual = step = step or choose("step", parsed.candidates["step"], structure, {})
    if "basis" not in _kinds_of(step.strategy) and step in parsed.candidates["step"]:
        step = _step_with_basis(parsed, structure) or step
    chosen, strategies = {"step": step}, {"step": step.strategy}
    wholes: Candidates = ()
    for kind in list(KINDS)[1:-1]:
        candidates, users = parsed.candidates[kind], (step, chosen.get("restoration", step))
        if kind == "hessian" and WHOLE in getattr(step.strategy, "uses", ()):
            wholes = _wholes(parsed, step, structure, strategies)
            chosen[kind] = wholes[0]
        elif kind == "acceptance" and parsed.globalization_decides:
            chosen[kind] = released.acceptance_of(chosen["globalization"], parsed.registry)
        elif kind in TOOLS[:-1] and not any(kind in _kinds_of(own.strategy) for own in users):
            chosen[kind] = candidates[-1]
        else:
            chosen[kind] = choose(kind, candidates, structure, strategies)
        strategies[kind] = chosen[kind].strategy
    recoveries = applicable(parsed.candidates["recovery"], structure, strategies)
    return Plan(parsed, structure, chosen, wholes, recoveries, step is not usual)


def _needing_basis(parsed: Parsed) -> list[str]:
    named = (kind for kind in KINDS if kind in parsed.named and parsed.candidates[kind])
    return [k for k in named if all(own.strategy.needs_basis for own in parsed.candidates[k])]


def _step_with_basis(parsed: Parsed, structure: Structure) -> Candidate | None:
    """The config's first such step, if a strategy that the user named needs one and it can work."""
    for candidate in parsed.candidates["step"] if _needing_basis(parsed) else ():
        if "basis" in _kinds_of(candidate.strategy):
            can_work = candidate.strategy.objection(structure, {}) is None
            return attrs.evolve(candidate, condition=Condition(), then=None) if can_work else None
    return None


def _wholes(
    parsed: Parsed, step: Candidate, structure: Structure, chosen: Mapping[str, Any]
) -> Candidates:
    own = (
        () if parsed.is_stored_earlier else tuple(filter(_has_whole, parsed.candidates["hessian"]))
    )
    own = tuple(c for c in own if c.condition.holds(structure, getattr(step.strategy, "name", "")))
    candidates = released.whole_hessians(step, own, "hessian" in parsed.stated, parsed.registry)
    found = applicable(candidates, structure, chosen)
    kinds = [type(candidate.strategy) for candidate in found]
    distinct = tuple(c for i, c in enumerate(found) if kinds[i] not in kinds[:i])
    return distinct or (choose("hessian", candidates, structure, chosen),)


def _has_whole(candidate: Candidate) -> bool:
    return getattr(type(candidate.strategy), "whole", None) is not Hessian.whole


def _kinds_of(strategy: Any) -> set[str]:
    """That a step or a restoration calls."""
    uses = {"hessian" if kind == WHOLE else kind for kind in strategy.uses}
    return uses | {"linear_solver"} if "basis" in uses else uses
