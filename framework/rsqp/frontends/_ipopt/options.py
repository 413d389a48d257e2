"""Ipopt's options, as Pyomo and AMPL pass them on, turned into a config."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import parse_value, read_labels
from rsqp._base.options import canonical_key
from rsqp._config.config import Config, parse, wrap
from rsqp._config.presets import KEYS
from rsqp._config.settings import Settings

_RENAMED = {
    "tol": "optimality_tolerance",
    "constr_viol_tol": "feasibility_tolerance",
    "acceptable_tol": "acceptable_optimality",
    "acceptable_constr_viol_tol": "acceptable_feasibility",
    "max_iter": "max_iterations",
    "maxit": "max_iterations",
    "max_cpu_time": "max_time",
    "max_wall_time": "max_time",
}
_CHOICES: dict[str, dict[str, dict[str, Any]]] = {
    "hessian_approximation": {"exact": {}, "limited-memory": {"second_derivatives": False}},
    "nlp_scaling_method": {
        "none": {"scaling": "none"},
        **{word: {} for word in ("user-scaling", "gradient-based", "equilibration-based")},
    },
}
_LINEAR_SOLVERS = (
    *("ma27", "ma57", "ma77", "ma86", "ma97"),
    *("mumps", "pardiso", "pardisomkl", "spral", "wsmp", "custom"),
)
# Outside these ranges an option states another problem, so it cannot be ignored.
_HARMLESS = {
    "obj_scaling_factor": (1e-300, math.inf, "Change the objective's sense instead"),
    "nlp_lower_bound_inf": (-math.inf, -1e19, "Remove those bounds instead"),
    "nlp_upper_bound_inf": (1e19, math.inf, "Remove those bounds instead"),
}


@functools.cache
def _names() -> frozenset[str]:
    text = Path(__file__).with_name("options.txt").read_text("utf-8")
    return frozenset(text.partition("\n")[2].split())


def config_of(options: Mapping[str, Any]) -> Config:
    """From our keys and Ipopt's. Ours win, and the result has one notice of all that is ignored."""
    own, theirs = _sorted(options)
    if path := theirs.pop("option_file_name", None):
        theirs = _sorted(_read_option_file(Path(path)))[1] | theirs
    translated: dict[str, Any] = {}
    ignored = []
    for key, value in theirs.items():
        if key in _RENAMED:
            number = _checked(key, value)
            translated[_RENAMED[key]] = min(number, translated.get(_RENAMED[key], math.inf))
        elif key in _CHOICES:
            if (word := str(value).lower()) not in _CHOICES[key]:
                raise InputError(
                    f"{key}: unknown value '{value}'. {suggestion(word, _CHOICES[key])}"
                )
            translated |= _CHOICES[key][word]
        else:
            _refuse_if_it_matters(key, value)
            ignored.append(key)
    if "tol" in theirs:  # in Ipopt it limits the violation too
        least = min(translated["optimality_tolerance"], Settings().feasibility_tolerance)
        translated.setdefault("feasibility_tolerance", least)
    notice = f"These options of Ipopt's have no counterpart, and are ignored: {', '.join(ignored)}."
    return wrap(attrs.evolve(parse(translated | own), notices=(notice,) if ignored else ()))


def _sorted(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Ours and Ipopt's. Pyomo marks with OF_ the ones that it would put in a file."""
    own, theirs = {}, {}
    for given, value in options.items():
        if value is None or (key := canonical_key(given).removeprefix("of_")) == "solver":
            continue
        if key == "linear_solver" and str(value).lower() not in _LINEAR_SOLVERS:
            own[key] = value
        elif key.removeprefix("resto.") in _names():
            theirs[key] = value
        elif key.partition(".")[0] in KEYS:
            own[key] = value
        else:
            raise InputError(f"{given}: unknown option. {suggestion(key, {*KEYS, *_names()})}")
    return own, theirs


def _read_option_file(path: Path) -> dict[str, Any]:
    lines = (line.partition("#")[0].split(maxsplit=1) for line in read_labels(path))
    return {words[0]: parse_value(words[-1].strip()) for words in lines if words}


def _number(value: Any) -> Any:
    """Ipopt gets every value as text, so a number may come as such, even as Fortran's 1d-8."""
    return parse_value(value.lower().replace("d", "e")) if isinstance(value, str) else value


def _checked(key: str, value: Any) -> Any:
    try:
        Settings(**{_RENAMED[key]: _number(value)})
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return _number(value)


def _refuse_if_it_matters(key: str, value: Any) -> None:
    if key in _HARMLESS:
        (low, high, advice), number = _HARMLESS[key], _number(value)
        if isinstance(number, str) or not low <= number <= high:
            raise InputError(f"{key} = {value} would change the problem. {advice}.")
