"""A study's `grid`: its axes, and the names of their values."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

from rsqp._base.errors import InputError
from rsqp._base.files import plain, table
from rsqp._base.options import canonical


def axes_of(grid: Any, most: int) -> dict[str, list[Any]]:
    """The grid's lists by dotted key, if they make at most that many combinations."""
    axes = _axes(grid, "")
    count = math.prod(
        sum(math.prod(map(len, _swept(v).values())) for v in own) for own in axes.values()
    )
    if count > most:
        raise InputError(f"it has {count:,} combinations, and the limit is {most:,}.")
    return {key: [each for value in own for each in _spread(value)] for key, own in axes.items()}


def _axes(grid: Any, prefix: str) -> dict[str, list[Any]]:
    """A kind's table may hold lists for its options, beside values that all share."""
    axes: dict[str, list[Any]] = {}
    keys = table(grid, prefix or "grid.")
    for key, values in keys.items():
        if "name" in keys and prefix and not isinstance(values, Mapping | list | tuple):
            values = [values]
        if isinstance(values, Mapping):
            axes |= _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list | tuple) and values:
            axes[prefix.rstrip(".") if prefix and key == "name" else prefix + key] = list(values)
        else:
            raise InputError(f"{prefix}{key}: expected a list of values, found {values!r}")
    return axes


def _swept(value: Any) -> dict[str, Any]:
    """The options that a strategy's table gives several values for."""
    pairs = value.items() if isinstance(value, Mapping) else ()
    lists = {key: item for key, item in pairs if isinstance(item, list | tuple)}
    for key in (key for key, item in lists.items() if not item):
        raise InputError(f"{key}: expected a list of values, found []")
    return lists


def _spread(value: Any) -> list[Any]:
    if not (lists := _swept(value)):
        return [value]
    return [
        {**value, **dict(zip(lists, own, strict=True))}
        for own in itertools.product(*lists.values())
    ]


def label(value: Any) -> str:
    if isinstance(value, Mapping):
        options = table(value, "")
        name = label(options.pop("name", ""))
        listed = ", ".join(f"{key}={label(item)}" for key, item in options.items())
        return f"{name}({listed})" if listed else name
    if isinstance(value, str):
        return value if ".py:" in value else canonical(value)
    return json.dumps(plain(value)).strip('"')
