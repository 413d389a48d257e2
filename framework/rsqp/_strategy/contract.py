"""The means to state what a strategy's methods promise."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from rsqp._base.arrays import Array, is_finite, largest


class Breach(BaseException):
    """Not an Exception, so that the solver does not try to recover from it."""


class NotFinite(Breach):
    """The one breach that a sound strategy may commit, on a hard problem."""


@attrs.frozen
class Promise:
    """The checks of one method. Each gets the strategy, what it returned, and its arguments."""

    form: Callable[..., None]  # types, shapes and NaN: cheap enough for a real solve
    substance: Callable[..., None] | None = None  # the mathematics, for the conformance suite
    trial: Callable[..., None] | None = None  # a form that costs solves: for the first call only
    yields: bool = False  # True if the checks are of each item that the method yields


Contract: TypeAlias = Mapping[str, Promise]


def fault_report(kind: str, name: str, breach: Breach) -> str:
    """For a breach in a real solve."""
    return f"The {kind} '{name}' is at fault: {breach}. Try it with rsqp.testing.check_strategy."


def require(condition: Any, message: str) -> None:
    if not condition:
        raise Breach(message)


def require_type(value: Any, kind: type, method: str) -> None:
    if not isinstance(value, kind):
        raise Breach(f"{method} must return {kind.__name__}, found {type(value).__name__}")


def require_array(value: Any, shape: tuple[int, ...], what: str) -> None:
    if not (isinstance(value, np.ndarray) and value.shape == shape):
        found = f"shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
        raise Breach(f"{what} must be an array of shape {shape}, found {found}")
    if not is_finite(value):
        raise NotFinite(f"{what} holds NaN or infinity")


def require_number(value: Any, what: str) -> None:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise Breach(f"{what} must be a number, found {value!r:.60}")
    if not np.isfinite(value):
        raise NotFinite(f"{what} is NaN or infinite")


def require_close(found: Array, expected: Any, scale: float, message: str) -> None:
    error = largest(found - expected)
    require(error <= 1e-7 * (1 + scale), f"{message} (off by {error:.2g})")
