"""The figures behind a report, from the rows alone."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs
import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._engine.verdicts import listed
from rsqp._strategy.kinds import KINDS
from rsqp.compare._comparison import (
    COSTS,
    OPTIONAL_COSTS,
    Comparison,
    cost,
    geometric_mean,
    is_worse_minimum,
)
from rsqp.compare._differences import Difference, differences, warning, what_ran
from rsqp.compare._measure import FAULTS, Row

SHOWN = 6  # variants in a figure, unless the reader chooses


def uses(row: Row, key: str) -> bool:
    """Whether a run called its choice on this axis. A run that was refused counts as if it had."""
    kind, ran = key.partition(".")[0], row.get("strategies")
    if not ran:  # the rows of earlier releases say it in their config
        return kind not in row.get("config", {}).get("unused", ())
    name = Path(row["choices"].get(key, "").partition("(")[0]).name
    if key == "hessian" and re.fullmatch(r"[\w.:-]+", name):  # the step may have taken another
        return name in [Path(own).name for own in ran.get(kind, ())]
    return kind not in KINDS or kind in ran


def observed_rate(history: Sequence[Sequence[float]]) -> float | None:
    """The factor by which the error fell in a step, over the last three. Near 0 is superlinear."""
    errors = [max(error, 1e-16) for _, error in history[-4:] if isinstance(error, float)]
    return float((errors[-1] / errors[0]) ** (1 / (len(errors) - 1))) if len(errors) > 1 else None


def timeline(row: Row) -> list[tuple[int, float | None, float]]:
    """The iteration, the seconds and the error at each point. Older rows have no times."""
    times = row.get("times") or [None] * len(row["history"])
    points = zip(row["history"], times, strict=True)
    return [(k, seconds, error) for (k, error), seconds in points if isinstance(error, float)]


@attrs.frozen(slots=False)
class Effect:
    key: str  # of the grid, or "variant"
    choice: str
    against: str
    comparison: Comparison
    varied: frozenset[str] | None  # the keys meant to differ, or None between whole methods
    is_variant: bool = False

    @property
    def label(self) -> str:
        key = "" if self.is_variant else f"{self.key}: "
        return f"{key}{self.choice} against {self.against}"

    @lazy
    def differences(self) -> list[Difference]:
        return [] if self.varied is None else differences(self.comparison.pairs, self.varied)

    @property
    def fairness(self) -> str:
        """How the other strategies of the two sides compare."""
        if self.varied is None:
            return "whole methods"
        if self.differences:
            return "also differ in " + ", ".join(own.kind for own in self.differences)
        if any(what_ran(a) and what_ran(b) for a, b in self.comparison.pairs):
            return "all else equal"
        return "not known"

    @property
    def count(self) -> str:
        """What is behind its ratios."""
        pairs, problems = len(self.comparison.both_solved), self.comparison.problems_both_solve
        words = "1 problem" if problems == 1 else f"{problems} problems"
        if pairs > problems:
            words += f", {pairs} pairs"
        if self.differences:
            words += "; other strategies differ"
        return words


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

    @lazy
    def costs(self) -> dict[str, str]:
        """The measures that are worth a figure, with their names."""
        solved = [row for row in self.rows if row["solved"]]
        return {
            measure: name
            for measure, name in COSTS.items()
            if measure not in OPTIONAL_COSTS or any(row.get(measure) for row in solved)
        }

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

    @lazy
    def best(self) -> dict[str, Row]:
        """The solved run with the best f, for each problem that has one."""
        found: dict[str, Row] = {}
        for row in self.rows:
            if row["solved"] and isinstance(row.get("objective"), float):
                sign = -1 if row.get("maximize") else 1
                rival = found.setdefault(row["problem"], row)
                if sign * row["objective"] < sign * rival["objective"]:
                    found[row["problem"]] = row
        return found

    def has_worse_minimum(self, row: Row) -> bool:
        """Whether it is solved, and another run has found a better minimum."""
        return bool(row["solved"]) and is_worse_minimum(row, self.best.get(row["problem"], row))

    def counts(self, variant: str, measure: str) -> bool:
        """False for a solver that does not report this measure."""
        return all(row.get(measure) is not None for row in self.of(variant) if row["solved"])

    def ratios_to_best(self, measure: str, among: Sequence[str] = ()) -> dict[str, Array]:
        """Each cost over the least on that problem, infinite if unsolved."""
        variants = [name for name in among or self.variants if self.counts(name, measure)]
        costs = np.full((len(variants), len(self.problems)), np.inf)
        for i, variant in enumerate(variants):
            for j, problem in enumerate(self.problems):
                row = self.cells.get((problem, variant))
                if row and row["solved"]:
                    costs[i, j] = cost(row, measure)
        best = costs.min(axis=0, initial=np.inf)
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
                where = listed(idle) if busy else "any problem"
                found.append(
                    f"The axis '{key}' is not used on {where}, and is given no effect there."
                )
        return found

    @lazy
    def warnings(self) -> list[str]:
        """On the axes that go unused, and on the effects for which not all else is equal."""
        unfair = [effect for effect in self.effects if effect.differences]
        return [*self.unused, *(warning(effect.label, effect.differences) for effect in unfair)]

    @lazy
    def effects(self) -> list[Effect]:
        """Each choice in the grid against the baseline's, and then the variants outside it."""
        found = list(self._effects_in_the_grid())
        is_gridded = bool(found or self.unused)
        for name in self.variants:
            if name != self.baseline and not (is_gridded and self.choices[name]):
                comparison = self.against(name, self.baseline)
                varied = self._varied_between(name, self.baseline)
                found.append(
                    Effect("variant", name, self.baseline, comparison, varied, is_variant=True)
                )
        return found

    def _effects_in_the_grid(self) -> Iterator[Effect]:
        grid = [row for row in self.rows if row["choices"]]
        index = {(row["problem"], frozenset(row["choices"].items())): row for row in grid}
        for key in self.keys:
            by_value: dict[str, list[Row]] = {}
            for row in grid:
                by_value.setdefault(row["choices"].get(key), []).append(row)
            usual = self.choices[self.baseline].get(key, next(iter(by_value)))
            by_value.pop(usual, None)
            for value, rows in by_value.items():
                pairs = []
                for row in rows:
                    choices = frozenset((row["choices"] | {key: usual}).items())
                    other = index.get((row["problem"], choices))
                    if other and (uses(row, key) or uses(other, key)):
                        pairs.append((row, other))
                if pairs:
                    varied = None if key == "preset" else frozenset([key])
                    yield Effect(key, value, usual, Comparison(pairs), varied)

    def _varied_between(self, variant: str, other: str) -> frozenset[str] | None:
        first, second = self.of(variant)[0], self.of(other)[0]
        if first.get("varied") is None or second.get("varied") is None:  # a peer, or an old row
            return None
        varied = frozenset([*first["varied"], *second["varied"]])
        return None if "preset" in varied else varied

    def sweeps(self) -> dict[tuple[str, str], list[Row]]:
        """The solved runs of each family of problems, by the parameter that it sweeps."""
        found: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            if row["sweep"] and row["solved"]:
                family = row["sweep"]["family"], row["sweep"]["parameter"]
                found.setdefault(family, []).append(row)
        return found
