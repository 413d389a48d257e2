"""Presets, and the laying of a config's keys over one."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import check_version, read_toml, table
from rsqp._base.options import build, canonical, option_names, option_values
from rsqp._config import released
from rsqp._config.candidates import Candidates, Reader, Source
from rsqp._config.registry import BUILT_IN, Registry, installed
from rsqp._config.settings import Settings
from rsqp._strategy.kinds import KINDS

CONFIG_VERSION = 1
_KNOWN = (*KINDS, *option_names(Settings))
KEYS = (*_KNOWN, "preset", "version", "unused", "options_set")


@attrs.frozen(eq=False)
class Parsed:
    preset: str = ""
    given: Mapping[str, Any] = attrs.field(factory=dict)  # the settings as they were written
    settings: Settings = attrs.field(factory=Settings)
    candidates: Mapping[str, Candidates] = attrs.field(factory=dict)
    loose: tuple[str, ...] = ()  # each 'kind.option' that was set without a strategy's name
    restoring: Candidates = ()  # what `restoration = true` means under this preset
    named: frozenset[str] = frozenset()  # the kinds that were given other strategies since the step
    notices: tuple[str, ...] = ()  # from a front end, on options that it passed over
    stated: frozenset[str] = frozenset()  # the kinds that the user gave other strategies
    states_acceptance: bool = False  # whether anything but `default` has chosen one
    names_globalization: bool = False  # likewise
    is_stored_earlier: bool = False
    registry: Registry = attrs.field(factory=installed)  # that its names were found in

    @property
    def globalization_decides(self) -> bool:
        """Named alone, a globalization brings the acceptance test that it was published with."""
        return self.names_globalization and not self.states_acceptance

    def header(self) -> dict[str, Any]:
        return {"version": CONFIG_VERSION, "preset": self.preset, **option_values(self.settings)}


def read_config(data: Any, source: Source) -> Parsed:
    keys = table(data, source.where)
    parent = Parsed() if "preset" in keys else preset("default", source.registry)
    return overlay(parent, keys, source) if keys else parent


@functools.cache
def preset(name: str, registry: Registry, trail: tuple[str, ...] = ()) -> Parsed:
    plugin, data = registry.locate("preset", name)
    if name in trail:
        raise InputError(f"the preset '{name}' is built on itself")
    source = Source(f"preset '{name}': ", Path(), registry, plugin)
    if not isinstance(data, Mapping):
        source, data = attrs.evolve(source, base=Path(data).parent), read_toml(Path(data))
    keys = table(data, source.where)
    if "preset" in keys or not KINDS.keys() - released.IMPLIED.keys() <= keys.keys():
        parent = preset(canonical(str(keys.pop("preset", "default"))), registry, (*trail, name))
    else:
        implied = overlay(Parsed(), released.IMPLIED, attrs.evolve(source, home=BUILT_IN[0]))
        parent = _with_switch(attrs.evolve(implied, states_acceptance=False))
    parsed = attrs.evolve(overlay(parent, keys, source), preset=name, stated=frozenset())
    if name == "default":
        parsed = attrs.evolve(parsed, states_acceptance=False, names_globalization=False)
    is_named = isinstance(keys.get("restoration"), str)
    return _with_switch(parsed) if plugin in BUILT_IN and is_named else parsed


def _with_switch(parsed: Parsed) -> Parsed:
    """Make its restoration the one that `true` stands for."""
    restoring = tuple(attrs.evolve(c, switch=True) for c in parsed.candidates["restoration"])
    candidates = {**parsed.candidates, "restoration": restoring}
    return attrs.evolve(parsed, candidates=candidates, restoring=restoring)


def overlay(parent: Parsed, data: Any, source: Source) -> Parsed:
    """`parent` with the keys of `data` on top. A `preset` among them replaces `parent`."""
    where, keys = source.where, table(data, source.where)
    is_stored = released.is_stored_earlier(keys)
    if is_stored:
        keys.setdefault("step", "reduced-qp")  # the only one in 0.1.0
    check_version(keys.pop("version", CONFIG_VERSION), CONFIG_VERSION, where)
    if "preset" in keys:
        parent = _named_preset(keys.pop("preset"), source)
    released.move_filter_options(keys, parent.candidates.get("globalization", ()))
    is_resolved = keys.pop("unused", None) is not None  # that is a report, and sets nothing
    kept = keys.pop("options_set", [])
    if not isinstance(kept, list | tuple):
        raise InputError(f"{where}options_set: expected a list, found {kept!r}")
    candidates, given, loose = dict(parent.candidates), dict(parent.given), list(parent.loose)
    replaced = set()
    for key, value in keys.items():
        if key not in _KNOWN:
            raise InputError(f"{where}{key}: unknown key. {suggestion(key, ['preset', *_KNOWN])}")
        if key not in KINDS:
            given[key] = value
            continue
        reader = Reader(key, source)
        if key == "restoration" and (switch := str(value).lower()) in ("true", "false"):
            candidates[key] = parent.restoring if switch == "true" else _no_restoration(source)
        else:
            candidates[key] = reader.read(value, candidates.get(key, ()))
        if reader.loose is None:
            replaced.add(key)
            loose = [entry for entry in loose if not entry.startswith(f"{key}.")]
        loose += [f"{key}.{name}" for name in reader.loose or ()]
    settings = build(Settings, given, where) if keys.keys() - KINDS.keys() else parent.settings
    every = tuple(dict.fromkeys([*loose, *map(str, kept)]))
    changed = {
        kind
        for kind in keys.keys() & KINDS.keys()
        if _differ(candidates[kind], parent.candidates.get(kind, ()))
    }
    return attrs.evolve(
        parent,
        given=given,
        settings=settings,
        candidates=candidates,
        loose=every,
        named=frozenset() if "step" in changed or is_stored else parent.named | changed,
        notices=(),
        registry=source.registry,
        stated=parent.stated if is_resolved or is_stored else parent.stated | changed,
        states_acceptance=parent.states_acceptance or "acceptance" in keys,
        names_globalization=parent.names_globalization or "globalization" in replaced,
        is_stored_earlier=is_stored or (parent.is_stored_earlier and "hessian" not in replaced),
    )


def _differ(*both: Candidates) -> bool:
    """In more than their options."""
    first, second = ([(type(c.strategy), c.condition, not c.then) for c in own] for own in both)
    return first != second


def _no_restoration(source: Source) -> Candidates:
    (none,) = Reader("restoration", attrs.evolve(source, home=BUILT_IN[0])).read("none", ())
    return (attrs.evolve(none, switch=False),)


def _named_preset(name: Any, source: Source) -> Parsed:
    try:
        if not isinstance(name, str):
            raise InputError(f"expected a name, found {name!r}")
        return preset(canonical(name), source.registry)
    except InputError as error:
        raise InputError(f"{source.where}preset: {error}") from None
