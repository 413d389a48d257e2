"""The record of a run's attempts to recover."""

from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledModel
from rsqp._strategy.recovery import Attempt

MAX_ATTEMPTS = 200  # in a run, since one that stays at its point counts as no iteration


class Attempts:
    """It keeps samples, which outlast a change of scale."""

    def __init__(self) -> None:
        self._resumed: list[tuple[str, Sample, Sample]] = []
        self._findings = 0

    @property
    def are_used_up(self) -> bool:
        return len(self._resumed) + self._findings >= MAX_ATTEMPTS

    def add(self, note: str, before: Sample, after: Sample) -> None:
        self._resumed.append((note, before, after))

    def add_finding(self) -> None:
        self._findings += 1

    def origins(self, note: str) -> list[Sample]:
        """Where the run stood before each attempt with this note, the oldest first."""
        return [before for own, before, _ in self._resumed if own == note]

    def in_units_of(self, model: ScaledModel) -> tuple[Attempt, ...]:
        return tuple(
            Attempt(note=note, before=model.of(before), after=model.of(after))
            for note, before, after in self._resumed
        )
