"""A study: checked in full, and laid out as a list of runs."""

import importlib.util
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import InputError, RefusedInputError, missing_extra, suggestion
from rsqp._base.files import check_version, read_toml, table
from rsqp._base.options import build, canonical, option, option_names, option_values
from rsqp._config.config import parse, wrap
from rsqp._config.plan import make_plan
from rsqp._config.presets import overlay, read_config
from rsqp._config.reader import Source
from rsqp._config.registry import installed
from rsqp._strategy.base import Structure
from rsqp._strategy.kinds import KINDS
from rsqp.compare._fingerprints import Fingerprints, Inputs, digest
from rsqp.compare._grid import axes_of, label
from rsqp.compare._problem_sets import Case, file_digest, read_cases

STUDY_VERSION = 1
SECTIONS = ("problems", "peers", "solver", "grid", "variants", "title", "baseline")
MAX_VARIANTS, MAX_RUNS = 10_000, 1_000_000
# They stand in for a user's own models, which are first built in their runs.
TYPICAL = [
    Structure(size, equalities, limits, sparse=size > 100, has_hessian=given, is_simulator=False)
    for size, equalities in ((10, 5), (2000, 1990), (2000, 1500), (10, 0))
    for limits in (0, size)
    for given in (True, False)
]
T = TypeVar("T")


@attrs.frozen(slots=False)
class Conditions:
    """What every run of a study has in common."""

    time_limit: float = option(60.0, "Seconds for one solve.", above=0, at_most=1e6)
    memory_limit: float = option(math.inf, "Megabytes for one run's process.", above=0)
    threads: int = option(1, "BLAS threads for one run.", at_least=1)
    repeats: int = option(
        1, "Solve this many times, and keep the median time.", at_least=1, at_most=10_000
    )
    starts: int = option(0, "Random starts a problem, in place of its own.", at_least=0)
    seed: int = option(0, "Of the random starts.", at_least=0)
    spread: float = option(0.1, "Random starts lie within spread · (1 + |x0|) of x0.", above=0)

    @lazy
    def digest(self) -> str:
        """More starts leave the earlier ones as they were."""
        return digest(option_values(self) | {"starts": 0})


@attrs.frozen
class Variant:
    name: str
    config: Mapping[str, Any]
    peer: str | None = None
    choices: Mapping[str, str] = attrs.field(factory=dict)  # its place in the grid
    inputs: Inputs = attrs.field(factory=dict)  # its config, and the code behind it
    varied: tuple[str, ...] | None = None  # the keys that it sets beyond the shared ones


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
    def inputs(self) -> Inputs:
        """Whatever could change the row."""
        return {
            **self.case.inputs,
            **self.variant.inputs,
            "a limit or the seed": self.conditions.digest,
        }

    @property
    def key(self) -> str:
        return digest(self.problem, self.variant.name, self.inputs)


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
        self._code = Fingerprints()
        variants = self._own_variants(keys) + self._section(
            "peers", self._peers, keys.get("peers", [])
        )
        names = Counter(variant.name for variant in variants)
        for name in (name for name, count in names.items() if count > 1):
            raise InputError(f"{self._where}two variants are called '{name}'. Rename or drop one.")
        self.baseline = str(keys.get("baseline", variants[0].name))
        if self.baseline not in names:
            advice = suggestion(self.baseline, names)
            raise InputError(
                f"{self._where}baseline: no variant is called '{self.baseline}'. {advice}"
            )
        each = len(variants) * (conditions.starts or 1)
        cases = self._section(
            "problems",
            lambda given: read_cases(
                given, self._base, self._code, lambda count: _check_size(count * each)
            ),
            keys.get("problems"),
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
        axes = self._section("grid", lambda grid: axes_of(grid, MAX_VARIANTS), keys.get("grid", {}))
        named = keys.get("variants", {})
        table(named, f"{self._where}variants.")
        variants = []
        for values in itertools.product(*axes.values()) if axes else ():
            overrides = dict(zip(axes, values, strict=True))
            choices = {key: label(value) for key, value in overrides.items()}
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
        varied = tuple(overrides)
        if "preset" in overrides:  # it goes beneath what the variants share
            shared = {**shared, "preset": overrides.pop("preset")}
        source = Source(where, self._base, installed())
        parsed = overlay(read_config(shared, source), overrides, source)
        config = wrap(parsed).to_dict()
        listed = [candidate for own in parsed.candidates.values() for candidate in own]
        every = [inner for candidate in listed for inner in candidate.with_those_inside()]
        try:
            if any(":" in candidate.origin for candidate in every):
                raise InputError("A study takes installed strategies, or file.py:Class.")
            _check_can_work(config)
        except InputError as error:
            raise InputError(f"{self._where}variant '{name}': {error}") from None
        inputs = {"the variant's config": digest(config), **self._code.of_rsqp(with_observers=True)}
        inputs |= self._code.of_offers((c.strategy.kind, type(c.strategy)) for c in every)
        for candidate in every:
            if found := file_digest(candidate.name, self._base):
                inputs[f"the file of {Path(candidate.name).name}"] = found
        return Variant(name, config, choices=choices, inputs=inputs, varied=varied)

    def _peers(self, entries: Any) -> list[Variant]:
        if not isinstance(entries, list | tuple):
            raise InputError(f'expected a list such as ["slsqp"], found {entries!r}')
        variants = []
        for entry in entries:
            options = table({"name": entry} if isinstance(entry, str) else entry, "an entry: ")
            name = canonical(str(options.pop("name", "")))
            shown, owner = str(options.pop("label", name)), installed().find("peer", name)
            if owner.requires and importlib.util.find_spec(owner.requires[0]) is None:
                raise InputError(f"{name}: {missing_extra(owner.requires[1])}")
            config = option_values(build(owner, options, f"{name}."))
            inputs = {"the variant's config": digest(name, config), **self._code.of_rsqp(False)}
            inputs |= self._code.of_offers([("peer", owner)])
            inputs |= self._code.of_library(owner.requires[0] if owner.requires else "scipy")
            variants.append(Variant(shown, config, peer=name, inputs=inputs))
        return variants


def runs_of(study: Study) -> list[Run]:
    return study._runs


def _check_can_work(config: Mapping[str, Any]) -> None:
    """A variant may refuse some problems, but to refuse every kind is a mistake."""
    parsed, refusals = parse(config), []
    for structure in TYPICAL:
        try:
            make_plan(parsed, structure)
        except RefusedInputError as refusal:
            refusals.append(refusal)
        else:
            return
    raise refusals[0]


def _check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise InputError(
            f"with the variants and the starts, that makes {runs:,} runs or more, "
            f"and the limit is {MAX_RUNS:,}."
        )
