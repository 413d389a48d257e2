"""The tables of a report."""

import statistics
from collections.abc import Callable

from rsqp.compare._analysis import WITH_SETUP, Analysis, Comparison, observed_rate
from rsqp.compare._formats import Cell, Precise, Table, Uncertain
from rsqp.compare._measure import FAULTS, MEASURES, Row

_RATIOS = {
    "iterations": "iterations",
    "gradients": "gradients",
    "evaluations": "f calls",
    "seconds": "time",
}


def _ratio(found: Comparison) -> Callable[[str], Cell]:
    def with_interval(measure: str) -> Cell:
        ratio, interval = found.ratio(measure), found.interval(measure)
        return Uncertain.of(ratio, interval) if ratio and interval else ratio

    return with_interval


def _choices(analysis: Analysis, variant: str) -> list[Cell]:
    return [analysis.choices[variant].get(key) for key in analysis.keys]


def summary_table(analysis: Analysis, with_keys: bool = False) -> Table:
    has_setup = any(row.get("setup_seconds") for row in analysis.rows)
    measures = _RATIOS | ({WITH_SETUP: "with set-up"} if has_setup else {})
    rows: list[list[Cell]] = []
    for variant in analysis.ranked:
        own = analysis.of(variant)
        rates = [rate for row in own if row["solved"] and (rate := observed_rate(row["history"]))]
        counts = [len(own), *(sum(row[key] for row in own) for key in ("solved", "false_success"))]
        faults = sum(row["status"] in FAULTS for row in own)
        found = analysis.against(variant, analysis.baseline)
        ratios = [len(found.both_solved), *map(found.ratio, measures)]
        rate = statistics.median(rates) if rates else None
        rows.append(
            [variant, *_choices(analysis, variant) * with_keys, *counts, faults, *ratios, rate]
        )
    counted = "runs", "solved", "false successes", "errors", "both solve"
    return Table(
        ["variant", *analysis.keys * with_keys, *counted, *measures.values(), "rate"], rows
    )


def summary_caption(analysis: Analysis) -> str:
    return (
        f"Costs are ratios to '{analysis.baseline}': geometric means over the problems "
        "that both solve. The rate is the median factor by which the error fell in each of the "
        "last three steps."
    ) + "".join(f" {sentence}" for sentence in analysis.unused)


def effects_table(analysis: Analysis) -> Table:
    rows: list[list[Cell]] = []
    for effect in analysis.effects:
        found = effect.comparison
        counts = (
            found.only(0),
            found.only(1),
            len(found.both_solved),
            len(found.logarithms("seconds")),
        )
        rows.append(
            [effect.key, effect.choice, effect.against, *counts, *map(_ratio(found), _RATIOS)]
        )
    counted = "gained", "lost", "both solve", "problems"
    return Table(["key", "choice", "against", *counted, *_RATIOS.values()], rows)


def _verdict(row: Row) -> str:
    return (
        "FALSE SUCCESS"
        if row["false_success"]
        else "solved"
        if row["solved"]
        else str(row["status"])
    )


def problems_table(analysis: Analysis) -> Table:
    columns = {"iterations": "iterations", "gradients": "gradients"}
    columns |= {"evaluations": "f calls", "seconds": "seconds", "peak_mb": "peak MB"}
    rows = [
        [
            row["problem"],
            row["variant"],
            _verdict(row),
            Precise(row["objective"]) if isinstance(row["objective"], float) else None,
            *(row[key] for key in columns),
            observed_rate(row["history"]),
        ]
        for row in analysis.rows
    ]
    return Table(["problem", "variant", "verdict", "f", *columns.values(), "rate"], rows)


def failures_table(analysis: Analysis) -> Table:
    failed = sorted(
        (row for row in analysis.rows if not row["solved"]), key=lambda r: not r["false_success"]
    )
    rows = [
        [
            row["problem"],
            row["variant"],
            _verdict(row),
            row["infeasibility"],
            row["optimality"],
            row["reason"],
        ]
        for row in failed
    ]
    return Table(["problem", "variant", "verdict", "infeasibility", "KKT residual", "reason"], rows)


def flat_table(analysis: Analysis) -> Table:
    columns = [
        "problem",
        "variant",
        "solved",
        "success",
        "false_success",
        "status",
        *MEASURES,
        "reason",
        "version",
        "setup_seconds",
        "termination",
    ]
    rows = [[*map(row.get, columns), *_choices(analysis, row["variant"])] for row in analysis.rows]
    return Table([*columns, *(f"choice.{key}" for key in analysis.keys)], rows)
