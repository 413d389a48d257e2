"""Lets any strategy put figures of its own into the log."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping

Collector = Callable[[Mapping[str, float]], None]
# One for each run, since solves may nest and run in threads.
_COLLECTOR = contextvars.ContextVar[Collector | None]("collector", default=None)


def log_details(**figures: float) -> None:
    """Add numbers to `Iteration.details`, in the row of the step that is being made.

    Any method of any strategy may call it. Outside a solve it does nothing.
    """
    numbers = {name: float(value) for name, value in figures.items()}
    if collector := _COLLECTOR.get():
        collector(numbers)


@contextlib.contextmanager
def collecting_details(collector: Collector) -> Iterator[None]:
    token = _COLLECTOR.set(collector)
    try:
        yield
    finally:
        _COLLECTOR.reset(token)
