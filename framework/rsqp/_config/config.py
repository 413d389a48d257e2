"""A solver's configuration: a preset, and what overrides it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from rsqp._base.errors import InputError
from rsqp._base.files import read_toml
from rsqp._base.options import canonical
from rsqp._config.candidates import Candidates
from rsqp._config.presets import Parsed, overlay, preset, read_config
from rsqp._config.reader import Source
from rsqp._config.registry import installed
from rsqp._strategy.kinds import KINDS, LISTED

ConfigSource: TypeAlias = "Config | str | os.PathLike[str] | Mapping[str, Any] | None"


class Config:
    """A checked configuration. It is immutable, so solves and threads can share one.

    `source` is a preset's name, the path of a TOML file, a mapping, or None for `default`.
    """

    def __init__(self, source: ConfigSource = None) -> None:
        self._parsed = parse(source)

    def updated(self, overrides: Mapping[str, Any]) -> "Config":
        """A copy with some keys changed, as in `{"globalization.name": "armijo"}`."""
        return wrap(overlay(self._parsed, overrides, Source("", Path(), installed())))

    def to_dict(self) -> dict[str, Any]:
        """Every key and option, in a form that `Config` reads back."""
        parsed = self._parsed
        keys = parsed.header()
        for kind in KINDS:
            if not (kind == "acceptance" and parsed.acceptance_follows):
                keys[kind] = _entry(kind, parsed.candidates[kind])
        if parsed.options_set:
            keys["options_set"] = list(parsed.options_set)
        return keys

    def __repr__(self) -> str:
        return f"Config({self.to_dict()})"


def _entry(kind: str, candidates: Candidates) -> Any:
    listed = [candidate.listed for candidate in candidates]
    if len(listed) != 1 or kind in LISTED:
        return listed
    return listed[0] if "when" in listed[0] else candidates[0].entry()


def wrap(parsed: Parsed) -> Config:
    source: Any = parsed
    return Config(source)


def parse(source: "ConfigSource | Parsed") -> Parsed:
    if isinstance(source, Parsed):
        return source
    if isinstance(source, Config):
        return source._parsed
    if source is None or (type(source) is dict and not source):
        return preset("default", installed())
    if isinstance(source, Mapping):
        return read_config(source, Source("", Path(), installed()))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A config is a preset's name, a path or a mapping, found {source!r:.80}")
    if isinstance(source, str) and not source.lower().endswith(".toml"):
        try:
            return preset(canonical(source), installed())
        except InputError:
            if not os.path.isfile(source):
                raise
    path = Path(source)
    return read_config(read_toml(path), Source(f"{path}: ", path.parent, installed()))
