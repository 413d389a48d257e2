"""The strategies that a config gives for one problem."""

from collections.abc import Mapping
from typing import Any

import attrs

from rsqp._config.candidates import Candidate, choose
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

    def notices(self) -> list[str]:
        """On each option that was set in vain."""
        found = []
        for entry in self.parsed.loose:
            kind, _, key = entry.partition(".")
            if kind in self.unused:
                found.append(f"{entry} has no effect: this run uses no {kind}.")
            elif kind in KINDS and key not in (chosen := self.chosen[kind]).table:
                found.append(
                    f"{entry} has no effect: the {kind} for this problem is '{chosen.name}', "
                    f"which has no such option. To change that, set {kind}.name."
                )
        return found


def make_plan(parsed: Parsed, structure: Structure) -> Plan:
    chosen: dict[str, Candidate] = {}
    strategies: dict[str, Strategy] = {}
    unused = []
    for kind in KINDS:
        candidates = parsed.candidates[kind]
        if kind in TOOLS and not _is_used(kind, strategies):
            chosen[kind] = candidates[-1]
            unused.append(kind)
        else:
            chosen[kind] = choose(kind, candidates, structure, strategies)
        strategies[kind] = chosen[kind].strategy
    return Plan(parsed, structure, chosen, tuple(unused))


def _is_used(kind: str, strategies: Mapping[str, Any]) -> bool:
    uses = strategies["step"].uses + strategies["restoration"].uses
    return kind in uses or (kind == "linear_solver" and "basis" in uses)
