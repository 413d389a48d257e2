"""A strategy as a config holds it, and the choice among several of one kind."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import RefusedInputError
from rsqp._base.options import canonical, option, option_values
from rsqp._config.registry import BUILT_IN
from rsqp._strategy.base import Strategy, Structure

_ANY = 2**62
_USES = ("basis", "hessian", "cross-term", "whole-hessian", "barrier-update", "kkt-solver")


@attrs.frozen
class Condition:
    """When a candidate applies."""

    max_variables: int = option(_ANY, "Most variables.", at_least=0)
    max_freedom: int = option(_ANY, "Most degrees of freedom.", at_least=0)
    max_equalities: int = option(_ANY, "Most equalities.", at_least=0)
    max_limits: int = option(_ANY, "Most bounded variables and inequalities.", at_least=0)
    second_derivatives: str = option(
        "any", "What is known of them.", choices=("any", "given", "pattern", "absent")
    )
    jacobian: str = option("any", "The Jacobian's storage.", choices=("any", "dense", "sparse"))
    residuals: str = option(
        "any",
        "Whether the problem is a fit, or how the Jacobian of its residuals is stored.",
        choices=("any", "given", "dense", "sparse", "absent"),
    )
    step_uses: str = option("any", "An entry of the step's `uses`.", choices=("any", *_USES))
    step: str = option("any", "The name of the step that was chosen.")

    def holds(self, structure: Structure, step: "Candidate | None") -> bool:
        """`step` is None while the step itself is chosen."""
        return (
            structure.variables <= self.max_variables
            and structure.freedom <= self.max_freedom
            and structure.equalities <= self.max_equalities
            and structure.limits <= self.max_limits
            and self.second_derivatives in ("any", _second_derivatives(structure))
            and self.jacobian in ("any", "sparse" if structure.sparse else "dense")
            and self.residuals in ("any", *_residuals(structure))
            and self._suits(step)
        )

    def _suits(self, step: "Candidate | None") -> bool:
        if step is None:
            return self.step_uses == canonical(self.step) == "any"
        uses = [canonical(kind) for kind in step.uses]
        names = canonical(step.name), canonical(getattr(step.strategy, "name", ""))
        return self.step_uses in ("any", *uses) and canonical(self.step) in ("any", *names)


def _residuals(structure: Structure) -> tuple[str, ...]:
    if not structure.residuals:
        return ("absent",)
    return "given", "sparse" if structure.has_sparse_residuals else "dense"


def _second_derivatives(structure: Structure) -> str:
    if structure.has_hessian:
        return "given"
    return "pattern" if structure.has_hessian_pattern else "absent"


@attrs.frozen(eq=False, slots=False)
class Candidate:
    name: str
    strategy: Strategy
    origin: str = ""  # its plugin or its class, where the name alone would not find it
    condition: Condition = attrs.field(factory=Condition)
    unadjusted: Strategy | None = None  # as it was before options were set without a name
    switch: bool | None = None  # what stands for a restoration in a config, if not its name
    then: "Candidate | None" = None  # of a step: the one that a run in trouble is handed to
    parts: Mapping[str, "Candidate"] = attrs.field(factory=dict)  # options that are strategies

    @property
    def uses(self) -> tuple[str, ...]:
        """Of a step or a restoration."""
        return tuple(getattr(self.strategy, "uses", ()))

    @lazy
    def is_built_in(self) -> bool:
        return type(self.strategy).__module__.partition(".")[0] in BUILT_IN

    @lazy
    def table(self) -> dict[str, Any]:
        table = {"name": self.name}
        if self.origin:
            table["from"] = self.origin
        parts = {key: part.table for key, part in self.parts.items()}
        then = {"then": self.then.listed} if self.then else {}
        return table | option_values(self.strategy) | parts | then

    @property
    def listed(self) -> dict[str, Any]:
        """The table with its condition."""
        usual, own = option_values(Condition()), option_values(self.condition)
        when = {key: value for key, value in own.items() if value != usual[key]}
        return self.table | ({"when": when} if when else {})

    def entry(self) -> Any:
        """The candidate as a config would state it. Format 1 has no tables for two kinds."""
        if self.switch is not None:
            return self.switch
        if self.strategy.kind == "scaling" and not self.origin and _has_defaults(self.strategy):
            return self.name
        return dict(self.table)

    def with_those_inside(self) -> Iterator["Candidate"]:
        yield self
        for inner in (self.then, *self.parts.values()):
            if inner is not None:
                yield from inner.with_those_inside()


def _has_defaults(strategy: Any) -> bool:
    fields = [field for field in attrs.fields(type(strategy)) if field.init]
    return all(getattr(strategy, field.name) == field.default for field in fields)


Candidates = tuple[Candidate, ...]
Chosen = Mapping[str, Candidate]  # by kind


def applicable(candidates: Candidates, structure: Structure, chosen: Chosen) -> Candidates:
    """All that apply and have no objection."""
    strategies = _strategies(chosen)
    return tuple(
        candidate
        for candidate in candidates
        if candidate.condition.holds(structure, chosen.get("step"))
        and candidate.strategy.objection(structure, strategies) is None
    )


def choose(kind: str, candidates: Candidates, structure: Structure, chosen: Chosen) -> Candidate:
    """The first candidate that applies and has no objection, whatever options were set later."""
    strategies = _strategies(chosen)
    reason = "no candidate applies to a problem of this size. Name one."
    for candidate in candidates:
        if not candidate.condition.holds(structure, chosen.get("step")):
            continue
        before = candidate.unadjusted and candidate.unadjusted.objection(structure, strategies)
        objection = before or candidate.strategy.objection(structure, strategies)
        if objection is None:
            return candidate
        reason = f"'{candidate.name}' cannot work here: {objection}"
        if candidate.unadjusted and not before:  # an option is to blame, and must not swap it
            break
    raise RefusedInputError(f"{kind}: {reason}")


def _strategies(chosen: Chosen) -> dict[str, Strategy]:
    return {kind: candidate.strategy for kind, candidate in chosen.items()}
