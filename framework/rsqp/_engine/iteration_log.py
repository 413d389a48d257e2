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
        self.iterations = 0
        self.is_stopped = False
        self._report = report
        self._sign = sign
        self._reported = -1
        self._length = math.nan
        self._penalty = math.nan
        self._source = ""
        self._notes: list[str] = []
        self._details: Mapping[str, float] = {}
        self._added: dict[str, float] = {}  # by strategies, during the step that is being made

    def count(
        self,
        *,
        length: float = math.nan,
        penalty: float = math.nan,
        source: str = "",
        details: Mapping[str, float] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        """One more iteration, with its step length, its penalty, its cross term and the like."""
        self.iterations += 1
        if self._report is None:
            return
        self._length = length
        self._penalty = penalty
        self._source = source
        self._details = {**self._added, **(details or {})}
        self._added = {}
        self._notes += notes

    def add_details(self, figures: Mapping[str, float]) -> None:
        self._added.update(figures)

    def note(self, word: str) -> None:
        if word and self._report is not None:
            self._notes.append(word)

    def tell(self, point: ScaledPoint, optimality: float, state: State | None) -> None:
        if self._report is None or self._reported == self.iterations:
            return
        iteration = Iteration(
            number=self.iterations,
            x=point.sample.x,
            objective=self._sign * point.sample.objective,
            infeasibility=point.own_violation,
            optimality=optimality,
            step_length=self._length,
            penalty=self._penalty,
            cross_term=self._source,
            notes=tuple(dict.fromkeys(self._notes)),
            details=self._details,
        )
        self._reported = self.iterations
        self._notes = []
        self.is_stopped = self._report(iteration, point, state)
