"""The tables of a report."""

import statistics

from rsqp.compare._analysis import WITH_SETUP, Analysis, Comparison, observed_rate
from rsqp.compare._formats import Cell, Precise, Table
from rsqp.compare._measure import MEASURES, Row

_RATIOS = {
    "iterations": "iterations",
    "gradients": "gradients",
    "evaluations": "f calls",
    "seconds": "time",
}


def _ratios(comparison: Comparison) -> list[Cell]:
    return [comparison.ratio(measure) for measure in _RATIOS]


def summary_table(analysis: Analysis) -> Table:
    has_setup = any(row.get("setup_seconds") for row in analysis.rows)
    measures = _RATIOS | ({WITH_SETUP: "with set-up"} if has_setup else {})
    rows: list[list[Cell]] = []
    for variant in analysis.ranked:
        own = analysis.of(variant)
        rates = [rate for row in own if row["solved"] and (rate := observed_rate(row["history"]))]
        counts = [len(own), *(sum(row[key] for row in own) for key in ("solved", "false_success"))]
        ratios = map(analysis.against(variant, analysis.variants[0]).ratio, measures)
        rows.append([variant, *counts, *ratios, statistics.median(rates) if rates else None])
    return Table(["variant", "runs", "solved", "false successes", *measures.values(), "rate"], rows)


def summary_caption(analysis: Analysis) -> str:
    return (
        f"Costs are ratios to '{analysis.variants[0]}': geometric means over the problems "
        "that both solve. The rate is the median factor by which the error fell in each of the "
        "last three steps."
    )


def effects_table(analysis: Analysis) -> Table:
    rows = [
        [key, value, first, found.only(0), found.only(1), len(found.both_solved), *_ratios(found)]
        for key, value, first, found in analysis.effects()
    ]
    return Table(
        ["key", "choice", "against", "gained", "lost", "both solve", *_RATIOS.values()], rows
    )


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
    ]
    return Table(columns, [[row.get(key) for key in columns] for row in analysis.rows])
