"""The figures behind a report, from the rows alone."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._engine.verdicts import listed
from rsqp._strategy.kinds import KINDS
from rsqp.compare._measure import FAULTS, Row

WITH_SETUP = "seconds with set-up"
COSTS = {
    "seconds": "time",
    "iterations": "iterations",
    "gradients": "gradient calls",
    "evaluations": "function calls",
}
RESAMPLES = 2000
SHOWN = 6  # variants in a figure, unless the reader chooses


def cost(row: Row, measure: str) -> float:
    """Never zero, so that ratios exist."""
    if measure == WITH_SETUP:
        return cost(row, "seconds") + float(row.get("setup_seconds") or 0.0)
    return max(float(row[measure]), 1e-6 if measure == "seconds" else 1.0)


def uses(row: Row, key: str) -> bool:
    """Whether a run called its choice on this axis. A run that was refused counts as if it had."""
    kind, ran = key.partition(".")[0], row.get("strategies")
    if not ran:  # the rows of earlier releases say it in their config
        return kind not in row.get("config", {}).get("unused", ())
    name = row["choices"].get(key, "").partition("(")[0]
    if key == "hessian" and re.fullmatch(r"[\w-]+", name):  # the step may have taken another
        return name in ran.get(kind, ())
    return kind not in KINDS or kind in ran


def unused_axis(key: str, problems: Sequence[str], count: int) -> str:
    where = "any problem" if len(problems) == count else listed(list(problems))
    return f"The axis '{key}' is not used on {where}, and is given no effect there."


def geometric_mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.geometric_mean(values) if values else None


def observed_rate(history: Sequence[Sequence[float]]) -> float | None:
    """The factor by which the error fell in a step, over the last three. Near 0 is superlinear."""
    errors = [max(error, 1e-16) for _, error in history[-4:] if isinstance(error, float)]
    return float((errors[-1] / errors[0]) ** (1 / (len(errors) - 1))) if len(errors) > 1 else None


@attrs.frozen(slots=False)
class Comparison:
    """Runs of one side against runs of another that differ in nothing else."""

    pairs: Sequence[tuple[Row, Row]]

    @lazy
    def both_solved(self) -> list[tuple[Row, Row]]:
        return [pair for pair in self.pairs if pair[0]["solved"] and pair[1]["solved"]]

    def only(self, side: int) -> int:
        return sum(pair[side]["solved"] and not pair[1 - side]["solved"] for pair in self.pairs)

    def ratio(self, measure: str) -> float | None:
        return geometric_mean(cost(a, measure) / cost(b, measure) for a, b in self.both_solved)

    def logarithms(self, measure: str) -> list[list[float]]:
        """Of the ratios, by problem. Starts of one problem belong together, unless it is alone."""
        problems = [a["problem"] for a, _ in self.both_solved]
        if len(set(bare := [re.sub(r"#\d+$", "", name) for name in problems])) > 1:
            problems = bare
        found: dict[str, list[float]] = {}
        for problem, (a, b) in zip(problems, self.both_solved, strict=True):
            found.setdefault(problem, []).append(math.log(cost(a, measure) / cost(b, measure)))
        return list(found.values())

    def interval(self, measure: str) -> tuple[float, float] | None:
        """The middle 95% of the ratio, as the problems are drawn again with replacement."""
        if len(groups := self.logarithms(measure)) < 2:
            return None
        sums, counts = np.array([(sum(group), len(group)) for group in groups]).T
        drawn = np.random.default_rng(0).integers(len(groups), size=(RESAMPLES, len(groups)))
        low, high = np.exp(np.quantile(sums[drawn].sum(1) / counts[drawn].sum(1), [0.025, 0.975]))
        return float(low), float(high)


@attrs.frozen
class Effect:
    key: str  # of the grid, or "variant"
    choice: str
    against: str
    comparison: Comparison
    is_variant: bool = False

    @property
    def label(self) -> str:
        key = "" if self.is_variant else f"{self.key}: "
        return f"{key}{self.choice} against {self.against}"

    @property
    def count(self) -> str:
        """What is behind its ratios."""
        pairs = len(self.comparison.both_solved)
        problems = len(self.comparison.logarithms("seconds"))
        return f"{problems} problem{'s' * (problems != 1)}" + f", {pairs} pairs" * (
            pairs > problems
        )


class Analysis:
    def __init__(self, rows: Sequence[Row], baseline: str | None = None) -> None:
        self.rows = rows
        self.problems = list(dict.fromkeys(row["problem"] for row in rows))
        self.variants = list(dict.fromkeys(row["variant"] for row in rows))
        self.cells = {(row["problem"], row["variant"]): row for row in rows}
        self.ranked = sorted(self.variants, key=self._standing)
        wanted = baseline or rows[-1].get("baseline")
        self.baseline: str = str(wanted) if wanted in self.variants else self.variants[0]
        self.choices = {row["variant"]: row["choices"] for row in rows}
        self.keys = list(dict.fromkeys(key for own in self.choices.values() for key in own))
        self.faults = [row for row in rows if row.get("status") in FAULTS]

    def shown(self, most: int = SHOWN) -> list[str]:
        """The baseline, the best, the worst, those outside the grid, and some between."""
        apart = [name for name in self.ranked if not self.choices[name]]
        step = max(1, len(self.ranked) // most)
        wanted = [
            self.baseline,
            self.ranked[0],
            *apart[:3],
            self.ranked[-1],
            *self.ranked[step::step],
            *self.ranked,
        ]
        kept = list(dict.fromkeys(wanted))[:most]
        return [name for name in self.ranked if name in kept]

    def of(self, variant: str) -> list[Row]:
        return [self.cells[p, variant] for p in self.problems if (p, variant) in self.cells]

    def _standing(self, variant: str) -> tuple[int, float]:
        solved = [row for row in self.of(variant) if row["solved"]]
        return -len(solved), geometric_mean(cost(row, "gradients") for row in solved) or math.inf

    def against(self, variant: str, other: str) -> Comparison:
        rows = [row for row in self.of(variant) if (row["problem"], other) in self.cells]
        return Comparison([(row, self.cells[row["problem"], other]) for row in rows])

    def ratios_to_best(self, measure: str, among: Sequence[str] = ()) -> dict[str, Array]:
        """Each cost over the least on that problem, infinite if unsolved."""
        variants = among or self.variants
        costs = np.full((len(variants), len(self.problems)), np.inf)
        for i, variant in enumerate(variants):
            for j, problem in enumerate(self.problems):
                if (row := self.cells.get((problem, variant))) and row["solved"]:
                    costs[i, j] = cost(row, measure)
        best = costs.min(axis=0)
        return dict(zip(variants, costs / np.where(np.isfinite(best), best, 1.0), strict=True))

    @lazy
    def unused(self) -> list[str]:
        """A sentence on each axis of the grid that no run of some problem called."""
        found = []
        for key in self.keys:
            own = [row for row in self.rows if key in row["choices"]]
            every = dict.fromkeys(row["problem"] for row in own)
            busy = {row["problem"] for row in own if uses(row, key)}
            if idle := [problem for problem in every if problem not in busy]:
                found.append(unused_axis(key, idle, len(every)))
        return found

    @lazy
    def effects(self) -> list[Effect]:
        """Each choice against the baseline's, all else equal; then those outside the grid."""
        grid = [row for row in self.rows if row["choices"]]
        index = {(row["problem"], frozenset(row["choices"].items())): row for row in grid}
        found = []
        for key in self.keys:
            values = list(dict.fromkeys(row["choices"].get(key) for row in grid))
            first = self.choices[self.baseline].get(key, values[0])
            for value in (value for value in values if value != first):
                own = [row for row in grid if row["choices"].get(key) == value]
                others = (frozenset((row["choices"] | {key: first}).items()) for row in own)
                pairs = [
                    (a, index.get((a["problem"], b))) for a, b in zip(own, others, strict=True)
                ]
                if matched := [(a, b) for a, b in pairs if b and (uses(a, key) or uses(b, key))]:
                    found.append(Effect(key, value, first, Comparison(matched)))
        is_gridded = bool(found or self.unused)
        apart = [name for name in self.variants if not (is_gridded and self.choices[name])]
        return found + [
            Effect("variant", name, self.baseline, self.against(name, self.baseline), True)
            for name in apart
            if name != self.baseline
        ]

    def sweeps(self) -> dict[tuple[str, str], list[Row]]:
        """The solved runs of each family of problems, by the parameter that it sweeps."""
        found: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            if row["sweep"] and row["solved"]:
                found.setdefault((row["sweep"]["family"], row["sweep"]["parameter"]), []).append(
                    row
                )
        return found
