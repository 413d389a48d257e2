"""Writes a study's files: the page, the figures, the summary and the CSV."""

import importlib.util
from pathlib import Path

from rsqp._base.errors import missing_extra
from rsqp._base.files import write_atomically
from rsqp.compare import _tables as tables
from rsqp.compare._analysis import Analysis
from rsqp.compare._formats import as_csv, as_latex, as_markdown
from rsqp.compare._page import page
from rsqp.compare._selection import Styles

WITHOUT_FIGURES = f"The report has no figures, because {missing_extra('plot')}"
_FIGURES = ("effects", "convergence", "convergence-time", "profile-*", "sweep-[0-9]*")


def can_draw() -> bool:
    return all(map(importlib.util.find_spec, ("matplotlib", "plotly")))


def write_report(analysis: Analysis, styles: Styles, folder: Path) -> None:
    summary, effects = tables.summary_table(analysis), tables.effects_table(analysis)
    by_problem = tables.by_problem_table(analysis)
    texts = {
        "results.csv": as_csv(tables.flat_table(analysis)),
        "summary.md": as_markdown(summary),
        "summary.tex": as_latex(summary),
        "effects.md": as_markdown(effects),
        "effects.tex": as_latex(effects),
        "problems.md": f"{as_markdown(by_problem)}\n{tables.BY_PROBLEM}\n",
        "problems.tex": f"% {tables.BY_PROBLEM}\n{as_latex(by_problem)}",
        "report.html": page(analysis, styles, _plotly(), WITHOUT_FIGURES),
    }
    for name, text in texts.items():
        write_atomically(folder / name, text.encode(errors="replace"))
    if importlib.util.find_spec("matplotlib"):
        from rsqp.compare._figures import draw

        figures = draw(analysis, styles)
        (folder / "figures").mkdir(exist_ok=True)
        for pattern in (f"{name}.{ending}" for name in _FIGURES for ending in ("svg", "pdf")):
            for outdated in (folder / "figures").glob(pattern):
                outdated.unlink()
        for name, data in figures.items():
            write_atomically(folder / "figures" / name, data)


def _plotly() -> str | None:
    """Its script, read in place, since the page needs none of its Python."""
    if (package := importlib.util.find_spec("plotly")) is None or package.origin is None:
        return None
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
