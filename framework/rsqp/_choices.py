"""One kind's entry in a config: the strategy to use, or several to choose from."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._arrays import lazy
from rsqp._errors import InputError, suggestion
from rsqp._files import is_reference, load_attribute, split_reference, table
from rsqp._interfaces import KINDS, Strategy, Structure
from rsqp._options import build, canonical, option, option_names, option_values
from rsqp._registry import Registry, check_strategy_class
from rsqp._settings import Settings

_ANY = 2**62


@attrs.frozen
class Condition:
    """When a candidate applies."""

    max_variables: int = option(_ANY, "Most variables.", at_least=0)
    max_freedom: int = option(_ANY, "Most degrees of freedom.", at_least=0)
    jacobian: str = option("any", "The Jacobian's storage.", choices=("any", "dense", "sparse"))

    def holds(self, structure: Structure) -> bool:
        return (
            structure.variables <= self.max_variables
            and structure.freedom <= self.max_freedom
            and self.jacobian in ("any", "sparse" if structure.sparse else "dense")
        )


@attrs.frozen(eq=False, slots=False)
class Candidate:
    name: str
    strategy: Strategy
    condition: Condition = attrs.field(factory=Condition)

    @lazy
    def entry(self) -> dict[str, Any]:
        """The candidate as a config would state it."""
        return {"name": self.name, **option_values(self.strategy)}

    def with_options(self, options: Mapping[str, Any], where: str) -> "Candidate":
        strategy = build(type(self.strategy), option_values(self.strategy) | dict(options), where)
        return attrs.evolve(self, strategy=strategy)


@attrs.frozen
class Reader:
    """Reads the entries of one kind. `where` starts each error message."""

    kind: str
    where: str
    base: Path
    registry: Registry

    def read(self, entry: Any, inherited: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
        if isinstance(entry, list | tuple) and entry:
            return tuple(found for item in entry for found in self.read(item, ()))
        options = table(entry, self.where + ".") if isinstance(entry, Mapping) else {"name": entry}
        name = options.pop("name", None)
        if name is None:
            return self._adjusted(inherited, options)
        when = f"{self.where}.when."
        condition = build(Condition, table(options.pop("when", {}), when), when)
        candidate = self._named(name, inherited)
        if options:
            self._check_keys(options, option_names(type(candidate.strategy)))
            candidate = candidate.with_options(options, self.where + ".")
        return (attrs.evolve(candidate, condition=condition),)

    def _adjusted(
        self, inherited: tuple[Candidate, ...], options: dict[str, Any]
    ) -> tuple[Candidate, ...]:
        """Options without a name go to the preset's candidates that have them all."""
        if not inherited:
            raise InputError(f"{self.where}: the table needs a name")
        known = {key for c in inherited for key in option_names(type(c.strategy))}
        self._check_keys(options, known)
        fitting = [c for c in inherited if options.keys() <= set(option_names(type(c.strategy)))]
        return tuple(c.with_options(options, self.where + ".") for c in fitting or inherited)

    def _check_keys(self, options: Mapping[str, Any], known: Collection[str]) -> None:
        for key in options:
            if key not in known:
                advice = suggestion(key, ["name", *known])
                if key in (*KINDS, "preset", *option_names(Settings)):
                    advice = "It is a top-level key: move it above the first [table]."
                raise InputError(f"{self.where}.{key}: unknown key. {advice}")

    def _named(self, name: Any, inherited: tuple[Candidate, ...]) -> Candidate:
        try:
            found = self._find(name)
            owner: Any = found if isinstance(found, type) else type(found)
            check_strategy_class(owner)
            if owner.kind != self.kind:
                raise InputError(
                    f"{owner.__name__} is of another kind. Put it under '{owner.kind}'."
                )
        except InputError as error:
            raise InputError(f"{self.where}: {error}") from error.__cause__
        if not isinstance(name, str):
            name = getattr(owner, "name", owner.__name__)
        elif is_reference(name):
            name = "{}:{}".format(*split_reference(name, self.base))
        else:
            name = canonical(name)
        if found is owner:
            same = [c.strategy for c in inherited if type(c.strategy) is owner]
            found = same[0] if same else build(owner, {}, self.where + ".")
        return Candidate(name, found)

    def _find(self, name: Any) -> Any:
        if isinstance(name, str):
            if is_reference(name):
                return load_attribute(*split_reference(name, self.base))
            return self.registry.find(self.kind, name)
        if isinstance(name, Strategy | type):
            return name
        raise InputError(f"expected a name or a table with a name, found {name!r}")


def choose(
    kind: str,
    candidates: tuple[Candidate, ...],
    structure: Structure,
    chosen: Mapping[str, Strategy],
) -> Candidate:
    """The first candidate that applies and has no objection."""
    reason = "no candidate applies to a problem of this size. Name one."
    for candidate in candidates:
        if candidate.condition.holds(structure):
            objection = candidate.strategy.objection(structure, chosen)
            if objection is None:
                return candidate
            reason = f"'{candidate.name}' cannot work here: {objection}"
    raise InputError(f"{kind}: {reason}")
