"""A study: checked in full, and laid out as a list of runs."""

import hashlib
import importlib.util
import itertools
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs

import rsqp
from rsqp._base.errors import InputError, missing_extra, suggestion
from rsqp._base.files import check_version, plain, read_toml, table
from rsqp._base.options import build, canonical, option, option_names, option_values
from rsqp._config.candidates import Source
from rsqp._config.config import parse, wrap
from rsqp._config.plan import make_plan
from rsqp._config.presets import overlay, read_config
from rsqp._config.registry import installed
from rsqp._strategy.base import Structure
from rsqp._strategy.kinds import KINDS
from rsqp.compare._problem_sets import Case, file_digest, read_cases

STUDY_VERSION = 1
SECTIONS = ("problems", "peers", "solver", "grid", "variants", "title")
_ANY_PROBLEM = Structure(2, 1, 0, False, has_hessian=True, is_simulator=False)
T = TypeVar("T")


@attrs.frozen
class Conditions:
    """What every run of a study has in common."""

    time_limit: float = option(60.0, "Seconds for one solve.", above=0, at_most=1e6)
    memory_limit: float = option(math.inf, "Megabytes for one run's process.", above=0)
    threads: int = option(1, "BLAS threads for one run.", at_least=1)
    repeats: int = option(1, "Solve this many times, and keep the fastest.", at_least=1)
    starts: int = option(0, "Random starts a problem, in place of its own.", at_least=0)
    seed: int = option(0, "Of the random starts.", at_least=0)
    spread: float = option(0.1, "Random starts lie within spread · (1 + |x0|) of x0.", above=0)


@attrs.frozen
class Variant:
    name: str
    config: Mapping[str, Any]
    peer: str | None = None
    choices: Mapping[str, str] = attrs.field(factory=dict)  # its place in the grid
    digests: tuple[str, ...] = ()  # of the files that its strategies come from


@attrs.frozen
class Run:
    case: Case
    start: int  # 0 for the problem's own
    variant: Variant
    conditions: Conditions
    base: Path

    @property
    def problem(self) -> str:
        return f"{self.case.spec}#{self.start}" if self.start else self.case.spec

    @property
    def key(self) -> str:
        """Changes with whatever could change the row."""
        conditions, variant = option_values(self.conditions), self.variant
        del conditions["starts"]  # more starts leave the earlier ones as they were
        facts = self.problem, self.case.digest, variant.name, variant.peer, variant.config
        text = json.dumps([rsqp.__version__, *facts, variant.digests, conditions], default=repr)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class Study:
    """A study from a TOML file, or from a mapping with the same keys."""

    def __init__(self, source: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        path = None if isinstance(source, Mapping) else Path(source)
        self._where, self._base = (f"{path}: ", path.resolve().parent) if path else ("", Path.cwd())
        keys = table(read_toml(path) if path else source, self._where)
        check_version(keys.pop("version", STUDY_VERSION), STUDY_VERSION, self._where)
        known = [*SECTIONS, *option_names(Conditions)]
        for key in keys.keys() - known:
            raise InputError(f"{self._where}{key}: unknown key. {suggestion(key, known)}")
        self.title = str(keys.get("title", path.stem if path else "Study"))
        conditions = build(
            Conditions, {k: v for k, v in keys.items() if k not in SECTIONS}, self._where
        )
        variants = self._own_variants(keys) + self._section("peers", _peers, keys.get("peers", []))
        names = [variant.name for variant in variants]
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"{self._where}two variants are called '{name}'. Rename or drop one."
                )
        cases = self._section(
            "problems", lambda given: read_cases(given, self._base), keys.get("problems")
        )
        starts = range(1, conditions.starts + 1) if conditions.starts else [0]
        self._runs = [
            Run(*choice, conditions, self._base)
            for choice in itertools.product(cases, starts, variants)
        ]

    @property
    def runs(self) -> list[tuple[str, str]]:
        """The problem and the variant of each run."""
        return [(run.problem, run.variant.name) for run in self._runs]

    def _section(self, name: str, read: Callable[[Any], T], given: Any) -> T:
        try:
            return read(given)
        except InputError as error:
            raise InputError(f"{self._where}{name}: {error}") from error.__cause__

    def _own_variants(self, keys: Mapping[str, Any]) -> list[Variant]:
        shared = table(keys.get("solver", {}), f"{self._where}solver.")
        config = read_config(shared, Source(f"{self._where}solver.", self._base, installed()))
        axes = self._section("grid", _axes, keys.get("grid", {}))
        named = keys.get("variants", {})
        table(named, f"{self._where}variants.")
        variants = []
        for values in itertools.product(*axes.values()) if axes else ():
            overrides = dict(zip(axes, values, strict=True))
            choices = {key: _label(value) for key, value in overrides.items()}
            name = " / ".join(
                v if k in (*KINDS, "preset") else f"{k}={v}" for k, v in choices.items()
            )
            variants.append(self._variant(name, shared, overrides, "grid.", choices))
        for name, overrides in named.items():
            variants.append(self._variant(str(name), shared, overrides, f"variants.{name}.", {}))
        return variants or [self._variant(config.preset, shared, {}, "solver.", {})]

    def _variant(
        self,
        name: str,
        shared: Mapping[str, Any],
        given: Any,
        place: str,
        choices: Mapping[str, str],
    ) -> Variant:
        where = self._where + place
        overrides = table(given, where)
        if "preset" in overrides:  # it goes beneath what the variants share
            shared = {**shared, "preset": overrides.pop("preset")}
        source = Source(where, self._base, installed())
        parsed = overlay(read_config(shared, source), overrides, source)
        config, every = (
            wrap(parsed).to_dict(),
            [c for own in parsed.candidates.values() for c in own],
        )
        try:
            if any(":" in candidate.origin for candidate in every):
                raise InputError("A study takes installed strategies, or file.py:Class.")
            make_plan(parse(config), _ANY_PROBLEM)
        except InputError as error:
            raise InputError(f"{self._where}variant '{name}': {error}") from None
        digests = tuple(filter(None, (file_digest(c.name, self._base) for c in every)))
        return Variant(name, config, None, choices, digests)


def runs_of(study: Study) -> list[Run]:
    return study._runs


def _axes(grid: Any, prefix: str = "") -> dict[str, list[Any]]:
    """The grid's lists by dotted key. A kind's table may hold lists for its options."""
    axes: dict[str, list[Any]] = {}
    for key, values in table(grid, prefix or "grid.").items():
        if isinstance(values, Mapping):
            axes |= _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list | tuple) and values:
            axes[prefix.rstrip(".") if prefix and key == "name" else prefix + key] = list(values)
        else:
            raise InputError(f"{prefix}{key}: expected a list of values, found {values!r}")
    return axes


def _label(value: Any) -> str:
    if isinstance(value, Mapping):
        options = table(value, "")
        name = _label(options.pop("name", ""))
        listed = ", ".join(f"{key}={_label(item)}" for key, item in options.items())
        return f"{name}({listed})" if listed else name
    if isinstance(value, str):
        return value if ".py:" in value else canonical(value)
    return json.dumps(plain(value)).strip('"')


def _peers(entries: Any) -> list[Variant]:
    if not isinstance(entries, list | tuple):
        raise InputError(f'expected a list such as ["slsqp"], found {entries!r}')
    variants = []
    for entry in entries:
        options = table({"name": entry} if isinstance(entry, str) else entry, "an entry: ")
        name = canonical(str(options.pop("name", "")))
        label, owner = str(options.pop("label", name)), installed().find("peer", name)
        if owner.requires and importlib.util.find_spec(owner.requires[0]) is None:
            raise InputError(f"{name}: {missing_extra(owner.requires[1])}")
        variants.append(Variant(label, option_values(build(owner, options, f"{name}.")), name))
    return variants
