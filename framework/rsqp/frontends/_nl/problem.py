"""An .nl file as a problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import keep_freed_memory
from rsqp._base.errors import InputError
from rsqp._base.files import decoded, read_bytes, read_labels
from rsqp._model.problem import Problem
from rsqp.frontends._expressions.callbacks import Callbacks
from rsqp.frontends._expressions.external import Linker
from rsqp.frontends._nl.binary import read_binary
from rsqp.frontends._nl.header import Header, read_header
from rsqp.frontends._nl.libraries import link_by_amplfunc
from rsqp.frontends._nl.segments import Segments
from rsqp.frontends._nl.text import read_text
from rsqp.frontends._nl.trees import Trees

_SCALES = ("variable_scale", "constraint_scale", "objective_scale")  # by a suffix's kind
_SOS = (b"sosno", b"sos")  # the suffixes that put a variable into a special ordered set


def read_nl(path: Path) -> tuple[Problem, Header]:
    """Rows and variables take their names from any .row and .col files beside it."""
    data, stem = read_bytes(path), path.with_suffix("") if path.suffix.lower() == ".gz" else path
    if data[:1] not in (b"b", b"z") and (data[:1] != b"g" or b"\0" in data[:2] or b"\r" in data):
        data = decoded(data, path, "latin-1").encode()
    files = stem.with_suffix(".row"), stem.with_suffix(".col")
    rows, columns = (read_labels(file) if file.is_file() else [] for file in files)
    return parse_nl(data, str(path), rows, columns, link_by_amplfunc)


def parse_nl(
    data: bytes, where: str, rows: Sequence[str], columns: Sequence[str], link: Linker, **given: Any
) -> tuple[Problem, Header]:
    """`link` finds the external functions. Rows stay rows, so that each has a dual to report."""
    if len(data) > 100_000:
        keep_freed_memory()
    try:
        header = read_header(data)
        with np.errstate(all="ignore"):
            if header.kind == "g":
                segments = Segments(read_text(data[header.length :], header.lines + 1), header)
            else:
                segments = Segments(read_binary(data, header), header)
            fields = _limits(segments) | _names(header, rows, columns)
            fields |= _start(segments) | _suffixes(segments, fields.get("variable_names"))
            graph = Trees(segments).graph(link)
            products = segments.products(fields["lower"], fields["upper"])
        if products:
            graph = products.added_to(graph)
            fields |= products.fields(fields)
            header = attrs.evolve(header, products=products)
        del segments  # before the tape takes its share of the memory
        start = np.clip(fields["x0"], fields["lower"], fields["upper"])
        return Problem(**Callbacks(graph).fields(start) | fields | given), header
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _limits(segments: Segments) -> dict[str, Any]:
    header = segments.header
    lower, upper = segments.limits("b", header.variables)
    low, high = segments.limits("r", header.constraints)
    rows = {"constraint_lower": low, "constraint_upper": high} if header.constraints else {}
    return {"lower": lower, "upper": upper} | rows


def _names(header: Header, rows: Sequence[str], columns: Sequence[str]) -> dict[str, Any]:
    size, count, fields = header.variables, header.constraints, {}
    if len(columns) >= size:
        fields["variable_names"] = columns[:size]
    if count:
        fields["constraint_names"] = rows[:count] if len(rows) >= count else _Numbered(range(count))
    return fields


class _Numbered(Sequence[str]):
    """The names g[i], made only if a message needs one."""

    def __init__(self, rows: range) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        found = self._rows[index]
        return [f"g[{row}]" for row in found] if isinstance(index, slice) else f"g[{found}]"

    def __eq__(self, other: object) -> bool:
        return self[:] == (other[:] if isinstance(other, _Numbered) else other)  # type: ignore[no-any-return]


def _start(segments: Segments) -> dict[str, Any]:
    header, start = segments.header, np.zeros(segments.header.variables)
    columns, values = segments.pairs(segments.heads("x"), header.variables, "the variable")
    start[columns] = values
    segments.pairs(segments.heads("d"), header.constraints, "the constraint")  # of no use to us
    senses = segments.lines.integer(segments.heads("O"), 1, 2, "the objective's sense")
    return {"x0": start, "maximize": bool(senses.any())}


def _suffixes(segments: Segments, names: Sequence[str] | None) -> dict[str, Any]:
    lines, header, heads, fields = segments.lines, segments.header, segments.heads("S"), {}
    kinds = lines.integer(heads, 0, 128, "the kind of this suffix") % 4
    words = lines.integer(heads, 2, len(lines.words), "the name of this suffix")
    for head, kind, word in zip(heads[:, None], kinds, words, strict=True):
        count = (header.variables, header.constraints, 1, 1)[kind]
        places, values = segments.pairs(head, count, "the index in this suffix")
        if lines.words[word] in _SOS and kind == 0 and values.any():
            first = places[values != 0][0]
            raise InputError(
                f"the model has SOS constraints, as on {names[first] if names else f'x[{first}]'}, "
                "and rsqp solves continuous problems. A piecewise-linear term may have made them."
            )
        if lines.words[word] == b"scaling_factor" and kind < len(_SCALES):
            scales = fields[_SCALES[kind]] = np.full(count, np.nan)
            given = np.isfinite(values) & (values != 0)  # zero is AMPL's word for none
            scales[places[given]] = 1 / np.abs(values[given])
    return fields
