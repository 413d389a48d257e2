"""A solver's configuration: a preset, and what overrides it."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from rsqp._choices import Candidate, Reader, choose
from rsqp._errors import InputError, suggestion
from rsqp._files import check_version, read_toml, table
from rsqp._interfaces import DENSE_LIMIT, KINDS, Strategy, Structure
from rsqp._options import build, canonical, option_names, option_values
from rsqp._registry import Registry, installed
from rsqp._settings import Settings

CONFIG_VERSION = 1
MAX_QP_FREEDOM = 3000
ConfigSource: TypeAlias = "Config | str | os.PathLike[str] | Mapping[str, Any] | None"


class Config:
    """A checked configuration. It is immutable, so solves and threads can share one.

    `source` is a preset's name, the path of a TOML file, a mapping, or None for `default`.
    """

    def __init__(self, source: ConfigSource = None) -> None:
        self._parsed = _parse(source)

    def updated(self, overrides: Mapping[str, Any]) -> "Config":
        """A copy with some keys changed, as in `{"globalization.name": "armijo"}`."""
        return wrap(overlay(self._parsed, overrides, "", Path(), installed()))

    def to_dict(self) -> dict[str, Any]:
        """Every key and option, in a form that `Config` reads back."""
        parsed = self._parsed
        entries = {
            kind: [
                c.entry | ({"when": when} if (when := _changed(c.condition)) else {})
                for c in candidates
            ]
            for kind, candidates in parsed.candidates.items()
        }
        return parsed.header() | {k: v[0] if len(v) == 1 else v for k, v in entries.items()}

    def __repr__(self) -> str:
        return f"Config({self.to_dict()})"


@attrs.frozen(eq=False)
class Parsed:
    preset: str = ""
    settings: Mapping[str, Any] = attrs.field(factory=dict)
    candidates: Mapping[str, tuple[Candidate, ...]] = attrs.field(factory=dict)
    built: Settings = attrs.field(factory=Settings)

    def header(self) -> dict[str, Any]:
        return {"version": CONFIG_VERSION, "preset": self.preset, **option_values(self.built)}

    def resolve(self, structure: Structure) -> tuple[dict[str, Any], dict[str, Any]]:
        """The strategies for one problem, and the config that names just those."""
        _check_size(structure)
        chosen: dict[str, Strategy] = {}
        record = self.header()
        for kind in KINDS:
            candidate = choose(kind, self.candidates[kind], structure, chosen)
            chosen[kind], record[kind] = candidate.strategy, dict(candidate.entry)
        return chosen, record


def _check_size(structure: Structure) -> None:
    entries = (structure.variables + structure.limits) * structure.freedom
    if structure.limits and (structure.freedom > MAX_QP_FREEDOM or entries > 2 * DENSE_LIMIT):
        raise InputError(
            f"Bounds and inequalities need a dense QP, and this one is too large: it has "
            f"{structure.freedom:,} degrees of freedom (the limit is {MAX_QP_FREEDOM:,}) and "
            f"{entries:,} entries (the limit is {2 * DENSE_LIMIT:,}). Drop the bounds that cannot "
            "bind, or use Ipopt, or SciPy's L-BFGS-B if there are only bounds."
        )


def _changed(instance: Any) -> dict[str, Any]:
    defaults = option_values(type(instance)())
    return {key: value for key, value in option_values(instance).items() if value != defaults[key]}


def wrap(parsed: Parsed) -> Config:
    config = Config.__new__(Config)
    config._parsed = parsed
    return config


def _parse(source: ConfigSource) -> Parsed:
    if isinstance(source, Config):
        return source._parsed
    if source is None or isinstance(source, Mapping):
        return read_config(source or {}, "", Path())._parsed
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A config is a preset's name, a path or a mapping, found {source!r:.80}")
    if isinstance(source, str) and not source.lower().endswith(".toml"):
        try:
            return _preset(canonical(source), installed())
        except InputError:
            if not os.path.isfile(source):
                raise
    path = Path(source)
    return read_config(read_toml(path), f"{path}: ", path.parent)._parsed


def read_config(data: Any, where: str, base: Path, registry: Registry | None = None) -> Config:
    """`where` starts each error message, and paths in `data` are relative to `base`."""
    registry = registry or installed()
    keys = table(data, where)
    parent = Parsed() if "preset" in keys else _preset("default", registry)
    return wrap(overlay(parent, keys, where, base, registry) if keys else parent)


@functools.cache
def _preset(name: str, registry: Registry, trail: tuple[str, ...] = ()) -> Parsed:
    if name in trail:
        raise InputError(f"the preset '{name}' is built on itself")
    source, where, base = registry.find("preset", name), f"preset '{name}': ", Path()
    if not isinstance(source, Mapping):
        base = Path(source).parent
        source = read_toml(Path(source))
    keys = table(source, where)
    parent = Parsed()
    if "preset" in keys or not KINDS.keys() <= keys.keys():
        parent = _preset(canonical(str(keys.pop("preset", "default"))), registry, (*trail, name))
    return attrs.evolve(overlay(parent, keys, where, base, registry), preset=name)


def overlay(parent: Parsed, data: Any, where: str, base: Path, registry: Registry) -> Parsed:
    """`parent` with the keys of `data` on top. A `preset` among them replaces `parent`."""
    keys = table(data, where)
    check_version(keys.pop("version", CONFIG_VERSION), CONFIG_VERSION, where)
    if "preset" in keys:
        name = keys.pop("preset")
        try:
            if not isinstance(name, str):
                raise InputError(f"expected a name, found {name!r}")
            parent = _preset(canonical(name), registry)
        except InputError as error:
            raise InputError(f"{where}preset: {error}") from None
    candidates, settings = dict(parent.candidates), dict(parent.settings)
    known = [*KINDS, *option_names(Settings)]
    for key, value in keys.items():
        if key not in known:
            raise InputError(f"{where}{key}: unknown key. {suggestion(key, ['preset', *known])}")
        if key in KINDS:
            reader = Reader(key, where + key, base, registry)
            candidates[key] = reader.read(value, candidates.get(key, ()))
        else:
            settings[key] = value
    return Parsed(parent.preset, settings, candidates, build(Settings, settings, where))
