"""The one place that calls a user's functions: it copies, counts, and holds the limits."""

import atexit
import contextlib
import contextvars
import math
import queue
import threading
import time
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import Halt
from rsqp._model.inputs import Function

COUNTERS = ("objective", "gradient", "constraints", "jacobian", "hessian")
_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)
_TIME_IS_UP = "time_limit", "The time limit was reached. Raise max_time to go on."
_ASIDE = "rsqp-aside"  # the name of a thread that may be abandoned
_GRACE = 1.0  # seconds


def check_deadline() -> None:
    """For long work inside a model of our own making, such as the set-up of its derivatives."""
    if time.perf_counter() > _DEADLINE.get():
        raise Halt(*_TIME_IS_UP)


@atexit.register
def _wait_for_abandoned_work() -> None:
    """Compiled code that returns while Python shuts down aborts the process."""
    deadline = time.perf_counter() + _GRACE
    for thread in threading.enumerate():
        if thread.name == _ASIDE:
            thread.join(timeout=deadline - time.perf_counter())


class Calls:
    def __init__(self) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.points = 0  # at which the objective was called, other than for differences
        self.seconds = 0.0
        self.max_evaluations = self.max_points = self.deadline = math.inf
        self.host = contextvars.copy_context()  # holds the caller's np.errstate

    def limit_model(self, deadline: float) -> None:
        """Set the time at which `check_deadline` ends the run from inside a call."""
        self.host.run(_DEADLINE.set, deadline)

    def check_time(self) -> float:
        """The seconds that are left, if any are."""
        if (left := self.deadline - time.perf_counter()) < 0:
            raise Halt(*_TIME_IS_UP)
        return left

    def aside(self, function: Function, *arguments: Any) -> Any:
        """Call it in a thread, which is abandoned at the time limit or on Ctrl-C."""
        outcome: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

        def work() -> None:
            try:
                outcome.put((function(*arguments), None))
            except BaseException as error:
                outcome.put((None, error))

        self.check_time()
        threading.Thread(
            target=work, name=_ASIDE, daemon=True
        ).start()  # it must not block the exit
        while True:
            with contextlib.suppress(queue.Empty):  # in short waits, for Ctrl-C on Windows
                returned, error = outcome.get(timeout=min(self.check_time(), 0.2))
                break
        if error is not None:
            raise error
        return returned

    def call(self, counter: str | None, function: Function, x: Array, *more: Array) -> Any:
        started = time.perf_counter()
        if started > self.deadline:
            self.check_time()
        if counter:
            if self.counts[counter] >= self.max_evaluations:
                self._check_count(counter, 1)
            self.counts[counter] += 1
        returned = self.host.copy().run(function, x.copy(), *map(np.ndarray.copy, more))
        self.seconds += time.perf_counter() - started
        return returned

    def count_point(self) -> None:
        if self.points >= self.max_points:
            raise Halt("evaluation_limit", "The limit max_nfev was reached. Raise it to go on.")
        self.points += 1

    def call_many(
        self, counter: str, workers: Function, function: Function, points: list[Array]
    ) -> list[Any]:
        """Through a function like `map`."""
        self.check_time()
        self._check_count(counter, len(points))
        self.counts[counter] += len(points)
        started = time.perf_counter()
        returned = self.host.copy().run(lambda: list(workers(function, [x.copy() for x in points])))
        self.seconds += time.perf_counter() - started
        return returned

    def _check_count(self, counter: str, calls: int) -> None:
        if counter == "objective" and self.counts[counter] + calls > self.max_evaluations:
            raise Halt(
                "evaluation_limit",
                "The evaluation limit was reached. Raise max_evaluations to go on.",
            )
