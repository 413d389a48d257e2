"""report.html: one file, whose script draws the figures from the data in it."""

import json
from collections import defaultdict
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from rsqp.compare import _tables as tables
from rsqp.compare._analysis import COSTS, Analysis, Effect, cost
from rsqp.compare._formats import Table, as_html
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
        problems=shown(tables.problems_table(analysis), "problems"),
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
    rows, best = analysis.rows, analysis.ranked[0]
    false, faults = sum(row["false_success"] for row in rows), len(analysis.faults)
    solved = {name: sum(row["solved"] for row in analysis.of(name)) for name in analysis.variants}
    counts = f"{len(rows)} runs of {len(solved)} variants on {len(analysis.problems)} problems."
    counts += (
        f' <strong class="alarm">False successes: {false}.</strong>'
        if false
        else " No false success."
    )
    counts += f' <strong class="alarm">Errors and crashes: {faults}.</strong>' * bool(faults)
    leaders = sum(count == solved[best] for count in solved.values())
    leader = f"{leaders} variants share" if leaders > 1 else f"<q>{escape(best)}</q> has"
    baseline = (
        f"The baseline, <q>{escape(analysis.baseline)}</q>, solves {solved[analysis.baseline]}."
    )
    clear = [
        e
        for e in analysis.effects
        if (ends := e.comparison.interval("gradients")) and not ends[0] <= 1 <= ends[1]
    ]
    clear.sort(key=lambda e: -max(ratio := e.comparison.ratio("gradients") or 1.0, 1 / ratio))
    found = [counts, f"{leader} the lead, with {solved[best]} solved. {baseline}"]
    found += map(escape, analysis.unused)
    found += map(_finding, clear[:MAX_FINDINGS])
    return found + ["No choice clearly changes the number of gradient calls."] * bool(
        analysis.effects and not clear
    )


def _finding(effect: Effect) -> str:
    found, key = effect.comparison, "" if effect.is_variant else f"As {escape(effect.key)}, "
    low, high = found.interval("gradients") or (0, 0)
    return (
        f"{key}<q>{escape(effect.choice)}</q> takes {found.ratio('gradients'):.2f} times the "
        f"gradient calls of <q>{escape(effect.against)}</q> ({low:.2f} to {high:.2f}, over "
        f"{len(found.logarithms('gradients'))} problems)."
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
        "measures": COSTS,
        "problems": analysis.problems,
        "variants": [
            {"name": name, "colour": styles.colour(name), "dash": styles.dash(name)}
            | {"shown": name in shown, "runs": [_run(analysis, p, name) for p in analysis.problems]}
            for name in analysis.ranked
        ],
        "effects": [
            {
                "label": e.label,
                "count": e.count,
                "colour": styles.colour(e.choice) if e.is_variant else None,
                "ratios": {m: [e.comparison.ratio(m), e.comparison.interval(m)] for m in COSTS},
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
    history = [(k, float(f"{e:.3g}")) for k, e in row["history"] if isinstance(e, float)]
    return {"history": history, **{m: cost(row, m) for m in COSTS if row["solved"]}}
