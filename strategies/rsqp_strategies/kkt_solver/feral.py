import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import attrs

from rsqp.strategy import Array, BreakdownError, KKTFactors, KKTSolver, Matrix
from rsqp_strategies.kkt_solver._fill import (
    BYTES,
    Fill,
    as_feral,
    predicted,
    require_memory,
    transposed,
)

Task = Callable[[Any, Any], Any]  # gets the solver and the matrix


def seconds(fill: Fill, count: int) -> float:
    return 0.2e-9 * fill.work + 80e-9 * fill.entries + 700e-9 * count + 200e-6


def _serve(upper: Matrix, tasks: "queue.SimpleQueue[tuple[Task, Any] | None]") -> None:
    """feral's objects may be used, and freed, only by the thread that made them."""
    import feral

    solver, matrix = feral.Solver(parallel=False, fma=True, ordering="amf"), as_feral(upper)
    for task, answer in iter(tasks.get, None):
        try:
            answer.put(task(solver, matrix))
        except feral.FeralError as error:
            answer.put(BreakdownError(f"the KKT matrix is singular ({error})"))
        except BaseException as error:
            answer.put(error.with_traceback(None))


class Factors(KKTFactors):
    note = "feral"

    def __init__(self, pattern: Matrix, fill: Fill | None) -> None:
        if fill is not None:
            require_memory(BYTES * fill.entries)
            self.seconds = seconds(fill, pattern.shape[0])
        self._upper, self._places = transposed(pattern)
        self._values: Array | None = None  # of the last factorization
        self._start_thread()

    def _start_thread(self) -> None:
        self._process = os.getpid()
        self._tasks: queue.SimpleQueue[tuple[Task, Any] | None] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(self._upper, self._tasks), daemon=True).start()
        # Not at the exit: a thread that wakes then is ended inside the library, which aborts.
        weakref.finalize(self, self._tasks.put, None).atexit = False

    def _run(self, task: Task) -> Any:
        answer: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._tasks.put((task, answer))
        if isinstance(found := answer.get(), BaseException):
            raise found
        return found

    def factorize(self, entries: Array) -> int:
        if self._process != os.getpid():  # a fork has left the thread behind
            self._start_thread()
        return self._factorize(entries[self._places])

    def _factorize(self, values: Array) -> int:
        self._values = values

        def task(solver: Any, matrix: Any) -> int | None:
            status, inertia = solver.factor(matrix.set_values(values) or matrix)
            return None if status or inertia.n_zero else int(inertia.n_neg)

        if (negative := self._run(task)) is None:
            raise BreakdownError("the KKT matrix is singular")
        return int(negative)

    def solve(self, right: Array) -> Array:
        if self._process != os.getpid() and self._values is not None:
            self._start_thread()
            self._factorize(self._values)
        solution: Array = self._run(lambda solver, _: solver.solve(right))
        return solution


@attrs.frozen
class Feral(KKTSolver):
    """feral's multifrontal LDLᵀ. It pivots, so its solves and its inertia are exact."""

    name = "feral"

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        return Factors(pattern, predicted(pattern))
