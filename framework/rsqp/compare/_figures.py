"""The figures of a report (extra `plot`). Lines differ in dash and marker as well as in colour."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from rsqp.compare._analysis import COSTS, Analysis, cost, observed_rate

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^Dv<>x"
PER_PANEL = len(COLOURS)
HISTORIES = 6
LABEL_WIDTH = 64
STYLE: Any = {
    "text.parse_math": False,  # a $ in a name stays a $
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rsqp",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def draw(analysis: Analysis) -> dict[str, str]:
    """Each figure as SVG, by name."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # The warnings are of glyphs that our font lacks, though the browser has them.
        warnings.simplefilter("ignore")
        figures = {f"profile-{measure}": _profile(analysis, measure) for measure in COSTS}
        if histories := _histories(analysis):
            figures["convergence"] = histories
        for number, (family, rows) in enumerate(analysis.sweeps().items(), 1):
            figures[f"sweep-{number}"] = _sweep(analysis, *family, rows)
        return {name: _svg(figure) for name, figure in figures.items()}


def _svg(figure: Figure) -> str:
    buffer = io.StringIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return buffer.getvalue()


def _style(i: int) -> dict[str, Any]:
    return {
        "color": COLOURS[i],
        "linestyle": DASHES[i % 4],
        "marker": MARKERS[i],
        "markersize": 3.5,
        "linewidth": 1.3,
    }


def _legend(owner: Any, names: Sequence[str], **place: Any) -> None:
    handles = [Line2D([], [], **_style(i)) for i in range(len(names))]
    labels = [textwrap.fill(name, LABEL_WIDTH) for name in names]
    owner.legend(handles, labels, frameon=False, fontsize=8, handlelength=3, **place)


def _logarithmic(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _panels(variants: Sequence[str]) -> tuple[Figure, list[tuple[Any, Sequence[str]]]]:
    """A panel for each group of variants, best first, with its legend beside it."""
    groups = [variants[i : i + PER_PANEL] for i in range(0, len(variants), PER_PANEL)]
    height, longest = 0.4 + 2.6 * len(groups), min(LABEL_WIDTH, max(map(len, variants)))
    figure = Figure(figsize=(9.5, height))
    grid = figure.subplots(len(groups), squeeze=False, sharex=True, sharey=True)[:, 0]
    right = min(0.75, 0.91 - 0.0064 * longest)  # the rest is the legend's
    figure.subplots_adjust(0.07, 0.45 / height, right, 1 - 0.3 / height, hspace=0.2)
    for axes, group in zip(grid, groups, strict=True):
        _legend(axes, group, loc="center left", bbox_to_anchor=(1.02, 0.5))
        axes.tick_params(labelbottom=True)
        axes.grid(alpha=0.25)
    return figure, list(zip(grid, groups, strict=True))


def _profile(analysis: Analysis, measure: str) -> Figure:
    ratios = {name: np.sort(values) for name, values in analysis.ratios_to_best(measure).items()}
    finite = np.concatenate([values[np.isfinite(values)] for values in ratios.values()])
    factors = np.geomspace(1, 1.2 * max(2.0, finite.max(initial=1.0)), 240)
    shares = {
        name: own.searchsorted(factors, side="right") / own.size for name, own in ratios.items()
    }
    figure, panels = _panels(analysis.ranked)
    for axes, group in panels:
        if len(panels) > 1:
            every = np.array(list(shares.values()))
            axes.fill_between(
                factors, every.min(axis=0), every.max(axis=0), step="post", color="0.92"
            )
        for i, name in enumerate(group):
            axes.step(factors, shares[name], where="post", markevery=(5 * i, 40), **_style(i))
        axes.set_xscale("log", base=2)
        axes.set(ylim=(0, 1.03), xlim=(1, factors[-1]), ylabel="share of problems solved")
        _logarithmic(axes.xaxis)
    panels[0][0].set_title(f"Performance profile: {COSTS[measure]}", loc="left")
    panels[-1][0].set_xlabel("within this factor of the best")
    return figure


def _histories(analysis: Analysis) -> Figure | None:
    """On problems spread over the study, of variants spread from the best to the worst."""
    told = [row for row in analysis.rows if len(row["history"]) > 1]
    variants = _spread([v for v in analysis.ranked if any(row["variant"] == v for row in told)], 4)
    problems = _spread(list(dict.fromkeys(row["problem"] for row in told)), HISTORIES)
    if not problems:
        return None
    lines = math.ceil(len(problems) / 3)
    figure = Figure(figsize=(9.5, 2.5 * lines + 0.9), layout="constrained")
    for place, problem in enumerate(problems, 1):
        axes = figure.add_subplot(lines, 3, place, yscale="log", xlabel="iteration", ylabel="error")
        axes.set_title(textwrap.fill(problem, 36), loc="left", fontsize=9)
        for i, variant in enumerate(variants):
            history = analysis.cells.get((problem, variant), {}).get("history", [])
            points = [(k, max(error, 1e-16)) for k, error in history if isinstance(error, float)]
            if rate := observed_rate(history):
                axes.plot(
                    *zip(*points, strict=True),
                    label=f"rate {rate:.2g}",
                    markevery=1 + len(points) // 12,
                    **_style(i),
                )
        axes.legend(fontsize=7, loc="best", edgecolor="none")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        _logarithmic(axes.yaxis)
    _legend(figure, variants, loc="outside lower left")
    return figure


def _spread(items: Sequence[str], count: int) -> list[str]:
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]


def _sweep(
    analysis: Analysis, family: str, parameter: str, rows: Sequence[dict[str, Any]]
) -> Figure:
    figure, panels = _panels(analysis.ranked)
    positive = all(row["sweep"]["value"] > 0 for row in rows)
    for axes, group in panels:
        for i, name in enumerate(group):
            points = sorted(
                (row["sweep"]["value"], cost(row, "seconds"))
                for row in rows
                if row["variant"] == name
            )
            axes.plot([size for size, _ in points], [seconds for _, seconds in points], **_style(i))
        axes.set(xscale="log" if positive else "linear", yscale="log", ylabel="seconds")
        _logarithmic(axes.xaxis)
        _logarithmic(axes.yaxis)
    low, high = panels[0][0].get_ylim()
    panels[0][0].set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    panels[0][0].set_title(f"Cost against size: {family}", loc="left")
    panels[-1][0].set_xlabel(parameter)
    return figure
