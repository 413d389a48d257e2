"""Presets, and the laying of a config's keys over one."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import check_version, read_toml, table
from rsqp._base.options import build, canonical, option_names, option_values
from rsqp._config.candidates import Candidates
from rsqp._config.reader import Reader, Source, read_built_in
from rsqp._config.registry import BUILT_IN, Registry, installed
from rsqp._config.settings import Settings
from rsqp._config.upgrade import IMPLIED, upgraded
from rsqp._strategy.kinds import KINDS

CONFIG_VERSION = 1
_KNOWN = (*KINDS, *option_names(Settings))
KEYS = (*_KNOWN, "preset", "version", "unused", "options_set")
ByKind = Mapping[str, Candidates]


@attrs.frozen(eq=False)
class Parsed:
    preset: str = ""
    given: Mapping[str, Any] = attrs.field(factory=dict)  # the settings as they were written
    settings: Settings = attrs.field(factory=Settings)
    candidates: ByKind = attrs.field(factory=dict)
    base: ByKind = attrs.field(factory=dict)  # the candidates before the user's own choices
    restoring: Candidates = ()  # what `restoration = true` means under this preset
    acceptance_follows: bool = False  # whether the globalization brings its own acceptance test
    options_set: tuple[str, ...] = ()  # each 'kind.option' that was set without a strategy's name
    notices: tuple[str, ...] = ()  # from a front end, on options that it passed over
    registry: Registry = attrs.field(factory=installed)  # that its names were found in

    def header(self) -> dict[str, Any]:
        return {"version": CONFIG_VERSION, "preset": self.preset, **option_values(self.settings)}

    def replaced(self, since: ByKind | None = None) -> list[str]:
        """The kinds whose strategies are not those of `base`, or of `since`. Options aside."""
        earlier = self.base if since is None else since
        return [
            kind for kind in KINDS if _outline(self.candidates[kind]) != _outline(earlier[kind])
        ]


def _outline(candidates: Candidates) -> list[tuple[type, bool]]:
    """Without the entries for fits, which a stored copy of an older preset lacks."""
    general = [own for own in candidates if own.condition.residuals in ("any", "absent")]
    return [(type(candidate.strategy), candidate.then is None) for candidate in general]


def read_config(data: Any, source: Source) -> Parsed:
    keys = table(data, source.where)
    parent = Parsed() if "preset" in keys else preset("default", source.registry)
    return overlay(parent, keys, source) if keys else parent


@functools.cache
def preset(name: str, registry: Registry) -> Parsed:
    return _read_preset(name, registry, trail=())


def _read_preset(name: str, registry: Registry, trail: tuple[str, ...]) -> Parsed:
    """`trail` holds the presets that are built on this one."""
    plugin, data = registry.locate("preset", name)
    if name in trail:
        raise InputError(f"the preset '{name}' is built on itself")
    source = Source(f"preset '{name}': ", Path(), registry, home=plugin)
    if not isinstance(data, Mapping):
        source = attrs.evolve(source, base=Path(data).parent)
        data = read_toml(Path(data))
    keys = table(data, source.where)
    stands_alone = "preset" not in keys and KINDS.keys() <= keys.keys() | IMPLIED.keys()
    if stands_alone:
        implied = {kind: read_built_in(kind, entry, registry) for kind, entry in IMPLIED.items()}
        parent = _with_switch(Parsed(candidates=implied, acceptance_follows=True))
    elif (beneath := canonical(str(keys.pop("preset", "default")))) == "default":
        parent = preset("default", registry)
    else:
        parent = _read_preset(beneath, registry, trail=(*trail, name))
    parsed = overlay(parent, keys, source)
    if plugin in BUILT_IN and isinstance(keys.get("restoration"), str):
        parsed = _with_switch(parsed)
    return attrs.evolve(parsed, preset=name, base=parsed.candidates)


def _with_switch(parsed: Parsed) -> Parsed:
    """Make its restoration the one that `true` stands for."""
    restoring = tuple(attrs.evolve(c, switch=True) for c in parsed.candidates["restoration"])
    candidates = {**parsed.candidates, "restoration": restoring}
    return attrs.evolve(parsed, candidates=candidates, restoring=restoring)


def overlay(parent: Parsed, data: Any, source: Source) -> Parsed:
    """`parent` with the keys of `data` on top. A `preset` among them replaces `parent`."""
    where, keys = source.where, table(data, source.where)
    check_version(keys.get("version", CONFIG_VERSION), CONFIG_VERSION, where)
    if "preset" in keys:
        parent = _named_preset(keys["preset"], source)
    searches = parent.candidates.get("globalization", ())
    keys = upgraded(keys, {key for search in searches for key in search.table})
    for key in keys:
        if key not in KEYS:
            raise InputError(f"{where}{key}: unknown key. {suggestion(key, ['preset', *_KNOWN])}")

    parsed = attrs.evolve(parent, notices=(), registry=source.registry)
    for kind in keys:
        if kind in KINDS:
            parsed = _with_entry(parsed, kind, keys[kind], source)
    if settings := {key: keys[key] for key in option_names(Settings) if key in keys}:
        given = {**parent.given, **settings}
        parsed = attrs.evolve(parsed, given=given, settings=build(Settings, given, where))
    if "options_set" in keys:
        parsed = _with_options_set(parsed, keys["options_set"], where)
    if keys.get("unused") is not None:  # the record of a run, whose entries nobody chose
        parsed = attrs.evolve(parsed, base=parsed.candidates)
    return parsed


def _with_entry(parsed: Parsed, kind: str, entry: Any, source: Source) -> Parsed:
    reader = Reader(kind, source, parsed.candidates)
    word = str(entry).lower() if kind in ("presolve", "restoration") else None
    if kind == "presolve" and word in ("false", "none"):
        candidates: Candidates = ()
    elif kind == "presolve" and word == "true":
        candidates = preset("default", source.registry).candidates[kind]
    elif kind == "restoration" and word == "true":
        candidates = parsed.restoring
    elif kind == "restoration" and word == "false":
        (none,) = read_built_in(kind, "none", source.registry)
        candidates = (attrs.evolve(none, switch=False),)
    else:
        candidates = reader.read(entry)

    if reader.loose is None:
        options_set = [own for own in parsed.options_set if not own.startswith(f"{kind}.")]
    else:
        options_set = [*parsed.options_set, *(f"{kind}.{name}" for name in reader.loose)]

    follows = parsed.acceptance_follows
    if kind == "acceptance":
        follows = False
    elif kind == "globalization" and reader.loose is None and not follows:
        follows = _has_default_acceptance(parsed)
    return attrs.evolve(
        parsed,
        candidates={**parsed.candidates, kind: candidates},
        options_set=tuple(dict.fromkeys(options_set)),
        acceptance_follows=follows,
    )


def _has_default_acceptance(parsed: Parsed) -> bool:
    """Whether nobody has chosen a test since `default` did, for its own searches."""
    if not parsed.preset:  # a preset that stands alone is being read
        return False
    default = preset("default", parsed.registry)
    return parsed.candidates["acceptance"] == default.candidates["acceptance"]


def _with_options_set(parsed: Parsed, listed: Any, where: str) -> Parsed:
    if not isinstance(listed, list | tuple):
        raise InputError(f"{where}options_set: expected a list, found {listed!r}")
    every = dict.fromkeys([*parsed.options_set, *map(str, listed)])
    return attrs.evolve(parsed, options_set=tuple(every))


def _named_preset(name: Any, source: Source) -> Parsed:
    try:
        if not isinstance(name, str):
            raise InputError(f"expected a name, found {name!r}")
        return preset(canonical(name), source.registry)
    except InputError as error:
        raise InputError(f"{source.where}preset: {error}") from None
