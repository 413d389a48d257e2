"""A table as terminal text, Markdown, LaTeX, HTML or CSV. In each, a name stays text."""

import csv
import html
import io
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs

Cell: TypeAlias = str | int | float | None
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


class Precise(float):
    """A number to show with eight digits, where three would hide the differences."""


class Uncertain(float):
    """A number to show with its interval."""

    interval: tuple[float, float]

    @classmethod
    def of(cls, value: float, interval: tuple[float, float]) -> "Uncertain":
        number = cls(value)
        number.interval = interval
        return number


@attrs.frozen
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def is_numeric(self, column: int) -> bool:
        return any(isinstance(row[column], int | float) for row in self.rows)

    def words(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row] for row in (self.header, *self.rows)]


def _shown(cell: Cell) -> str:
    if isinstance(cell, Uncertain):
        return "{} ({} to {})".format(*(_shown(float(value)) for value in (cell, *cell.interval)))
    if isinstance(cell, Precise):
        return f"{cell:.8g}"
    if isinstance(cell, float):
        return f"{cell:.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}"
    return "-" if cell is None else re.sub(r"[\x00-\x1f\x7f]+", " ", str(cell))


def as_text(table: Table) -> str:
    words = table.words()
    widths = [max(map(len, column)) for column in zip(*words, strict=True)]
    aligns = [str.rjust if table.is_numeric(i) else str.ljust for i in range(len(widths))]
    lines = [
        "  ".join(a(w, n) for a, w, n in zip(aligns, row, widths, strict=True)) for row in words
    ]
    return "\n".join(line.rstrip() for line in lines)


def as_markdown(table: Table) -> str:
    header, *rows = (
        [re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(word, quote=False)) for word in row]
        for row in table.words()
    )
    rule = ["---:" if table.is_numeric(i) else "---" for i in range(len(header))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def as_latex(table: Table) -> str:
    header, *rows = (
        " & ".join("".join(_LATEX.get(character, character) for character in word) for word in row)
        + r" \\"
        for row in table.words()
    )
    columns = "".join("r" if table.is_numeric(i) else "l" for i in range(len(table.header)))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])


def as_html(table: Table, name: str, marks: Mapping[str, str]) -> str:
    """`marks` holds the markup that goes in front of each variant's name."""
    header, *words = table.words()
    kinds = [' class="number"' if table.is_numeric(i) else "" for i in range(len(header))]
    heads = "".join(
        f'<th scope="col"{kind}><button type="button">{html.escape(word)}</button></th>'
        for kind, word in zip(kinds, header, strict=True)
    )
    lines = [f'<div class="scroll"><table id="{name}"><thead><tr>{heads}</tr></thead><tbody>']
    for row, shown in zip(table.rows, words, strict=True):
        values = [f' data-value="{cell}"' if isinstance(cell, int | float) else "" for cell in row]
        fronts = [
            marks[str(cell)] if head == "variant" and cell in marks else ""
            for head, cell in zip(header, row, strict=True)
        ]
        cells = (
            f"<td{kind}{value}>{front}{html.escape(word)}</td>"
            for kind, value, front, word in zip(kinds, values, fronts, shown, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody></table></div>"])


def as_csv(table: Table) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [
            "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell
            for cell in row
        ]
        for row in (table.header, *table.rows)
    )
    return buffer.getvalue()
