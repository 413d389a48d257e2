"""One kind's entry in a config: the strategy to use, or several to choose from."""

import importlib
import operator
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import is_reference, load_attribute, split_reference, table
from rsqp._base.options import build, canonical, option, option_names, option_values
from rsqp._config.registry import BUILT_IN, Registry, check_strategy_class
from rsqp._config.settings import Settings
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.kinds import KINDS

_ANY = 2**62


@attrs.frozen
class Condition:
    """When a candidate applies."""

    max_variables: int = option(_ANY, "Most variables.", at_least=0)
    max_freedom: int = option(_ANY, "Most degrees of freedom.", at_least=0)
    max_limits: int = option(_ANY, "Most bounded variables and inequalities.", at_least=0)
    second_derivatives: str = option(
        "any", "What is known of them.", choices=("any", "given", "pattern", "absent")
    )
    jacobian: str = option("any", "The Jacobian's storage.", choices=("any", "dense", "sparse"))
    step: str = option("any", "The name of the step that was chosen.")

    def holds(self, structure: Structure, step: str) -> bool:
        known = "pattern" if structure.has_hessian_pattern else "absent"
        known = "given" if structure.has_hessian else known
        return (
            structure.variables <= self.max_variables
            and structure.freedom <= self.max_freedom
            and structure.limits <= self.max_limits
            and canonical(self.step) in ("any", step)
            and self.second_derivatives in ("any", known)
            and self.jacobian in ("any", "sparse" if structure.sparse else "dense")
        )


class _ClassPath(str):
    """'module:Class'. In memory it also holds the class, which may not be importable."""

    owner: type

    @classmethod
    def of(cls, owner: type) -> "_ClassPath":
        path = cls(f"{owner.__module__}:{owner.__qualname__}")
        path.owner = owner
        return path

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, memo: Any) -> "_ClassPath":
        return self


@attrs.frozen(eq=False, slots=False)
class Candidate:
    name: str
    strategy: Strategy
    origin: str = ""  # its plugin or its class, where the name alone would not find it
    condition: Condition = attrs.field(factory=Condition)
    unadjusted: Strategy | None = None  # as it was before options were set without a name
    switch: bool | None = None  # what stands for a restoration in a config, if not its name
    then: "Candidate | None" = None  # of a step: the one that a run in trouble is handed to

    @lazy
    def is_built_in(self) -> bool:
        return type(self.strategy).__module__.partition(".")[0] in BUILT_IN

    @lazy
    def table(self) -> dict[str, Any]:
        origin = {"from": self.origin} if self.origin else {}
        then = {"then": self.then.listed} if self.then else {}
        return {"name": self.name, **origin, **option_values(self.strategy), **then}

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

    def with_options(self, options: Mapping[str, Any], where: str) -> "Candidate":
        strategy = build(type(self.strategy), option_values(self.strategy) | dict(options), where)
        return attrs.evolve(self, strategy=strategy, switch=None)


def _has_defaults(strategy: Any) -> bool:
    fields = [field for field in attrs.fields(type(strategy)) if field.init]
    return all(getattr(strategy, field.name) == field.default for field in fields)


Candidates = tuple[Candidate, ...]


@attrs.frozen
class Source:
    """Where keys come from."""

    where: str  # starts each error message
    base: Path  # for relative paths
    registry: Registry
    home: str = ""  # the plugin, if they are its preset


class Reader:
    """Reads the entry of one kind."""

    def __init__(self, kind: str, source: Source) -> None:
        self._kind, self._source, self._where = kind, source, source.where + kind
        self.loose: list[str] | None = None  # the options, if the entry named no strategy

    def read(self, entry: Any, inherited: Candidates) -> Candidates:
        if isinstance(entry, list | tuple) and (entry or self._kind == "recovery"):
            return tuple(found for item in entry for found in self.read(item, ()))
        options = table(entry, self._where + ".") if isinstance(entry, Mapping) else {"name": entry}
        name = options.pop("name", None)
        if name is None and self._kind == "recovery" and "without" in options:
            inherited = self._without(inherited, options.pop("without"))
            if not options:
                return inherited
        if name is None:
            return self._adjusted(inherited, options)
        when = f"{self._where}.when."
        condition = build(Condition, table(options.pop("when", {}), when), when)
        candidate = self._named(name, options.pop("from", ""), inherited)
        if self._kind == "step" and "then" in options:
            (then, *others) = Reader("step", self._source).read(options.pop("then"), ())
            if others or then.then:
                raise InputError(f"{self._where}.then: a run is handed over once, so name one step")
            candidate = attrs.evolve(candidate, then=then)
        if options:
            self._check_keys(options, option_names(type(candidate.strategy)))
            candidate = candidate.with_options(options, self._where + ".")
        return (attrs.evolve(candidate, condition=condition),)

    def _without(self, inherited: Candidates, names: Any) -> Candidates:
        known = {candidate.name for candidate in inherited}
        dropped = {
            canonical(str(own)) for own in (names if isinstance(names, list | tuple) else [names])
        }
        for name in dropped - known:
            raise InputError(
                f"{self._where}.without: '{name}' is not in the list. {suggestion(name, known)}"
            )
        return tuple(candidate for candidate in inherited if candidate.name not in dropped)

    def _adjusted(self, inherited: Candidates, options: dict[str, Any]) -> Candidates:
        """Options without a name go to each candidate that has them."""
        if not inherited:
            raise InputError(f"{self._where}: the table needs a name")
        self._check_keys(
            options, {key for c in inherited for key in option_names(type(c.strategy))}
        )
        self.loose, adjusted = list(options), []
        for candidate in inherited:
            if own := {key: value for key, value in options.items() if key in candidate.table}:
                before = (candidate.unadjusted or candidate.strategy) if inherited[1:] else None
                candidate = attrs.evolve(
                    candidate.with_options(own, self._where + "."), unadjusted=before
                )
            if candidate.then and (
                own := {k: v for k, v in options.items() if k in candidate.then.table}
            ):
                candidate = attrs.evolve(
                    candidate, then=candidate.then.with_options(own, self._where + ".")
                )
            adjusted.append(candidate)
        return tuple(adjusted)

    def _check_keys(self, options: Mapping[str, Any], known: Collection[str]) -> None:
        for key in options:
            if key not in known:
                advice = suggestion(key, ["name", *known])
                if key in (*KINDS, "preset", *option_names(Settings)):
                    advice = "It is a top-level key: move it above the first [table]."
                raise InputError(f"{self._where}.{key}: unknown key. {advice}")

    def _named(self, name: Any, origin: Any, inherited: Candidates) -> Candidate:
        try:
            if isinstance(name, str) and not is_reference(name):
                name = canonical(name)
                found, origin = self._by_name(name, origin)
            elif isinstance(name, str):
                reference = split_reference(name, self._source.base)
                found, name = load_attribute(*reference), "{}:{}".format(*reference)
            elif isinstance(name, Strategy | type):
                found = name
            else:
                raise InputError(f"expected a name or a table with a name, found {name!r}")
            owner: Any = found if isinstance(found, type) else type(found)
            check_strategy_class(owner)
            if owner.kind != self._kind:
                raise InputError(
                    f"{owner.__name__} is of another kind. Put it under '{owner.kind}'."
                )
        except InputError as error:
            raise InputError(f"{self._where}: {error}") from error.__cause__
        if not isinstance(name, str):
            name = getattr(owner, "name", owner.__name__)
            is_known = self._source.registry.means(self._kind, name, owner)
            origin = "" if is_known else _ClassPath.of(owner)
        if found is owner:
            same = [c.strategy for c in inherited if type(c.strategy) is owner]
            found = same[0] if same else build(owner, {}, self._where + ".")
        return Candidate(name, found, origin)

    def _by_name(self, name: str, origin: Any) -> tuple[Any, str]:
        if not isinstance(origin, str):
            raise InputError(f"'from' takes a plugin or module:Class, found {origin!r}")
        if ":" in origin:
            return origin.owner if isinstance(origin, _ClassPath) else _imported(origin), origin
        registry, spelled = self._source.registry, f"{origin}/{name}" if origin else name
        plugin, found = registry.locate(self._kind, spelled, self._source.home)
        return found, "" if registry.means(self._kind, name, found) else plugin


def _imported(path: str) -> Any:
    module, _, names = path.partition(":")
    try:
        return operator.attrgetter(names)(importlib.import_module(module))
    except (ImportError, AttributeError, ValueError, TypeError):
        raise InputError(f"cannot import {path}. Pass the strategy as an object again.") from None


def applicable(
    candidates: Candidates, structure: Structure, chosen: Mapping[str, Strategy]
) -> Candidates:
    """All that apply and have no objection."""
    own = (
        c for c in candidates if c.condition.holds(structure, getattr(chosen["step"], "name", ""))
    )
    return tuple(c for c in own if c.strategy.objection(structure, chosen) is None)


def choose(
    kind: str, candidates: Candidates, structure: Structure, chosen: Mapping[str, Strategy]
) -> Candidate:
    """The first candidate that applies and has no objection, whatever options were set later."""
    reason = "no candidate applies to a problem of this size. Name one."
    for candidate in candidates:
        if candidate.condition.holds(structure, getattr(chosen.get("step"), "name", "")):
            before = candidate.unadjusted and candidate.unadjusted.objection(structure, chosen)
            objection = before or candidate.strategy.objection(structure, chosen)
            if objection is None:
                return candidate
            reason = f"'{candidate.name}' cannot work here: {objection}"
            if candidate.unadjusted and not before:
                break
    raise InputError(f"{kind}: {reason}")
