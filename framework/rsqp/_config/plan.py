"""The strategies that a config gives for one problem."""

from collections.abc import Mapping
from typing import Any

import attrs

from rsqp._base.errors import InputError
from rsqp._config.candidates import Candidate, Candidates, Condition, choose
from rsqp._config.presets import Parsed
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.kinds import KINDS, TOOLS


@attrs.frozen(eq=False)
class Plan:
    parsed: Parsed
    structure: Structure
    chosen: Mapping[str, Candidate]
    unused: tuple[str, ...]

    def record(self) -> dict[str, Any]:
        """The config that names just these strategies."""
        entries = {kind: candidate.entry() for kind, candidate in self.chosen.items()}
        return self.parsed.header() | entries | {"unused": list(self.unused)}

    @property
    def has_successor(self) -> bool:
        then = self.chosen["step"].then
        return then is not None and then.condition.holds(self.structure)

    def followed_by(self, second: "Plan") -> "Plan":
        """This plan, with the strategies that only its successor uses."""
        taken = {kind: second.chosen[kind] for kind in self.unused if kind not in second.unused}
        unused = tuple(kind for kind in self.unused if kind not in taken)
        return attrs.evolve(self, chosen={**self.chosen, **taken}, unused=unused)

    def successor(self) -> "Plan | None":
        """The plan for a run that is handed over, if there is one."""
        then = self.chosen["step"].then
        try:
            return make_plan(self.parsed, self.structure, then) if then else None
        except InputError:  # a strategy that it needs objects
            return None

    def notices(self) -> list[str]:
        """On each option that was set in vain."""
        step = self.chosen["step"]
        found = [*self.parsed.notices] + [
            f"The step '{step.name}' uses no {kind}, so that choice has no effect."
            for kind in self.unused
            if kind in self.parsed.named
        ]
        for entry in self.parsed.loose:
            kind, _, key = entry.partition(".")
            if kind in self.unused:
                found.append(f"{entry} has no effect: this run uses no {kind}.")
            elif kind in KINDS and key not in (chosen := self.chosen[kind]).table | (
                chosen.then.table if chosen.then else {}
            ):
                found.append(
                    f"{entry} has no effect: the {kind} for this problem is '{chosen.name}', "
                    f"which has no such option. To change that, set {kind}.name."
                )
        return found


def make_plan(parsed: Parsed, structure: Structure, step: Candidate | None = None) -> Plan:
    chosen: dict[str, Candidate] = {}
    strategies: dict[str, Strategy] = {}
    unused = []
    for kind in KINDS:
        candidates = parsed.candidates[kind]
        if kind == "step":
            candidates = (step,) if step else _steps(parsed, structure)
        if kind in TOOLS and not _is_used(kind, strategies):
            chosen[kind] = candidates[-1]
            unused.append(kind)
        else:
            chosen[kind] = choose(kind, candidates, structure, strategies)
        strategies[kind] = chosen[kind].strategy
    return Plan(parsed, structure, chosen, tuple(unused))


def _steps(parsed: Parsed, structure: Structure) -> Candidates:
    """The steps to choose from. One with a basis comes first if a named strategy needs that."""
    steps = parsed.candidates["step"]
    if not any(c.strategy.needs_basis for kind in parsed.named for c in parsed.candidates[kind]):
        return steps
    reduced = [c for c in steps if "basis" in getattr(c.strategy, "uses", ())]
    return (*(attrs.evolve(c, condition=Condition(), then=None) for c in reduced[:1]), *steps)


def _is_used(kind: str, strategies: Mapping[str, Any]) -> bool:
    uses = strategies["step"].uses + strategies["restoration"].uses
    return kind in uses or (kind == "linear_solver" and "basis" in uses)
