"""Reads one kind's entry in a config: the strategy to use, or several to choose from."""

import importlib
import operator
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import is_reference, load_attribute, split_reference, table
from rsqp._base.options import build, canonical, option_names, option_values
from rsqp._config.candidates import Candidate, Candidates, Condition
from rsqp._config.registry import BUILT_IN, Registry, check_strategy_class
from rsqp._config.settings import Settings
from rsqp._strategy.base import Strategy
from rsqp._strategy.kinds import KINDS, LISTED


@attrs.frozen
class Source:
    """Where keys come from."""

    where: str  # starts each error message
    base: Path  # for relative paths
    registry: Registry
    home: str = ""  # the plugin, if they are its preset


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


def read_built_in(kind: str, entry: Any, registry: Registry) -> Candidates:
    """An entry in our own code, whose names no plugin can take over."""
    return Reader(kind, Source("", Path(), registry, home=BUILT_IN[0])).read(entry)


class Reader:
    """`inherited` holds the candidates, by kind, that the entry is laid over."""

    def __init__(
        self,
        kind: str,
        source: Source,
        inherited: Mapping[str, Candidates] | None = None,
        key: str | None = None,
    ) -> None:
        self._kind = kind
        self._source = source
        self._inherited = inherited or {}
        self._where = source.where + (key or kind)
        self.loose: list[str] | None = None  # the options, if the entry named no strategy

    def read(self, entry: Any) -> Candidates:
        if isinstance(entry, list | tuple) and (entry or self._kind in LISTED):
            alone = Reader(self._kind, self._source)  # a list replaces all that was there
            return tuple(found for item in entry for found in alone.read(item))
        inherited = self._inherited.get(self._kind, ())
        options = table(entry, self._where + ".") if isinstance(entry, Mapping) else {"name": entry}
        name = options.pop("name", None)
        if name is None and self._kind in LISTED and "without" in options:
            inherited = self._without(inherited, options.pop("without"))
            if not options:
                return inherited
        if name is None:
            return self._adjusted(inherited, options)
        when = f"{self._where}.when."
        condition = build(Condition, table(options.pop("when", {}), when), when)
        candidate = self._named(name, options.pop("from", ""))
        if self._kind == "step" and "then" in options:
            candidate = attrs.evolve(candidate, then=self._then(options.pop("then")))
        if options:
            self._check_keys(options, option_names(type(candidate.strategy)))
            candidate = self._with_options(candidate, options)
        return (attrs.evolve(candidate, condition=condition),)

    def _then(self, entry: Any) -> Candidate:
        then, *others = Reader("step", self._source).read(entry)
        if others or then.then:
            raise InputError(f"{self._where}.then: a run is handed over once, so name one step")
        return then

    def _without(self, inherited: Candidates, names: Any) -> Candidates:
        known = {candidate.name for candidate in inherited}
        listed = names if isinstance(names, list | tuple) else [names]
        dropped = {canonical(str(name)) for name in listed}
        for name in dropped - known:
            raise InputError(
                f"{self._where}.without: '{name}' is not in the list. {suggestion(name, known)}"
            )
        return tuple(candidate for candidate in inherited if candidate.name not in dropped)

    def _adjusted(self, inherited: Candidates, options: dict[str, Any]) -> Candidates:
        """Options without a name go to each candidate that has them."""
        if not inherited:
            raise InputError(f"{self._where}: the table needs a name")
        known = {key for candidate in inherited for key in option_names(type(candidate.strategy))}
        self._check_keys(options, known)
        self.loose = list(options)
        adjusted = []
        for before in inherited:
            candidate = self._with_those_it_has(before, options)
            if candidate is not before and len(inherited) > 1:
                candidate = attrs.evolve(candidate, unadjusted=before.unadjusted or before.strategy)
            if before.then:
                then = self._with_those_it_has(before.then, options)
                candidate = attrs.evolve(candidate, then=then)
            adjusted.append(candidate)
        return tuple(adjusted)

    def _with_those_it_has(self, candidate: Candidate, options: dict[str, Any]) -> Candidate:
        own = {key: value for key, value in options.items() if key in candidate.table}
        return self._with_options(candidate, own) if own else candidate

    def _with_options(self, candidate: Candidate, options: Mapping[str, Any]) -> Candidate:
        owner = type(candidate.strategy)
        values = option_values(candidate.strategy) | dict(options)
        parts = dict(candidate.parts)
        for key in _strategy_options(owner).keys() & options.keys():
            parts[key] = self._part(owner, key, options[key], parts.get(key))
            values[key] = parts[key].strategy
        strategy = build(owner, values, self._where + ".")
        return attrs.evolve(candidate, strategy=strategy, parts=parts, switch=None)

    def _part(self, owner: type, key: str, entry: Any, present: Candidate | None) -> Candidate:
        """An option that is a strategy. It reads as it would at the top of the config."""
        kind = _strategy_options(owner)[key].metadata["kind"]
        inherited = dict(self._inherited)
        if present and isinstance(entry, Mapping) and "name" not in table(entry, self._where):
            inherited[kind] = (present,)
        source = attrs.evolve(self._source, where=self._where + ".")
        part, *others = Reader(kind, source, inherited, key).read(entry) or [None]
        if part is None or others or part.then or part.condition != Condition():
            raise InputError(f"{self._where}.{key}: name one strategy, with no 'when' or 'then'")
        return part

    def _check_keys(self, options: Mapping[str, Any], known: Collection[str]) -> None:
        for key in options:
            if key not in known:
                advice = suggestion(key, ["name", *known])
                if key in (*KINDS, "preset", *option_names(Settings)):
                    advice = "It is a top-level key: move it above the first [table]."
                raise InputError(f"{self._where}.{key}: unknown key. {advice}")

    def _named(self, name: Any, origin: Any) -> Candidate:
        try:
            found, name, origin = self._located(name, origin)
        except InputError as error:
            raise InputError(f"{self._where}: {error}") from error.__cause__
        if isinstance(found, Strategy):  # an object stays as it was given
            keys = _strategy_options(type(found))
            parts = {key: self._part(type(found), key, getattr(found, key), None) for key in keys}
            return Candidate(name, found, origin, parts=parts)
        candidate = Candidate(name, build(found, {}, self._where + "."), origin)
        options = {key: field.default for key, field in _strategy_options(found).items()}
        for earlier in self._inherited.get(self._kind, ()):
            if _is_or_extends(found, type(earlier.strategy)):
                options |= _options_passed_on(earlier, found)
                break
        return self._with_options(candidate, options) if options else candidate

    def _located(self, name: Any, origin: Any) -> tuple[Any, str, str]:
        """The class or the object, and the name and the origin that find it again."""
        if isinstance(name, str) and is_reference(name):
            path, attribute = split_reference(name, self._source.base)
            found, name = load_attribute(path, attribute), f"{path}:{attribute}"
        elif isinstance(name, str):
            name = canonical(name)
            found, origin = self._by_name(name, origin)
        elif isinstance(name, Strategy | type):
            found = name
        else:
            raise InputError(f"expected a name or a table with a name, found {name!r}")
        owner: Any = found if isinstance(found, type) else type(found)
        check_strategy_class(owner)
        if owner.kind != self._kind:
            raise InputError(f"{owner.__name__} is of another kind. Put it under '{owner.kind}'.")
        if isinstance(name, str):
            return found, name, origin
        name = getattr(owner, "name", owner.__name__)
        is_known = self._source.registry.means(self._kind, name, owner)
        return found, name, "" if is_known else _ClassPath.of(owner)

    def _by_name(self, name: str, origin: Any) -> tuple[Any, str]:
        if not isinstance(origin, str):
            raise InputError(f"'from' takes a plugin or module:Class, found {origin!r}")
        if ":" in origin:
            return origin.owner if isinstance(origin, _ClassPath) else _imported(origin), origin
        registry = self._source.registry
        spelled = f"{origin}/{name}" if origin else name
        plugin, found = registry.locate(self._kind, spelled, self._source.home)
        return found, "" if registry.means(self._kind, name, found) else plugin


def _strategy_options(owner: type) -> dict[str, Any]:
    return {field.name: field for field in attrs.fields(owner) if "kind" in field.metadata}


def _is_or_extends(owner: type, other: type) -> bool:
    """A subclass in the other's own package is a strategy of its own, and no extension of it."""
    package = other.__module__.partition(".")[0]
    nearest = (base for base in owner.__mro__ if base.__module__.partition(".")[0] == package)
    return next(nearest, None) is other


def _options_passed_on(earlier: Candidate, owner: type) -> dict[str, Any]:
    """Those that a subclass has not declared anew."""
    parent: type = type(earlier.strategy)
    old, new = attrs.fields_dict(parent), attrs.fields_dict(owner)
    values = option_values(earlier.strategy) | {k: part.table for k, part in earlier.parts.items()}
    return {
        field.alias: values[field.alias]
        for name, field in old.items()
        if field.init and field.alias and name in new and new[name].default == field.default
    }


def _imported(path: str) -> Any:
    module, _, names = path.partition(":")
    try:
        return operator.attrgetter(names)(importlib.import_module(module))
    except (ImportError, AttributeError, ValueError, TypeError):
        raise InputError(f"cannot import {path}. Pass the strategy as an object again.") from None
