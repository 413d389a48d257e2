"""Counts and times a run's linear algebra."""

import operator
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Meter:
    """Counts and times a run's linear algebra, for its result."""

    factorizations: int = 0  # so far
    seconds: float = 0.0  # in factorizations and solves

    def __init__(self, aside: Callable[..., Any] = operator.call) -> None:
        self.aside = aside

    def factorizing_aside(self, function: Callable[..., T], *arguments: Any) -> T:
        """`factorizing` through `Model.aside`."""
        found: T = self.factorizing(self.aside, function, *arguments)
        return found

    def factorizing(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function, as one factorization."""
        self.factorizations += 1
        return self.solving(function, *arguments)

    def solving(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function, as time in the linear solver."""
        started = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            self.seconds += time.perf_counter() - started
