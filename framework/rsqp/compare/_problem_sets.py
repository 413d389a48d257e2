"""A study's `problems`: names, sweeps of a parameter, and filters on a catalogue."""

import hashlib
import itertools
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import is_nl, is_reference, split_reference, table
from rsqp._config.registry import installed
from rsqp.compare._fingerprints import Fingerprints, Inputs
from rsqp.frontends._loading import find_problem


@attrs.frozen
class Case:
    spec: str
    digest: str = ""  # of the user's file, so that an edited model is a new problem
    sweep: Mapping[str, Any] | None = None  # family, parameter and value
    inputs: Inputs = attrs.field(factory=dict)  # its file, or its plugin


def file_digest(spec: str, base: Path) -> str:
    if not is_reference(spec) and not is_nl(spec):
        return ""
    path = split_reference(spec, base)[0] if is_reference(spec) else base / spec
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror})") from None


def read_cases(
    entries: Any, base: Path, code: Fingerprints, check_count: Callable[[int], None]
) -> list[Case]:
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f'expected a list such as ["hs7", "arrow:n=1000"], found {entries!r}')
    unique: dict[str, Case] = {}  # sets may overlap
    for entry in entries:
        if isinstance(entry, Mapping):  # before a sweep is laid out
            check_count(math.prod(len(v) for v in entry.values() if isinstance(v, list)))
        for case in _expanded(entry, base):
            unique.setdefault(case.spec, case)
        check_count(len(unique))
    return [_checked(case, base, code) for case in unique.values()]


def _expanded(entry: Any, base: Path) -> list[Case]:
    if isinstance(entry, str):
        entry = entry.strip()
        is_folder = entry.endswith("/") or ("/" in entry and os.path.isdir(base / entry))
        return _in_folder(entry, base) if is_folder else [Case(entry)]
    table(entry, "an entry: ")
    spelled = {str(key).lower(): key for key in entry}
    parameters = dict(entry)
    name = parameters.pop(spelled.get("name"), None)
    if not isinstance(name, str):
        raise InputError(f"{entry!r} needs a name")
    if "filter" in spelled:
        chosen = _filtered(name, table(parameters.pop(spelled["filter"]), "filter."))
        if parameters:
            raise InputError(f"{name}: a filter takes no parameters, found {', '.join(parameters)}")
        return [Case(f"{name}:{member}") for member in chosen]
    lists = {
        key: value if isinstance(value, list) else [value] for key, value in parameters.items()
    }
    if not all(lists.values()):
        raise InputError(f"{name}: a list of values is empty")
    swept = next((key for key, values in lists.items() if len(values) > 1), None)
    cases = []
    for values in itertools.product(*lists.values()):
        chosen_values = dict(zip(lists, values, strict=True))
        sweep = None
        if swept is not None and type(chosen_values[swept]) in (int, float):
            family = _spec(name, {k: v for k, v in chosen_values.items() if k != swept})
            sweep = {"family": family, "parameter": swept, "value": chosen_values[swept]}
        cases.append(Case(_spec(name, chosen_values), sweep=sweep))
    return cases


def _in_folder(folder: str, base: Path) -> list[Case]:
    names = sorted(path.name for path in (base / folder).glob("*") if is_nl(path.name))
    if not names:
        raise InputError(f"{folder} is no folder with .nl or .nl.gz files")
    return [Case(f"{folder.removesuffix('/')}/{name}") for name in names]


def _spec(name: str, parameters: Mapping[str, Any]) -> str:
    listed = ",".join(f"{key}={value}" for key, value in parameters.items())
    has_parameters = ":" in (name.rpartition(".py:")[2] if is_reference(name) else name)
    return f"{name}{',' if has_parameters else ':'}{listed}" if listed else name


def _filtered(name: str, conditions: Mapping[str, Any]) -> list[str]:
    source = installed().find("problem", name)
    if not hasattr(source, "catalogue"):
        raise InputError(f"'{name}' has no catalogue to filter")
    members: dict[str, Mapping[str, float]] = source.catalogue()
    facts = next(iter(members.values()))
    known = [prefix + fact for fact in facts for prefix in ("", "min_", "max_")]
    for key, limit in conditions.items():
        if key not in known:
            raise InputError(f"filter.{key}: unknown key. {suggestion(key, known)}")
        if not isinstance(limit, int | float):
            raise InputError(f"filter.{key}: expected a number, true or false, found {limit!r}")
        fact = key.removeprefix("min_").removeprefix("max_")
        low = -float("inf") if key.startswith("max_") else limit
        high = float("inf") if key.startswith("min_") else limit
        members = {member: own for member, own in members.items() if low <= own[fact] <= high}
    if not members:
        raise InputError(f"no problem of '{name}' passes the filter {dict(conditions)}")
    return sorted(members)


def _checked(case: Case, base: Path, code: Fingerprints) -> Case:
    """Refuse a wrong name or parameter now. A user's own model is built only in isolation."""
    if digest := file_digest(case.spec, base):
        find_problem(case.spec, base)
        return attrs.evolve(case, digest=digest, inputs={"the problem's file": digest})
    build = find_problem(case.spec, base)
    if facts_of(case.spec) is None:
        build()
    source = installed().find("problem", case.spec.partition(":")[0])
    return attrs.evolve(case, inputs=code.of_offers([("problem", source)]))


def facts_of(spec: str) -> Mapping[str, float] | None:
    """What an installed problem's catalogue says of it, if it has one."""
    name, _, member = spec.partition(":")
    source = installed().find("problem", name)
    return source.catalogue().get(member) if hasattr(source, "catalogue") else None
