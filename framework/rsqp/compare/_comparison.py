"""Pairs of runs on the same problems, and the figures that compare them."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from rsqp._base.arrays import lazy
from rsqp.compare._measure import NOT_APPLICABLE, Row

WITH_SETUP = "seconds with set-up"
COSTS = {
    "seconds": "time",
    "iterations": "iterations",
    "gradients": "gradient calls",
    "evaluations": "function calls",
    "hessians": "Hessian calls",
    "factorizations": "factorizations",
}
OPTIONAL_COSTS = ("hessians", "factorizations")  # many runs have none, and peers do not count these
SAME_MINIMUM = 1e-4  # of max(1, |f|)
RESAMPLES = 2000
Pair = tuple[Row, Row]


def cost(row: Row, measure: str) -> float:
    """Never zero, so that ratios exist."""
    if measure == WITH_SETUP:
        return cost(row, "seconds") + float(row.get("setup_seconds") or 0.0)
    return max(float(row[measure]), 1e-6 if measure == "seconds" else 1.0)


def geometric_mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.geometric_mean(values) if values else None


def is_worse_minimum(row: Row, other: Row) -> bool:
    """Of two solved runs of one problem."""
    own, theirs = row.get("objective"), other.get("objective")
    if not (isinstance(own, float) and isinstance(theirs, float)):
        return False
    excess = theirs - own if row.get("maximize") else own - theirs
    return excess > SAME_MINIMUM * max(1.0, abs(theirs))


def is_decided(row: Row) -> bool:
    """Whether the run was tried, and the judge can say how it went."""
    return not row.get("undecided") and row.get("status") != NOT_APPLICABLE


@attrs.frozen(slots=False)
class Comparison:
    """Runs of one side against runs of another."""

    pairs: Sequence[Pair]

    @lazy
    def both_solved(self) -> list[Pair]:
        return [pair for pair in self.pairs if pair[0]["solved"] and pair[1]["solved"]]

    def only(self, side: int) -> int:
        """The number of problems on which this side solves more of the runs than the other."""
        decided = [pair for pair in self.pairs if is_decided(pair[0]) and is_decided(pair[1])]
        leads = (
            sum(pair[side]["solved"] - pair[1 - side]["solved"] for pair in group)
            for group in _by_problem(decided)
        )
        return sum(lead > 0 for lead in leads)

    @lazy
    def problems_both_solve(self) -> int:
        return len(_by_problem(self.both_solved))

    @lazy
    def different_minima(self) -> int:
        """The number of problems on which two solved runs end at different minima."""
        return sum(
            any(is_worse_minimum(a, b) or is_worse_minimum(b, a) for a, b in group)
            for group in _by_problem(self.both_solved)
        )

    def ratio(self, measure: str) -> float | None:
        return geometric_mean(cost(a, measure) / cost(b, measure) for a, b in self._with(measure))

    def interval(self, measure: str) -> tuple[float, float] | None:
        """The middle 95% of the ratio, as the problems are drawn again with replacement."""
        groups = _by_problem(self._with(measure))
        if len(groups) < 2:
            return None
        logarithms = [[math.log(cost(a, measure) / cost(b, measure)) for a, b in g] for g in groups]
        sums, counts = np.array([(sum(group), len(group)) for group in logarithms]).T
        drawn = np.random.default_rng(0).integers(len(groups), size=(RESAMPLES, len(groups)))
        low, high = np.exp(np.quantile(sums[drawn].sum(1) / counts[drawn].sum(1), [0.025, 0.975]))
        return float(low), float(high)

    def _with(self, measure: str) -> list[Pair]:
        """The pairs that have a ratio in this measure."""
        if measure not in OPTIONAL_COSTS:
            return self.both_solved
        return [(a, b) for a, b in self.both_solved if a.get(measure) and b.get(measure)]


def _by_problem(pairs: Sequence[Pair]) -> list[list[Pair]]:
    """The random starts of one problem belong together, unless it is the only one."""
    names = [a["problem"] for a, _ in pairs]
    without_starts = [re.sub(r"#\d+$", "", name) for name in names]
    if len(set(without_starts)) > 1:
        names = without_starts
    groups: dict[str, list[Pair]] = {}
    for name, pair in zip(names, pairs, strict=True):
        groups.setdefault(name, []).append(pair)
    return list(groups.values())
