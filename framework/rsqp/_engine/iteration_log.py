"""Counts the iterations, and reports each one once."""

import math
from collections.abc import Callable, Iterable, Mapping

from rsqp._config.hooks import Iteration
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint

Report = Callable[[Iteration, ScaledPoint, State | None], bool]  # True asks for the run to stop


class IterationLog:
    """A point is reported with the step that led to it, once its multipliers are known."""

    def __init__(self, report: Report | None, sign: float) -> None:
        self.iterations, self.is_stopped = 0, False
        self._report, self._sign = report, sign
        self._step = math.nan, math.nan, ""
        self._notes: list[str] = []
        self._details: Mapping[str, float] = {}
        self._reported = -1

    def count(
        self,
        length: float = math.nan,
        penalty: float = math.nan,
        source: str = "",
        details: Mapping[str, float] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        """One more iteration, with its step length, its penalty, its cross term and the like."""
        self.iterations += 1
        if self._report is not None:
            self._step, self._details = (length, penalty, source), details or {}
            self._notes += notes

    def note(self, word: str) -> None:
        if word and self._report is not None:
            self._notes.append(word)

    def tell(self, point: ScaledPoint, optimality: float, state: State | None) -> None:
        if self._report is None or self._reported == self.iterations:
            return
        self._reported, notes, self._notes = self.iterations, tuple(dict.fromkeys(self._notes)), []
        values = self._sign * point.sample.objective, point.own_violation, optimality
        iteration = Iteration(
            self.iterations, point.sample.x, *values, *self._step, notes, self._details
        )
        self.is_stopped = self._report(iteration, point, state)
