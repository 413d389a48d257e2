"""From a problem's name, as typed on a command line or in a study, to the problem."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.files import is_nl, is_reference, load_attribute, parse_value, split_reference
from rsqp._base.options import canonical_key
from rsqp._config.registry import installed
from rsqp._model.problem import Problem
from rsqp.frontends._nl.problem import read_nl


def load_problem(name: str | os.PathLike[str]) -> Problem:
    """The problem `arrow:n=1000`, `cutest:HS71`, `model.py:name[:key=value,...]` or `model.nl`."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"load_problem takes a name or a path, found {type(name).__name__}")
    return find_problem(os.fspath(name), Path())()


def find_problem(spec: str, base: Path) -> Callable[[], Problem]:
    """Check a name and its parameters, and return what builds the problem."""
    spec = spec.strip()
    if is_nl(spec):
        return lambda: read_nl(base / spec)[0]
    if is_reference(spec):
        path, rest = split_reference(spec, base)
        name, _, arguments = rest.partition(":")
        source = load_attribute(path, name)
    else:
        name, _, arguments = spec.partition(":")
        source = installed().find("problem", name)
    if isinstance(source, Problem):
        return _given(source, spec, arguments)
    if not callable(source):
        raise InputError(f"{spec}: expected an rsqp.Problem, or a function that returns one")
    bound = _bind(source, arguments, spec)

    def build() -> Problem:
        problem = source(*bound.args, **bound.kwargs)
        if not isinstance(problem, Problem):
            raise InputError(f"{spec}: expected an rsqp.Problem, found {type(problem).__name__}")
        return _named(problem, spec)

    return build


def _given(problem: Problem, spec: str, arguments: str) -> Callable[[], Problem]:
    if arguments:
        raise InputError(f"{spec}: this problem takes no parameters")
    return lambda: _named(problem, spec)


def _named(problem: Problem, spec: str) -> Problem:
    return attrs.evolve(problem, name=spec) if problem.name == "problem" else problem


def _bind(function: Callable[..., Any], arguments: str, spec: str) -> inspect.BoundArguments:
    signature = inspect.signature(function)
    parameters = {canonical_key(name): p for name, p in signature.parameters.items()}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    positional, keywords = [], {}
    for item in filter(str.strip, arguments.split(",")):
        key, equals, text = (part.strip() for part in item.partition("="))
        if not equals:
            positional.append(parse_value(key))
        elif canonical_key(key) in parameters:
            keywords[parameters[canonical_key(key)].name] = parse_value(text)
        elif takes_any:
            keywords[key] = parse_value(text)
        else:
            raise InputError(f"{spec}: unknown parameter '{key}'. {suggestion(key, parameters)}")
    try:
        bound = signature.bind(*positional, **keywords)
    except TypeError as error:
        raise InputError(f"{spec}: {error}") from None
    for name, value in bound.arguments.items():
        bound.arguments[name] = _typed(value, signature.parameters[name], spec)
    return bound


def _typed(value: Any, parameter: inspect.Parameter, spec: str) -> Any:
    """`value` as the int or float that the parameter's annotation asks for."""
    wanted = getattr(parameter.annotation, "__name__", parameter.annotation)
    if wanted not in ("int", "float") or parameter.kind is parameter.VAR_POSITIONAL:
        return value
    if type(value) in (int, float) and (wanted == "float" or float(value).is_integer()):
        return int(value) if wanted == "int" else float(value)
    noun = "an integer" if wanted == "int" else "a number"
    raise InputError(f"{spec}: {parameter.name} must be {noun}, found {value!r}")
