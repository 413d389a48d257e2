"""Options: attrs fields that carry their own description and range."""

import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from rsqp._base.errors import InputError, suggestion

T = TypeVar("T")
_RELATIONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_TYPES: Mapping[type, tuple[Any, str]] = {
    bool: (bool | np.bool_, "true or false"),
    int: (numbers.Integral, "an integer"),
    float: (numbers.Real, "a number"),
    str: (str, "a string"),
}


def canonical(name: str) -> str:
    """A name without its letter case, and with '-' for '_'."""
    return name.strip().lower().replace("_", "-")


def canonical_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def option(
    default: T,
    doc: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    choices: Sequence[str] = (),
) -> T:
    """A field of a strategy that a config can set. `doc` is its line in `rsqp list`.

    Its type is the field's annotation if that is float, and else the default's: bool, int, float
    or str. `above` and `below` exclude their ends, and `at_least` and `at_most` include them.
    `choices` lists the values of a string, in lower case and with '-' for '_'.
    A value of another type, NaN, or one out of range raises `rsqp.InputError`.
    """
    if type(default) not in _TYPES:
        raise TypeError(f"an option's default is a bool, int, float or str, found {default!r}")
    given = {">": above, ">=": at_least, "<": below, "<=": at_most}
    bounds = {sign: bound for sign, bound in given.items() if bound is not None}
    allowed = " and ".join(f"{sign} {bound:g}" for sign, bound in bounds.items())

    def convert(value: Any, field: Any) -> Any:
        is_real = type(default) is int and field.type in (float, "float")
        kind: Any = float if is_real else type(default)
        accepted, wanted = _TYPES[kind]
        if kind is bool and isinstance(value, str):  # as from an environment variable
            value = {"true": True, "false": False}.get(canonical(value), value)
        if kind is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        if kind is float and isinstance(value, str) and value == "inf":  # how JSON holds it
            value = float(value)
        if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
            raise InputError(f"expected {wanted}, found {value!r}")
        value = canonical(value) if choices else kind(value)
        if choices and value not in choices:
            raise InputError(f"unknown value '{value}'. {suggestion(value, choices)}")
        if value != value or not all(_RELATIONS[s](value, bound) for s, bound in bounds.items()):
            raise InputError(f"must be {allowed or wanted}, found {value}")
        return value

    metadata = {"doc": doc, "allowed": allowed or ", ".join(choices)}
    converter = attrs.Converter(convert, takes_field=True)
    field: T = attrs.field(default=default, converter=converter, metadata=metadata, kw_only=True)
    return field


def option_names(owner: type) -> list[str]:
    return [field.alias or field.name for field in attrs.fields(owner) if field.init]


def option_values(instance: Any) -> dict[str, Any]:
    fields = attrs.fields(type(instance))
    return {field.alias: getattr(instance, field.name) for field in fields if field.init}


def build(owner: type[T], options: Mapping[str, Any], where: str) -> T:
    """An instance of an attrs class. An error names the key, with `where` in front of it."""
    known = option_names(owner)
    for key in options:
        if key not in known:
            raise InputError(f"{where}{key}: unknown key. {suggestion(key, known)}")
    try:
        return owner(**options)
    except (TypeError, ValueError) as error:
        reason = str(error.args[0]) if error.args else type(error).__name__
    for key, value in options.items():
        try:
            owner(**{key: value})
        except (TypeError, ValueError) as alone:
            if alone.args and str(alone.args[0]) == reason:
                raise InputError(f"{where}{key}: {reason}") from None
    raise InputError(f"{where.rstrip('.: ')}: {reason}")
