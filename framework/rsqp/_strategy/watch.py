"""Holds a strategy to its contract: lightly in a real solve, and fully in the conformance suite."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from rsqp._base.errors import BreakdownError, InputError
from rsqp._base.options import option_values
from rsqp._model.view import Model, Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Breach, NotFinite, Promise, require
from rsqp._strategy.kinds import CONTRACTS
from rsqp._strategy.kkt_system import KKTSystem
from rsqp._strategy.linear_solver import Factorization
from rsqp._strategy.toolkit import Toolkit


def _checked(returned: Any, promise: Promise, check: Callable[[Any], None]) -> Any:
    def each() -> Iterator[Any]:
        for item in returned:
            check(item)
            yield item

    if promise.yields and isinstance(returned, Iterable):
        return each()
    check(returned)
    return [returned] if promise.yields else returned


class Watcher:
    """Stands in for a strategy in a real solve, and puts `entry` in `called` once it is called.

    With `notice`, which plugins get, it also names a strategy that returns nonsense.
    """

    def __init__(
        self,
        strategy: Strategy,
        name: str,
        entry: Any,
        called: dict[tuple[str, str], Any],
        notice: Callable[[str], None] | None,
    ) -> None:
        self._strategy, self._name, self._notice = strategy, name, notice
        self._entry, self._called = entry, called

    def __getattr__(self, name: str) -> Any:
        """Only the first look-up of a name comes here, so the calls cost nothing more."""
        found, kind = getattr(self._strategy, name), self._strategy.kind
        if promise := CONTRACTS[kind].get(name):
            self._called[kind, self._name] = self._entry
            found = self._guarded(found, promise) if self._notice else found
        self.__dict__[name] = found
        return found

    def _guarded(self, method: Callable[..., Any], promise: Promise) -> Callable[..., Any]:
        return lambda *arguments: _checked(
            method(*arguments), promise, lambda returned: self._check(promise, returned, arguments)
        )

    def _check(self, promise: Promise, returned: Any, arguments: tuple[Any, ...]) -> None:
        try:
            promise.form(self._strategy, returned, *arguments)
        except Breach as breach:
            fault = f"{self._strategy.kind} '{self._name}'"
            report = f"The {fault} is at fault: {breach}. Try it with rsqp.testing.check_strategy."
            if not isinstance(breach, NotFinite):
                raise InputError(report) from None
            assert self._notice is not None
            self._notice(report)  # the run may well recover
            raise BreakdownError(f"the {fault} gave NaN or infinity") from None


def _contents(value: Any, path: str, found: dict[str, Any], seen: set[int]) -> dict[str, Any]:
    """Copies of the numbers that can be reached from `value`, by path."""
    if isinstance(value, np.ndarray | float | int):
        found[path] = copy.copy(value)
    elif id(value) not in seen and not isinstance(
        value, Model | Point | Factorization | Strategy | Toolkit | Watcher | KKTSystem | type
    ):
        seen.add(id(value))
        if isinstance(value, list | tuple | dict):
            found[f"len({path})"] = len(value)
            parts: dict[Any, Any] = (
                dict(value) if isinstance(value, dict) else dict(enumerate(value))
            )
        elif attrs.has(type(value)):
            parts = attrs.asdict(value, recurse=False)
        else:
            parts = {} if callable(value) else getattr(value, "__dict__", {})
        for key, part in list(parts.items()):
            _contents(part, f"{path}.{key}", found, seen)
    return found


def watched(strategy: Strategy, **overrides: Any) -> Strategy:
    """A copy of the strategy that checks each of its own calls in full."""

    def checked(name: str, promise: Promise) -> Callable[..., Any]:
        def method(_: Any, *arguments: Any) -> Any:
            def snapshot() -> dict[str, Any]:
                own = attrs.asdict(strategy, recurse=False) | getattr(strategy, "__dict__", {})  # type: ignore[arg-type]
                return _contents(arguments, "arguments", _contents(own, "self", {}, set()), set())

            before = snapshot()
            returned = getattr(strategy, name)(*arguments)
            after = snapshot()
            for path, value in before.items():
                require(
                    np.array_equal(value, after.get(path, np.nan), equal_nan=True),
                    f"{name} changes {path} in place, which breaks a roll-back. "
                    "Return a new state instead.",
                )

            def check(item: Any) -> None:
                promise.form(strategy, item, *arguments)
                if promise.substance:
                    promise.substance(strategy, item, *arguments)

            return _checked(returned, promise, check)

        return method

    methods = {name: checked(name, promise) for name, promise in CONTRACTS[strategy.kind].items()}
    owner = type(type(strategy).__name__, (type(strategy),), methods | overrides)
    twin: Strategy = owner(**option_values(strategy))
    return twin
