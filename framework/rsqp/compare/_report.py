"""Writes a study's files: the page, the figures, the summary and the CSV."""

import html
import importlib.util
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import Template

from rsqp._base.errors import missing_extra
from rsqp._base.files import write_atomically
from rsqp.compare import _tables as tables
from rsqp.compare._analysis import Analysis
from rsqp.compare._formats import Table, as_csv, as_html, as_latex, as_markdown
from rsqp.compare._measure import Row

WITHOUT_FIGURES = f"The report has no figures, because {missing_extra('plot')}"


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def write_report(rows: Sequence[Row], folder: Path) -> None:
    analysis = Analysis(rows)
    summary, figures = tables.summary_table(analysis), {}
    if can_draw():
        from rsqp.compare._figures import draw

        figures = draw(analysis)
        (folder / "figures").mkdir(exist_ok=True)
        for outdated in (folder / "figures").glob("sweep-[0-9]*.svg"):
            outdated.unlink()
    files = {
        "results.csv": as_csv(tables.flat_table(analysis)),
        "summary.md": as_markdown(summary),
        "summary.tex": as_latex(summary),
        "report.html": _page(analysis, summary, figures),
        **{f"figures/{name}.svg": svg for name, svg in figures.items()},
    }
    for name, text in files.items():
        write_atomically(folder / name, text.encode(errors="replace"))


def _images(figures: Mapping[str, str], prefix: str, absent: str) -> str:
    images = [
        f'<img alt="{name}" src="data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}">'
        for name, svg in figures.items()
        if name.startswith(prefix)
    ]
    return "\n".join(images) or f"<p>{html.escape(absent if figures else WITHOUT_FIGURES)}</p>"


def _table(table: Table, name: str, absent: str = "") -> str:
    return as_html(table, name) if table.rows else f"<p>{absent}</p>"


def _page(analysis: Analysis, summary: Table, figures: Mapping[str, str]) -> str:
    rows = analysis.rows
    false = sum(row["false_success"] for row in rows)
    setups = dict.fromkeys(
        "; ".join(
            ", ".join(f"{key} {value}" for key, value in row[part].items())
            for part in ("machine", "versions", "conditions")
        )
        for row in rows
    )
    return Template(Path(__file__).with_name("report.html").read_text("utf-8")).substitute(
        title=html.escape(rows[-1]["study"]),
        counts=f"{len(rows)} runs of {len(analysis.variants)} variants "
        f"on {len(analysis.problems)} problems",
        false=f'<strong class="alarm">False successes: {false}.</strong>'
        if false
        else "No false success.",
        caption=html.escape(tables.summary_caption(analysis)),
        summary=_table(summary, "summary"),
        effects=_table(tables.effects_table(analysis), "effects", "This study has no grid."),
        profiles=_images(figures, "profile", ""),
        convergence=_images(figures, "convergence", "No run took enough steps."),
        sweeps=_images(figures, "sweep", "This study sweeps no size."),
        problems=_table(tables.problems_table(analysis), "problems"),
        failures=_table(tables.failures_table(analysis), "failures", "Every run was solved."),
        setups="".join(f"<li>{html.escape(setup)}</li>" for setup in setups),
    )
