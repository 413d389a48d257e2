"""The distinct minima that several runs have reached."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._run.result import Result

SAME_X = 1e-2  # of a variable's size
SAME_F = 1e-5  # of |f|
NEGLIGIBLE_F = 1e-9  # of the usual |f| at the starts
OF_WIDTH = 0.1  # of the starts' range: the size of a variable that ends near zero


class Outcome(NamedTuple):
    start: Array
    objective: float  # at the start
    result: Result


@attrs.frozen(eq=False)
class Minimum:
    """One local solution of `rsqp.multistart`."""

    result: Result = attrs.field(repr=False)  # of the best run that reached it
    x: Array
    fun: float
    count: int  # of the runs that reached it
    starts: Array = attrs.field(repr=False)  # of those runs, one in each row


@attrs.frozen(eq=False)
class Minima(Sequence[Minimum]):
    """What `rsqp.multistart` returns: a sequence of each distinct `Minimum`, the best first."""

    _minima: tuple[Minimum, ...]
    failures: tuple[Result, ...] = attrs.field(repr=False)  # of the runs that were not solved
    skipped: int  # the starts at which the model was undefined

    @overload
    def __getitem__(self, index: int) -> Minimum: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Minimum]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._minima[index]

    def __len__(self) -> int:
        return len(self._minima)

    def __iter__(self) -> Iterator[Minimum]:
        return iter(self._minima)

    def __str__(self) -> str:
        lines = [f"{'f':>16}  {'runs':>5}  x"]
        for minimum in self:
            x = np.array2string(minimum.x, precision=5, threshold=8, max_line_width=1000)
            lines.append(f"{minimum.fun:16.9g}  {minimum.count:5}  {x}")
        lines.append(f"Runs that failed: {len(self.failures)}. Starts skipped: {self.skipped}.")
        return "\n".join(lines)


def grouped(outcomes: Sequence[Outcome], maximize: bool) -> list[list[Outcome]]:
    """The solved ones by their minimum. The best group comes first, and the best run in each."""
    solved = [outcome for outcome in outcomes if outcome.result.success]
    if not solved:
        return []
    solved.sort(key=lambda outcome: outcome.result.fun, reverse=maximize)
    widths = np.ptp([outcome.start for outcome in outcomes], axis=0)
    negligible = NEGLIGIBLE_F * float(np.median([abs(own.objective) for own in outcomes]))

    def is_same(first: Result, second: Result) -> bool:
        if abs(first.fun - second.fun) > SAME_F * abs(first.fun) + negligible:
            return False
        return bool((abs(first.x - second.x) <= SAME_X * (abs(first.x) + OF_WIDTH * widths)).all())

    groups: list[list[Outcome]] = []
    for outcome in solved:
        for group in groups:
            if is_same(group[0].result, outcome.result):
                group.append(outcome)
                break
        else:
            groups.append([outcome])
    return groups
