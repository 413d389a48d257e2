"""Holds a strategy to its contract: lightly in a real solve, and fully in the conformance suite."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from rsqp._base.errors import BreakdownError, InputError
from rsqp._base.options import option_values
from rsqp._model.view import Model, Point
from rsqp._numerics.kkt_system import KKTSystem
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Breach, NotFinite, Promise, fault_report, require
from rsqp._strategy.kinds import CONTRACTS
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
    """Stands in for a strategy in a real solve, and calls `on_use` once a method of it is called.

    With `notice`, which plugins get, it also names a strategy that returns nonsense.
    """

    def __init__(
        self,
        strategy: Strategy,
        *,
        name: str,
        on_use: Callable[[], object],
        notice: Callable[[str], None] | None,
    ) -> None:
        self._strategy = strategy
        self._on_use = on_use
        self._guard = None if notice is None else _Guard(strategy, name, notice)

    def __getattr__(self, name: str) -> Any:
        """Only the first look-up of a name comes here, so the calls cost nothing more."""
        found = getattr(self._strategy, name)
        if promise := CONTRACTS[self._strategy.kind].get(name):
            self._on_use()
            if self._guard is not None:
                found = functools.partial(self._guard.call, found, promise)
        self.__dict__[name] = found
        return found


class _Guard:
    """Checks the form of what a plugin returns. That must cost next to nothing, to be fair."""

    def __init__(self, strategy: Strategy, name: str, notice: Callable[[str], None]) -> None:
        self._strategy = strategy
        self._name = name
        self._notice = notice
        self._has_had_trial = False

    def call(self, method: Callable[..., Any], promise: Promise, *arguments: Any) -> Any:
        check = functools.partial(self._check, promise, arguments)
        return _checked(method(*arguments), promise, check)

    def _check(self, promise: Promise, arguments: tuple[Any, ...], returned: Any) -> None:
        try:
            promise.form(self._strategy, returned, *arguments)
            if promise.trial and not self._has_had_trial:
                self._has_had_trial = True
                promise.trial(self._strategy, returned, *arguments)
        except Breach as breach:
            kind = self._strategy.kind
            report = fault_report(kind, self._name, breach)
            if not isinstance(breach, NotFinite):
                raise InputError(report) from None
            self._notice(report)  # the run may well recover
            raise BreakdownError(f"the {kind} '{self._name}' gave NaN or infinity") from None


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
                for test in promise.form, promise.trial, promise.substance:
                    if test is not None:
                        test(strategy, item, *arguments)

            return _checked(returned, promise, check)

        return method

    methods = {name: checked(name, promise) for name, promise in CONTRACTS[strategy.kind].items()}
    owner = type(type(strategy).__name__, (type(strategy),), methods | overrides)
    twin: Strategy = owner(**option_values(strategy))
    return twin
