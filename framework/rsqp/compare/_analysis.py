"""The figures behind a report, from the rows alone."""

import math
import statistics
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp.compare._measure import Row

WITH_SETUP = "seconds with set-up"
COSTS = {
    "seconds": "time",
    "iterations": "iterations",
    "gradients": "gradient calls",
    "evaluations": "function calls",
}


def cost(row: Row, measure: str) -> float:
    """Never zero, so that ratios exist."""
    if measure == WITH_SETUP:
        return cost(row, "seconds") + float(row.get("setup_seconds") or 0.0)
    return max(float(row[measure]), 1e-6 if measure == "seconds" else 1.0)


def geometric_mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.geometric_mean(values) if values else None


def observed_rate(history: Sequence[Sequence[float]]) -> float | None:
    """The factor by which the error fell in a step, over the last three. Near 0 is superlinear."""
    errors = [max(error, 1e-16) for _, error in history[-4:] if isinstance(error, float)]
    return float((errors[-1] / errors[0]) ** (1 / (len(errors) - 1))) if len(errors) > 1 else None


@attrs.frozen
class Comparison:
    """Runs of one side against runs of another that differ in nothing else."""

    pairs: Sequence[tuple[Row, Row]]

    @property
    def both_solved(self) -> list[tuple[Row, Row]]:
        return [pair for pair in self.pairs if pair[0]["solved"] and pair[1]["solved"]]

    def only(self, side: int) -> int:
        return sum(pair[side]["solved"] and not pair[1 - side]["solved"] for pair in self.pairs)

    def ratio(self, measure: str) -> float | None:
        return geometric_mean(cost(a, measure) / cost(b, measure) for a, b in self.both_solved)


class Analysis:
    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.problems = list(dict.fromkeys(row["problem"] for row in rows))
        self.variants = list(dict.fromkeys(row["variant"] for row in rows))
        self.cells = {(row["problem"], row["variant"]): row for row in rows}
        self.ranked = sorted(self.variants, key=self._standing)

    def of(self, variant: str) -> list[Row]:
        return [self.cells[p, variant] for p in self.problems if (p, variant) in self.cells]

    def _standing(self, variant: str) -> tuple[int, float]:
        solved = [row for row in self.of(variant) if row["solved"]]
        return -len(solved), geometric_mean(cost(row, "gradients") for row in solved) or math.inf

    def against(self, variant: str, other: str) -> Comparison:
        rows = [row for row in self.of(variant) if (row["problem"], other) in self.cells]
        return Comparison([(row, self.cells[row["problem"], other]) for row in rows])

    def ratios_to_best(self, measure: str) -> dict[str, Array]:
        """Each cost over the least on that problem, infinite if unsolved."""
        costs = np.full((len(self.variants), len(self.problems)), np.inf)
        for i, variant in enumerate(self.variants):
            for j, problem in enumerate(self.problems):
                if (row := self.cells.get((problem, variant))) and row["solved"]:
                    costs[i, j] = cost(row, measure)
        best = costs.min(axis=0)
        return dict(zip(self.variants, costs / np.where(np.isfinite(best), best, 1.0), strict=True))

    def effects(self) -> list[tuple[str, str, str, Comparison]]:
        """For each grid key: a value, the key's first value, and how they compare."""
        grid = [row for row in self.rows if row["choices"]]
        index = {(row["problem"], frozenset(row["choices"].items())): row for row in grid}
        found = []
        for key in dict.fromkeys(key for row in grid for key in row["choices"]):
            first, *others = dict.fromkeys(row["choices"].get(key) for row in grid)
            for value in others:
                pairs = [
                    (
                        row,
                        index.get(
                            (row["problem"], frozenset((row["choices"] | {key: first}).items()))
                        ),
                    )
                    for row in grid
                    if row["choices"].get(key) == value
                ]
                found.append((key, value, first, Comparison([(a, b) for a, b in pairs if b])))
        return found

    def sweeps(self) -> dict[tuple[str, str], list[Row]]:
        """The solved runs of each family of problems, by the parameter that it sweeps."""
        found: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            if row["sweep"] and row["solved"]:
                found.setdefault((row["sweep"]["family"], row["sweep"]["parameter"]), []).append(
                    row
                )
        return found
