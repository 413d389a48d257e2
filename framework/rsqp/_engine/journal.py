"""Counts the iterations, and reports each one once."""

import math
from collections.abc import Callable, Iterable, Mapping

from rsqp._config.hooks import Iteration
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint

Report = Callable[[Iteration, ScaledPoint, State | None], None]


class Journal:
    """A point is reported with the step that led to it, once its multipliers are known."""

    def __init__(self, report: Report | None, sign: float) -> None:
        self.iterations = 0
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
    ) -> None:
        """One more iteration, with its step length, its penalty, its cross term and the like."""
        self._details = details or {}
        self.iterations += 1
        self._step = length, penalty, source

    def note(self, words: Iterable[str]) -> None:
        if self._report is not None:
            self._notes += words

    def tell(self, point: ScaledPoint, optimality: float, state: State | None) -> None:
        if self._report is None or self._reported == self.iterations:
            return
        self._reported, notes, self._notes = self.iterations, tuple(self._notes), []
        values = self._sign * point.sample.objective, point.own_violation, optimality
        iteration = Iteration(
            self.iterations, point.sample.x, *values, *self._step, notes, self._details
        )
        self._report(iteration, point, state)
