"""The figures as files for a paper (extra `plot`). Each legend lies outside the axes."""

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
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rsqp.compare._analysis import Analysis, timeline
from rsqp.compare._comparison import COSTS, cost
from rsqp.compare._measure import Row
from rsqp.compare._selection import Styles

DASHES = {"solid": "-", "dash": "--", "dashdot": "-.", "dot": ":"}
MARKERS = "os^Dv<>x"
MAX_CURVES = 8
HISTORIES = 6
WIDTH, LINE = 6.5, 0.17  # inches: of a page's text, and of a legend's line
LABELS, PANEL = 3.0, 1.2  # inches, in the figure of the effects
STYLE: Any = {
    "text.parse_math": False,  # a $ in a name stays a $
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rsqp",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
UNDATED = {
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": {"CreationDate": None},
}


def draw(analysis: Analysis, styles: Styles) -> dict[str, bytes]:
    """Each figure as SVG and as PDF, by its file's name."""
    painter = _Painter(analysis, styles)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that our font lacks
        figures = {f"profile-{measure}": painter.profile(measure) for measure in analysis.costs}
        if analysis.effects:
            figures["effects"] = painter.effects()
        if problems := painter.told_problems():
            figures["convergence"] = painter.histories(problems)
            if any(row.get("times") for row in analysis.rows):
                figures["convergence-time"] = painter.histories(problems, by_time=True)
        for number, (family, rows) in enumerate(analysis.sweeps().items(), 1):
            figures[f"sweep-{number}"] = painter.sweep(*family, rows)
        return {
            f"{name}.{ending}": _saved(figure, ending)
            for name, figure in figures.items()
            for ending in UNDATED
        }


def _saved(figure: Figure, ending: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending, metadata=UNDATED[ending])
    return buffer.getvalue()


def _plain(axis: Any, base: float = 10, most: int = 6) -> None:
    """Ticks on a logarithmic axis, as plain numbers."""
    axis.set_major_locator(LogLocator(base, numticks=most))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_locator(NullLocator())


class _Painter:
    def __init__(self, analysis: Analysis, styles: Styles) -> None:
        self._analysis, self._styles, self._shown = analysis, styles, analysis.shown(MAX_CURVES)

    def _style(self, variant: str) -> dict[str, Any]:
        return {
            "color": self._styles.colour(variant),
            "linestyle": DASHES[self._styles.dash(variant)],
            "marker": MARKERS[self._styles.places[variant] % len(MARKERS)],
            "markersize": 3.5,
            "linewidth": 1.3,
        }

    def _figure(self, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
        """With the legend below its axes."""
        labels = [textwrap.fill(name, 80) for name in self._shown]
        across = max(1, min(4, 90 // (10 + max(map(len, labels)))))
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across)
        total = height + (below := 0.6 + LINE * lines)
        figure = Figure(figsize=(WIDTH, total))
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        figure.subplots_adjust(0.11, below / total, 0.98, 1 - 0.3 / total, wspace=0.35, hspace=0.55)
        handles = [Line2D([], [], **self._style(name)) for name in self._shown]
        figure.legend(
            handles,
            labels,
            loc="lower left",
            ncols=across,
            frameon=False,
            fontsize=8,
            handlelength=3,
        )
        return figure, axes

    def profile(self, measure: str) -> Figure:
        figure, (axes,) = self._figure(2.8)
        ratios = self._analysis.ratios_to_best(measure, self._shown)
        finite = np.array([ratio for own in ratios.values() for ratio in own if ratio < np.inf])
        factors = np.geomspace(1, 1.2 * finite.max(initial=2.0), 240)
        for i, (name, own) in enumerate(ratios.items()):
            shares = np.sort(own).searchsorted(factors, side="right") / own.size
            axes.step(factors, shares, where="post", markevery=(4 * i, 40), **self._style(name))
        axes.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.03))
        axes.set(xlabel=f"{COSTS[measure]}, over the best", ylabel="share of problems solved")
        axes.grid(alpha=0.25)
        _plain(axes.xaxis, 2, 10)
        return figure

    def effects(self) -> Figure:
        effects = self._analysis.effects
        labels = [f"{textwrap.fill(effect.label, 42)}\n({effect.count})" for effect in effects]
        height = 0.6 + len(effects) * (0.08 + 0.13 * max(label.count("\n") + 1 for label in labels))
        costs = self._analysis.costs
        width = LABELS + PANEL * len(costs)
        figure = Figure(figsize=(width, height))
        panels = figure.subplots(1, len(costs), sharey=True)
        figure.subplots_adjust(LABELS / width, 0.5 / height, 0.98, 1 - 0.1 / height, wspace=0.2)
        for axes, (measure, name) in zip(panels, costs.items(), strict=True):
            axes.axvline(1, color="0.55", linewidth=0.8)
            for place, effect in enumerate(effects):
                colour = self._styles.colour(effect.choice) if effect.is_variant else "0.25"
                if interval := effect.comparison.interval(measure):
                    axes.plot(interval, [place] * 2, color=colour, linewidth=1.3)
                axes.plot(
                    effect.comparison.ratio(measure) or np.nan,
                    place,
                    "o",
                    color=colour,
                    markersize=4,
                )
            axes.set(xscale="log", xlabel=name)
            low, high = axes.get_xlim()
            _plain(axes.xaxis, 2, 4)
            if high < 4 * low:
                axes.xaxis.set_major_locator(MaxNLocator(3))
            axes.tick_params(labelsize=7)
        panels[0].set_yticks(range(len(effects)), labels)
        panels[0].set_ylim(len(effects) - 0.5, -0.5)
        return figure

    def told_problems(self) -> list[str]:
        """Some that have histories, spread over the study."""
        rows = (row for name in self._shown for row in self._analysis.of(name))
        told = {row["problem"] for row in rows if len(row["history"]) > 1}
        names = [name for name in self._analysis.problems if name in told]
        return [names[round(k)] for k in np.linspace(0, len(names) - 1, min(HISTORIES, len(names)))]

    def histories(self, problems: Sequence[str], by_time: bool = False) -> Figure:
        rows = math.ceil(len(problems) / 3)
        figure, panels = self._figure(1.9 * rows, rows, min(3, len(problems)))
        for axes in panels[len(problems) :]:
            axes.remove()
        for axes, problem in zip(panels, problems, strict=False):
            for name in self._shown:
                row = self._analysis.cells.get((problem, name), {"history": []})
                points = [
                    (seconds if by_time else number, max(error, 1e-16))
                    for number, seconds, error in timeline(row)
                    if seconds is not None or not by_time
                ]
                if points:
                    axes.plot(
                        *zip(*points, strict=True),
                        markevery=1 + len(points) // 12,
                        **self._style(name),
                    )
            axes.set(yscale="log", xlabel="seconds" if by_time else "iteration", xlim=(0, None))
            axes.set_title(problem[-30:], loc="left", fontsize=8)
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=not by_time))
            axes.tick_params(labelsize=7)
            _plain(axes.yaxis, most=5)
        for axes in panels[: len(problems) : 3]:
            axes.set_ylabel("error")
        return figure

    def sweep(self, family: str, parameter: str, rows: Sequence[Row]) -> Figure:
        figure, (axes,) = self._figure(2.8)
        for name in self._shown:
            own = (row for row in rows if row["variant"] == name)
            points = sorted((row["sweep"]["value"], cost(row, "seconds")) for row in own)
            axes.plot(
                [size for size, _ in points], [time for _, time in points], **self._style(name)
            )
        sizes = sorted({row["sweep"]["value"] for row in rows})
        times = [cost(row, "seconds") for row in rows]
        axes.set(
            xscale="log" if sizes[0] > 0 else "linear",
            xlabel=parameter,
            yscale="log",
            ylabel="seconds",
        )
        axes.set_ylim(
            10 ** math.floor(math.log10(min(times))), 10 ** math.ceil(math.log10(max(times)) + 1e-9)
        )
        axes.set_title(family, loc="left")
        _plain(axes.yaxis)
        axes.set_xticks(ticks := sizes[:: 1 + len(sizes) // 10], [f"{size:g}" for size in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        return figure
