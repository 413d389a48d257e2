"""Ipopt's options, as its interfaces pass them on, turned into a config."""

import functools
import importlib.metadata
import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import parse_value, read_labels
from rsqp._base.options import canonical_key
from rsqp._config.config import Config, parse, wrap
from rsqp._config.presets import KEYS
from rsqp._config.settings import Settings
from rsqp._run.log import Log
from rsqp.frontends._ipopt.output import OutputFile

USUAL_FILE = "ipopt.opt"
IPOPTS_TOL = 1e-8  # its default
STRICTER = 0.1  # for the same accuracy, since our tolerance is relative to the gradient
# The keys that each option replaces the default of. Where several meet, the least counts.
_REPLACES = {
    "tol": "optimality_tolerance",
    "acceptable_tol": "acceptable_optimality",
    **dict.fromkeys(("max_iter", "maxit"), "max_iterations"),
    **dict.fromkeys(("max_cpu_time", "max_wall_time"), "max_time"),
}
# In Ipopt these add a condition to `tol` or `acceptable_tol`, so they can only tighten a key.
_TIGHTENS = {
    **dict.fromkeys(("dual_inf_tol", "compl_inf_tol"), "optimality_tolerance"),
    **dict.fromkeys(
        ("acceptable_dual_inf_tol", "acceptable_compl_inf_tol"), "acceptable_optimality"
    ),
}
# Those two limit the violation as well, so a key is looser only if both of its options are.
_VIOLATION = {
    "feasibility_tolerance": ("tol", "constr_viol_tol"),
    "acceptable_feasibility": ("acceptable_tol", "acceptable_constr_viol_tol"),
}
_OF_THE_BARRIER = {"mu_init": ("initial", math.inf), "bound_push": ("push", 0.49)}  # and the most
_CHOICES: dict[str, dict[str, dict[str, Any]]] = {
    "hessian_approximation": {"exact": {}, "limited-memory": {"second_derivatives": False}},
    "nlp_scaling_method": {
        "none": {"scaling": "none"},
        **{word: {} for word in ("user-scaling", "gradient-based", "equilibration-based")},
    },
    "mu_strategy": {
        "monotone": {"barrier_update": "monotone"},
        "adaptive": {"barrier_update": "mehrotra"},
    },
}
LINEAR_SOLVERS = (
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


def is_ipopts(key: str) -> bool:
    return key.removeprefix("resto.") in _names()


class Options(NamedTuple):
    config: Config
    observers: tuple[OutputFile, ...]
    print_level: int | None

    def with_log(self) -> list[Any]:
        """The observers, and a log if `print_level` asks for one."""
        return [*self.observers, Log()] if self.print_level else [*self.observers]


def read_options(
    options: Mapping[str, Any], reads_usual_file: bool = True, as_accurate: bool = False
) -> Options:
    """From our keys and Ipopt's. Ours win over those, and a file wins as in Ipopt.

    `as_accurate` asks for the accuracy that Ipopt would reach with these options.
    """
    own, theirs = _sorted(options)
    usual = USUAL_FILE if reads_usual_file and Path(USUAL_FILE).is_file() else None
    notices = []
    if path := theirs.pop("option_file_name", usual):
        own_in_file, theirs_in_file = _read_option_file(Path(path))
        if overruled := _differing(own | theirs, own_in_file | theirs_in_file):
            notices.append(f"{path} overrules the options given for: {', '.join(overruled)}.")
        own, theirs = own | own_in_file, theirs | theirs_in_file
    tol = _parsed(theirs.get("tol", IPOPTS_TOL))  # `_limits` checks it
    level, output = theirs.pop("print_level", None), theirs.pop("output_file", None)
    appends, _ = str(theirs.pop("file_append", "")).lower() == "yes", theirs.pop("sb", None)
    level = None if level is None else int(_number("print_level", level, at_least=0))
    translated = _limits(theirs) | _choices(theirs)
    if as_accurate and "preset" not in own:
        usual = translated.get("optimality_tolerance", tol)
        translated["optimality_tolerance"] = min(usual, STRICTER * tol)
    if not any(key.partition(".")[0] in ("step", "preset") for key in own):
        for key in _OF_THE_BARRIER.keys() & theirs.keys():
            (name, most), value = _OF_THE_BARRIER[key], _number(key, theirs.pop(key))
            translated[f"step.{name}"] = min(value, most)
    for key, value in theirs.items():
        _refuse_if_it_matters(key, value)
    if theirs:
        ignored = ", ".join(theirs)
        notices.append(f"These options of Ipopt's have no counterpart, and are ignored: {ignored}.")
    config = wrap(attrs.evolve(parse(translated | own), notices=tuple(notices)))
    return Options(config, (OutputFile(Path(output), appends),) if output else (), level)


def _differing(given: Mapping[str, Any], in_file: Mapping[str, Any]) -> list[str]:
    return [key for key in in_file if key in given and _parsed(given[key]) != _parsed(in_file[key])]


def _limits(theirs: dict[str, Any]) -> dict[str, Any]:
    """The tolerances and the limits, which it takes out of Ipopt's options."""
    names = {*_REPLACES, *_TIGHTENS, *(pair[1] for pair in _VIOLATION.values())}
    given = {key: _checked(key, theirs.pop(key)) for key in [*theirs] if key in names}
    found, usual = dict[str, Any](), Settings()
    for key in given.keys() & _REPLACES.keys():
        found[_REPLACES[key]] = min(given[key], found.get(_REPLACES[key], math.inf))
    for key in given.keys() & _TIGHTENS.keys():
        own = _TIGHTENS[key]
        found[own] = min(given[key], found.get(own, getattr(usual, own)))
    for own, pair in _VIOLATION.items():
        if given.keys() & set(pair):
            found[own] = min(given.get(key, getattr(usual, own)) for key in pair)
    if "acceptable_iter" in theirs and not _number("acceptable_iter", theirs["acceptable_iter"], 0):
        del theirs["acceptable_iter"]
        found |= {"acceptable_optimality": 0.0, "acceptable_feasibility": 0.0}
    return found


def _choices(theirs: dict[str, Any]) -> dict[str, Any]:
    """The strategies, which it takes out of Ipopt's options."""
    found: dict[str, Any] = {}
    for key in [key for key in theirs if key in _CHOICES]:
        if (word := str(value := theirs.pop(key)).lower()) not in _CHOICES[key]:
            raise InputError(f"{key}: unknown value '{value}'. {suggestion(word, _CHOICES[key])}")
        found |= _CHOICES[key][word]
    is_pardiso = str(theirs.get("linear_solver")).lower().startswith("pardiso")
    if is_pardiso and any(importlib.metadata.distributions(name="mkl")):
        del theirs["linear_solver"]
        found["kkt_solver"] = "pardiso"
    return found


def _sorted(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Ours and Ipopt's. Pyomo marks with OF_ the ones that it would put in a file."""
    own, theirs = {}, {}
    for given, value in options.items():
        if value is None or (key := canonical_key(given).removeprefix("of_")) == "solver":
            continue
        if key == "linear_solver" and str(value).lower() not in LINEAR_SOLVERS:
            own["kkt_solver" if value in ("qdldl", "feral") else key] = value
        elif is_ipopts(key):
            theirs[key] = value
        elif key.partition(".")[0] in KEYS:
            own[key] = value
        else:
            raise InputError(f"{given}: unknown option. {suggestion(key, {*KEYS, *_names()})}")
    return own, theirs


def words_of(text: str, comments: str = "") -> list[str]:
    """Split at spaces, except within quotes. Raises `ValueError` if a quote is not closed."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, comments, ""  # as in C:\runs
    return list(lexer)


def _read_option_file(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Names and values follow each other, however they are spread over the lines."""
    lines = read_labels(path)
    try:
        words = words_of(" \n".join(lines).replace("#", " #"), "#")
        if len(words) % 2:
            raise ValueError(f"a name or a value is missing, and '{words[-1]}' is left over")
        return _sorted(dict(zip(words[::2], map(parse_value, words[1::2]), strict=True)))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(value: Any) -> Any:
    """Ipopt gets every value as text, so a number may come as such, even as Fortran's 1d-8."""
    return parse_value(value.lower().replace("d", "e")) if isinstance(value, str) else value


def _number(key: str, value: Any, at_least: float = 1e-300) -> Any:
    if isinstance(number := _parsed(value), str | list | dict) or not number >= at_least:
        raise InputError(
            f"{key}: expected a number above{' or at' * (not at_least)} 0, found {value!r}"
        )
    return number


def _checked(key: str, value: Any) -> Any:
    try:
        Settings(**{_REPLACES.get(key, "optimality_tolerance"): _parsed(value)})
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return _parsed(value)


def _refuse_if_it_matters(key: str, value: Any) -> None:
    if key in _HARMLESS:
        (low, high, advice), number = _HARMLESS[key], _parsed(value)
        if isinstance(number, str) or not low <= number <= high:
            raise InputError(f"{key} = {value} would change the problem. {advice}.")
