"""The tables of a report."""

import statistics

from rsqp.compare._analysis import Analysis, observed_rate
from rsqp.compare._comparison import WITH_SETUP, Comparison
from rsqp.compare._formats import Cell, Precise, Table, Uncertain
from rsqp.compare._measure import FAULTS, MEASURES, NOT_APPLICABLE, Row

_COUNTS = {
    "iterations": "iterations",
    "gradients": "gradients",
    "evaluations": "f calls",
    "hessians": "Hessians",
    "factorizations": "factorizations",
}
_RATIOS = _COUNTS | {"seconds": "time"}
BY_PROBLEM = (
    "A cell gives iterations / gradient calls / seconds, or why the run is not solved. "
    "A star marks a minimum that is worse than the best f."
)


def _with_interval(found: Comparison, measure: str) -> Cell:
    ratio, interval = found.ratio(measure), found.interval(measure)
    return Uncertain.of(ratio, interval) if ratio and interval else ratio


def _choices(analysis: Analysis, variant: str) -> list[Cell]:
    return [analysis.choices[variant].get(key) for key in analysis.keys]


def _outcomes(analysis: Analysis, variant: str) -> dict[str, int]:
    rows = analysis.of(variant)
    return {
        "runs": len(rows),
        "solved": sum(row["solved"] for row in rows),
        "false successes": sum(row["false_success"] for row in rows),
        "errors": sum(row["status"] in FAULTS for row in rows),
        "undecided": sum(bool(row.get("undecided")) for row in rows),
        "not applicable": sum(row["status"] == NOT_APPLICABLE for row in rows),
        "worse minima": sum(map(analysis.has_worse_minimum, rows)),
    }


def summary_table(analysis: Analysis, with_keys: bool = False) -> Table:
    measures = dict(_RATIOS)
    if any(row.get("setup_seconds") for row in analysis.rows):
        measures[WITH_SETUP] = "with set-up"
    outcomes = {variant: _outcomes(analysis, variant) for variant in analysis.variants}
    counted = ["runs", "solved", "false successes", "errors"]
    for rare in ("undecided", "not applicable", "worse minima"):
        if any(own[rare] for own in outcomes.values()):
            counted.append(rare)
    rows = []
    for variant in analysis.ranked:
        histories = [row["history"] for row in analysis.of(variant) if row["solved"]]
        rates = [rate for rate in map(observed_rate, histories) if rate]
        found = analysis.against(variant, analysis.baseline)
        row: list[Cell] = [variant]
        if with_keys:
            row += _choices(analysis, variant)
        row += [outcomes[variant][name] for name in counted]
        row += [len(found.both_solved), *map(found.ratio, measures)]
        rows.append([*row, statistics.median(rates) if rates else None])
    keys = analysis.keys if with_keys else []
    return Table(["variant", *keys, *counted, "both solve", *measures.values(), "rate"], rows)


def summary_caption(analysis: Analysis) -> str:
    return (
        f"Costs are ratios to '{analysis.baseline}': geometric means over the problems "
        "that both solve. The rate is the median factor by which the error fell in each of the "
        "last three steps."
    )


def effects_table(analysis: Analysis) -> Table:
    rows: list[list[Cell]] = []
    for effect in analysis.effects:
        found = effect.comparison
        names = effect.key, effect.choice, effect.against, effect.fairness
        wins = found.only(0), found.only(1)
        counts = len(found.both_solved), found.problems_both_solve, found.different_minima
        rows.append([*names, *wins, *counts, *(_with_interval(found, m) for m in _RATIOS)])
    counted = "gained", "lost", "both solve", "problems", "different minima"
    return Table(["key", "choice", "against", "the two sides", *counted, *_RATIOS.values()], rows)


def _verdict(analysis: Analysis, row: Row) -> str:
    if row["false_success"]:
        return "FALSE SUCCESS"
    if row["solved"]:
        return "solved, worse minimum" if analysis.has_worse_minimum(row) else "solved"
    return "undecided" if row.get("undecided") else str(row["status"])


def _objective(row: Row) -> Cell:
    return Precise(row["objective"]) if isinstance(row.get("objective"), float) else None


def runs_table(analysis: Analysis) -> Table:
    columns = _COUNTS | {"seconds": "seconds", "peak_mb": "peak MB"}
    rows = [
        [
            row["problem"],
            row["variant"],
            _verdict(analysis, row),
            _objective(row),
            *(row[key] for key in columns),
            observed_rate(row["history"]),
        ]
        for row in analysis.rows
    ]
    return Table(["problem", "variant", "verdict", "f", *columns.values(), "rate"], rows)


def by_problem_table(analysis: Analysis) -> Table:
    """A row a problem and a column a variant, as papers have it."""

    def cell(row: Row) -> str:
        if not row["solved"]:
            return _verdict(analysis, row)
        costs = f"{row['iterations']} / {row['gradients']} / {row['seconds']:.3g}"
        return f"{costs} *" if analysis.has_worse_minimum(row) else costs

    rows: list[list[Cell]] = []
    for problem in analysis.problems:
        runs = [analysis.cells.get((problem, variant)) for variant in analysis.variants]
        size = max((run["variables"] for run in runs if run and run["variables"]), default=None)
        best = _objective(analysis.best.get(problem, {}))
        rows.append([problem, size, best, *(cell(run) if run else None for run in runs)])
    return Table(["problem", "n", "best f", *analysis.variants], rows)


def failures_table(analysis: Analysis) -> Table:
    failed = [row for row in analysis.rows if not row["solved"]]
    failed.sort(key=lambda row: not row["false_success"])
    rows = [
        [
            row["problem"],
            row["variant"],
            _verdict(analysis, row),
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
    rows = [
        [
            *map(row.get, columns),
            *_choices(analysis, row["variant"]),
            bool(row.get("undecided")),
            analysis.has_worse_minimum(row),
        ]
        for row in analysis.rows
    ]
    choices = [f"choice.{key}" for key in analysis.keys]
    return Table([*columns, *choices, "undecided", "worse_minimum"], rows)
