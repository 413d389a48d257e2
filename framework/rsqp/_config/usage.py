"""What ran: the one account behind a result's `strategies`, `config` and `notices`.

The log and a study's dry run get the same account ahead of a run.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from rsqp._config.candidates import Candidate, Candidates
from rsqp._config.plan import ON_DEMAND, Plan, kinds_of
from rsqp._strategy.hessian import gives_whole
from rsqp._strategy.kinds import KINDS, LISTED

OPTIONAL = (*ON_DEMAND, "kkt_solver")  # a run may leave these unused
_ALWAYS = {"step", "scaling", "penalty", "globalization", "acceptance"}


@attrs.frozen(eq=False)
class Usage:
    plan: Plan
    ran: Mapping[str, Candidates]  # by kind, each in the order of their first calls

    @classmethod
    def of(cls, plan: Plan, called: Iterable[Candidate]) -> "Usage":
        ran: dict[str, Candidates] = {}
        for candidate in called:
            kind = candidate.strategy.kind
            ran[kind] = (*ran.get(kind, ()), candidate)
        return cls(plan, ran)

    @classmethod
    def expected(cls, plan: Plan, called: Iterable[Candidate] = ()) -> "Usage":
        """With those that a run will yet call if nothing goes wrong."""
        ahead = {kind: (plan.chosen[kind],) for kind in _expected_kinds(plan)}
        return cls(plan, {**ahead, **cls.of(plan, called).ran})

    def strategies(self) -> dict[str, tuple[str, ...]]:
        kinds = [kind for kind in KINDS if kind in self.ran]
        return {kind: tuple(candidate.name for candidate in self.ran[kind]) for kind in kinds}

    def config(self) -> dict[str, Any]:
        """The config that names just these strategies, and so repeats the run."""
        entries = {kind: self._entry(kind) for kind in self.plan.chosen}
        for kind in LISTED:  # with their conditions, which may hold under one step alone
            entries[kind] = [dict(own.listed) for own in self.plan.parsed.candidates[kind]]
        unused = [kind for kind in OPTIONAL if kind not in self.ran]
        # A plugin's linear solver has always counted as used along with the basis.
        if "basis" in self.ran and not self.plan.chosen["linear_solver"].is_built_in:
            unused = [kind for kind in unused if kind != "linear_solver"]
        return self.plan.parsed.header() | entries | {"unused": unused}

    def _entry(self, kind: str) -> Any:
        if kind == "step" or kind not in self.ran:
            return self.plan.chosen[kind].entry()
        first, *others = self.ran[kind]
        steps = self.ran.get("step", ())
        if others and len(steps) > 1:  # the second step had a strategy of its own
            return [others[-1].table | {"when": {"step": steps[-1].name}}, dict(first.table)]
        return first.entry()

    def notices(self) -> list[str]:
        """On each choice that changed the step, and each that had no effect."""
        return [
            *self.plan.parsed.notices,
            *self._on_the_step(),
            *self._on_idle_choices(),
            *self._on_idle_options(),
        ]

    def _on_the_step(self) -> Iterator[str]:
        chosen = self.plan.chosen
        if named := ", ".join(f"{kind} '{chosen[kind].name}'" for kind in self.plan.needing_basis):
            yield (
                f"The step is '{chosen['step'].name}' since the {named} needs a basis. "
                "Another step would suit this problem better."
            )

    def _on_idle_choices(self) -> Iterator[str]:
        parsed, step = self.plan.parsed, self.plan.chosen["step"].name
        if parsed.candidates is parsed.base:
            return
        for kind in parsed.replaced():
            if self._is_ignored(kind):
                yield f"The step '{step}' cannot use that {kind}, so the choice has no effect."
            elif self._is_needless(kind):
                yield f"The step '{step}' uses no {kind} here, so that choice has no effect."

    def _on_idle_options(self) -> Iterator[str]:
        for entry in self.plan.parsed.options_set:
            kind, _, key = entry.partition(".")
            chosen = self.plan.chosen.get(kind)
            if self._is_needless(kind):
                yield f"{entry} has no effect: this run uses no {kind}."
            elif (
                chosen
                and key not in chosen.table
                and not (chosen.then and key in chosen.then.table)
            ):
                yield (
                    f"{entry} has no effect: the {kind} for this problem is '{chosen.name}', "
                    f"which has no such option. To change that, set {kind}.name."
                )

    def _is_ignored(self, kind: str) -> bool:
        """Whether the step has put other strategies in the place of the config's."""
        if kind != "hessian" or not self.plan.wholes:
            return False
        return not any(gives_whole(c.strategy) for c in self.plan.parsed.candidates[kind])

    def _is_needless(self, kind: str) -> bool:
        """A run that ends at once calls nothing, which is no fault of the config's."""
        return kind in OPTIONAL and kind not in self.ran and kind not in _expected_kinds(self.plan)


def _expected_kinds(plan: Plan) -> set[str]:
    structure, chosen = plan.structure, plan.chosen
    kinds = _ALWAYS | kinds_of(chosen["step"])
    restoration: Any = chosen["restoration"].strategy
    if structure.equalities and restoration.leads(structure):
        kinds |= kinds_of(chosen["restoration"]) | {"restoration"}
    if not structure.equalities:
        kinds -= {"basis", "linear_solver"}
    if not structure.limits:
        kinds -= {"barrier_update"}
    if structure.is_simulator or not getattr(chosen["basis"].strategy, "uses_solver", True):
        kinds -= {"linear_solver"}
    return kinds & chosen.keys()
