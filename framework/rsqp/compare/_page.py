"""report.html: one file, whose script draws the figures from the data in it."""

import json
import math
from collections import defaultdict
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from rsqp._engine.verdicts import listed
from rsqp.compare import _tables as tables
from rsqp.compare._analysis import Analysis, Effect, timeline
from rsqp.compare._comparison import cost
from rsqp.compare._formats import Table, as_html
from rsqp.compare._measure import NOT_APPLICABLE
from rsqp.compare._selection import Styles

FOLDER = Path(__file__).with_name("page")
MAX_FINDINGS = 4
_BORDERS = {"solid": "solid", "dash": "dashed", "dashdot": "dashed", "dot": "dotted"}


def page(analysis: Analysis, styles: Styles, plotly: str | None, without_figures: str) -> str:
    marks = {
        name: f'<span class="mark" style="border-top: 3px {_BORDERS[styles.dash(name)]} '
        f'{styles.colour(name)}"></span>'
        for name in analysis.variants
    }

    def shown(table: Table, name: str, absent: str = "") -> str:
        return as_html(table, name, marks) if table.rows else f"<p>{absent}</p>"

    rows, template, style, script = (
        analysis.rows,
        *((FOLDER / f"report.{ending}").read_text("utf-8") for ending in ("html", "css", "js")),
    )
    return Template(template).substitute(
        title=escape(rows[-1]["study"]),
        findings="".join(f"<li>{finding}</li>" for finding in _findings(analysis)),
        no_figures="" if plotly else f'<p class="alarm">{escape(without_figures)}</p>',
        drawn="" if plotly else "hidden",
        effects=shown(
            tables.effects_table(analysis), "effects", "No choice has an effect to show."
        ),
        caption=escape(tables.summary_caption(analysis)),
        summary=shown(tables.summary_table(analysis, with_keys=True), "summary"),
        picker="".join(
            f'<label><input type="checkbox" value="{place}">{marks[name]}{escape(name)}</label>'
            for place, name in enumerate(analysis.ranked)
        ),
        problems=shown(tables.runs_table(analysis), "problems"),
        failures=shown(tables.failures_table(analysis), "failures", "Every run was solved."),
        tracebacks="".join(
            _folded(escape(f"{row['variant']} on {row['problem']}"), row["traceback"])
            for row in rows
            if row.get("traceback")
        ),
        configs="".join(_configs(analysis, name, marks[name]) for name in analysis.variants),
        setups="".join(f"<li>{escape(setup)}</li>" for setup in _setups(analysis)),
        # In a script, a < could end it.
        data=json.dumps(_data(analysis, styles), separators=(",", ":")).replace("<", "\\u003c"),
        style=style,
        plotly=plotly or "",
        script=script,
    )


def _findings(analysis: Analysis) -> list[str]:
    found = [_counts(analysis), _standings(analysis), *map(escape, analysis.warnings)]
    worse = [row["problem"] for row in analysis.rows if analysis.has_worse_minimum(row)]
    if worse:
        problems = escape(listed(list(dict.fromkeys(worse))))
        found.append(f"Runs reach different minima on {problems}, so costs there say less.")
    clear = [effect for effect in analysis.effects if _is_clear(effect)]
    clear.sort(key=lambda effect: -abs(math.log(effect.comparison.ratio("gradients") or 1.0)))
    found += map(_finding, clear[:MAX_FINDINGS])
    if analysis.effects and not clear:
        found.append("No choice clearly changes the number of gradient calls.")
    return found


def _counts(analysis: Analysis) -> str:
    rows, variants, problems = analysis.rows, len(analysis.variants), len(analysis.problems)
    sentences = [f"{len(rows)} runs of {variants} variants on {problems} problems."]
    if false := sum(row["false_success"] for row in rows):
        sentences.append(f'<strong class="alarm">False successes: {false}.</strong>')
    else:
        sentences.append("No false success.")
    if faults := len(analysis.faults):
        sentences.append(f'<strong class="alarm">Errors and crashes: {faults}.</strong>')
    if undecided := sum(bool(row.get("undecided")) for row in rows):
        sentences.append(f"Left undecided by the judge: {undecided}.")
    if refused := sum(row["status"] == NOT_APPLICABLE for row in rows):
        sentences.append(f"Not applicable: {refused}.")
    return " ".join(sentences)


def _standings(analysis: Analysis) -> str:
    best, baseline = analysis.ranked[0], analysis.baseline
    solved = {name: sum(row["solved"] for row in analysis.of(name)) for name in analysis.variants}
    leaders = sum(count == solved[best] for count in solved.values())
    leader = f"{leaders} variants share" if leaders > 1 else f"<q>{escape(best)}</q> has"
    return (
        f"{leader} the lead, with {solved[best]} solved. "
        f"The baseline, <q>{escape(baseline)}</q>, solves {solved[baseline]}."
    )


def _is_clear(effect: Effect) -> bool:
    interval = effect.comparison.interval("gradients")
    return interval is not None and not interval[0] <= 1 <= interval[1]


def _finding(effect: Effect) -> str:
    found, key = effect.comparison, "" if effect.is_variant else f"As {escape(effect.key)}, "
    low, high = found.interval("gradients") or (0, 0)
    caveat = f" But the runs {effect.fairness}." if effect.differences else ""
    return (
        f"{key}<q>{escape(effect.choice)}</q> takes {found.ratio('gradients'):.2f} times the "
        f"gradient calls of <q>{escape(effect.against)}</q> ({low:.2f} to {high:.2f}, over "
        f"{found.problems_both_solve} problems).{caveat}"
    )


def _folded(markup: str, text: str) -> str:
    return f"<details><summary>{markup}</summary><pre>{escape(text)}</pre></details>"


def _configs(analysis: Analysis, variant: str, mark: str) -> str:
    """A preset may choose other strategies for other problems, so a variant can have several."""
    rows, problems = analysis.of(variant), defaultdict(list)
    for row in [row for row in rows if row["iterations"] is not None] or rows[:1]:
        lines = (f"{key} = {json.dumps(value)}" for key, value in row["config"].items())
        problems["\n".join(lines)].append(row["problem"])
    texts = (
        f"# on {', '.join(names[:8])}{f' and {len(names) - 8} more' * (len(names) > 8)}\n{text}"
        for text, names in problems.items()
    )
    return _folded(mark + escape(variant), "\n\n".join(texts))


def _setups(analysis: Analysis) -> dict[str, None]:
    parts = "machine", "versions", "conditions"
    return dict.fromkeys(
        "; ".join(", ".join(f"{key} {value}" for key, value in row[part].items()) for part in parts)
        for row in analysis.rows
    )


def _data(analysis: Analysis, styles: Styles) -> dict[str, Any]:
    shown = analysis.shown()
    return {
        "measures": analysis.costs,
        "problems": analysis.problems,
        "variants": [
            {"name": name, "colour": styles.colour(name), "dash": styles.dash(name)}
            | {"counts": [m for m in analysis.costs if analysis.counts(name, m)]}
            | {"shown": name in shown, "runs": [_run(analysis, p, name) for p in analysis.problems]}
            for name in analysis.ranked
        ],
        "effects": [
            {
                "label": e.label,
                "count": e.count,
                "colour": styles.colour(e.choice) if e.is_variant else None,
                "ratios": {
                    m: [e.comparison.ratio(m), e.comparison.interval(m)] for m in analysis.costs
                },
            }
            for e in analysis.effects
        ],
        "sweeps": [
            {"label": f"{family}, by {parameter}", "parameter": parameter}
            | {"values": {analysis.problems.index(r["problem"]): r["sweep"]["value"] for r in rows}}
            for (family, parameter), rows in analysis.sweeps().items()
        ],
    }


def _run(analysis: Analysis, problem: str, variant: str) -> dict[str, Any]:
    row = analysis.cells.get((problem, variant), {"solved": False, "history": []})
    run: dict[str, Any] = {"history": [], "times": []}
    for number, seconds, error in timeline(row):
        run["history"].append((number, float(f"{error:.3g}")))
        run["times"].append(seconds)
    if row["solved"]:
        run |= {m: cost(row, m) for m in analysis.costs if row.get(m) is not None}
    return run
