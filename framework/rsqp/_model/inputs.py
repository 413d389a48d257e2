"""Checks on the numbers and the functions that a user gives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError, suggestion

DIFFERENCE_METHODS = ("2-point", "3-point", "cs")
Function = Callable[..., Any]


def numbers(values: Any, name: str) -> Array:
    """A private float64 copy of `values`, which must be real numbers."""
    try:
        if (array := np.asarray(values)).dtype.kind == "c":
            raise TypeError("complex values")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error})") from None


def broadcast(values: Any, size: int, name: str) -> Array:
    """One number for all `size` entries, or one each."""
    array = numbers(values, name)
    if array.ndim > 1 or array.size not in (1, size):
        raise InputError(f"{name}: expected a number or shape ({size},), found shape {array.shape}")
    return array if array.shape == (size,) else np.full(size, array.item())


def _without_none(ends: Any, missing: float) -> Any:
    if isinstance(ends, list | tuple):
        return [missing if end is None else end for end in ends]
    return missing if ends is None else ends


def limits(
    lower: Any, upper: Any, size: int, name: str, names: Sequence[str] | None = None
) -> tuple[Array, Array]:
    """Checked lower and upper limits. None means no limit, and so does ±1e19, as in Ipopt."""
    low = broadcast(_without_none(lower, -np.inf), size, f"The lower {name}s")
    high = broadcast(_without_none(upper, np.inf), size, f"The upper {name}s")
    low[low <= -1e19], high[high >= 1e19] = -np.inf, np.inf
    valid = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not valid.all():
        i = int(np.argmin(valid))
        which = f"{name} {i}" if names is None else f"the {name}s of {names[i]}"
        raise InputError(f"No value lies within {which}: lower {low[i]}, upper {high[i]}")
    return low, high


def check_derivative(derivative: Any, name: str) -> None:
    if not (derivative is None or callable(derivative)):
        if not isinstance(derivative, str):
            raise InputError(f"{name} must be a function, found {type(derivative).__name__}")
        if derivative not in DIFFERENCE_METHODS:
            advice = suggestion(derivative, DIFFERENCE_METHODS)
            raise InputError(f"{name}: unknown method '{derivative}'. {advice}")
