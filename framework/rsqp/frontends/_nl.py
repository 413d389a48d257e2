"""Reads AMPL's .nl format into CasADi expressions.

CasADi's own reader refuses comments, suffixes, if-then-else and three hyperbolic functions,
adds several objectives together, and hides a maximisation. Pyomo writes all of those.
"""

import functools
import itertools
import math
import operator
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp._base.files import decoded, read_bytes, read_labels
from rsqp._model.problem import Problem
from rsqp.frontends._compiled import callbacks, casadi
from rsqp.frontends._nl_binary import BinaryBody
from rsqp.frontends._nl_graph import Graph
from rsqp.frontends._nl_header import LINES, Header, read_header

_SCALES = ("variable_scale", "constraint_scale", "objective_scale")  # by a suffix's kind
_SOS = ("sosno", "sos")  # the suffixes that put a variable into a special ordered set
_MALFORMED = (ValueError, IndexError, KeyError, StopIteration)


def read_nl(path: Path) -> tuple[Problem, Header]:
    """Rows and variables take their names from any .row and .col files beside it."""
    data, stem = read_bytes(path), path.with_suffix("") if path.suffix.lower() == ".gz" else path
    text = _as_text(data, path) if data[:1] in (b"b", b"z") else decoded(data, path, "latin-1")
    files = stem.with_suffix(".row"), stem.with_suffix(".col")
    return parse_nl(text, str(path), *(read_labels(f) if f.is_file() else [] for f in files))


def _as_text(data: bytes, path: Path) -> str:
    *first, rest = data.split(b"\n", LINES)
    lines = [line.decode("latin-1") for line in first]
    try:
        header = read_header(lines)
        body = BinaryBody(
            rest, header.kind, header.arithmetic, header.variables, header.constraints
        )
        return "\n".join([*lines, *body.lines()])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _MALFORMED:
        raise InputError(f"{path}: a damaged or incomplete binary .nl file") from None


def parse_nl(
    text: str, where: str, rows: Sequence[str], columns: Sequence[str], **fields: Any
) -> tuple[Problem, Header]:
    reader = _Reader(text, columns)
    try:
        header = reader.read()
        return reader.problem(rows, fields), header
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except _MALFORMED:
        raise InputError(
            f"{where}: line {reader.line_number} is missing, or is not .nl format"
        ) from None


class _Reader:
    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._all = list(map(str.strip, re.sub("#.*", "", text).splitlines()))
        self._unread = iter(self._all)
        self._lines = filter(None, self._unread)
        self._names = names  # of the variables
        self._linear_rows: list[int] = []  # the objective is the last row
        self._linear: list[str] = []  # a column and a coefficient each
        self._limits: dict[str, Any] = {}
        self._fields: dict[str, Any] = {}

    @property
    def line_number(self) -> int:
        return len(self._all) - operator.length_hint(self._unread)

    def _take(self, count: int) -> list[str]:
        if len(lines := list(itertools.islice(self._lines, count))) < count:
            raise StopIteration
        return lines

    def read(self) -> Header:
        header = read_header(self._take(LINES))
        size, count = header.variables, header.constraints
        if len(self._names) >= size:
            self._fields["variable_names"] = self._names[:size]
        if size + count > len(self._all):  # each has a line for its limits
            raise InputError("the file ends before the model is complete")
        self._start, self._graph = np.zeros(size), Graph(size)
        self._roots = [self._graph.leaf("n0")] * (count + 1)
        self._limits = {} if count else {"r": ([], [])}
        for line in self._lines:
            self._segment(line[0], line[1:].split())
        if len(self._limits) < 2 or len(self._linear) != header.entries:
            raise InputError("the file ends before the model is complete")
        return header

    def _segment(self, letter: str, words: list[str]) -> None:
        last = len(self._roots) - 1
        if letter in "CO":
            self._roots[int(words[0]) if letter == "C" else last] = self._graph.read(self._lines)
            if letter == "O":
                self._fields["maximize"] = words[1] == "1"
        elif letter in "JG":
            self._linear += self._take(int(words[1]))
            self._linear_rows += [int(words[0]) if letter == "J" else last] * int(words[1])
        elif letter == "V":
            terms = [(int(j), float(a)) for j, a in map(str.split, self._take(int(words[1])))]
            self._graph.define(int(words[0]), self._graph.read(self._lines), terms)
        elif letter == "x":
            columns, values = _pairs(self._take(int(words[0])))
            self._start[columns] = values
        elif letter in "rb":
            ranges = map(_range, self._take(last if letter == "r" else self._start.size))
            self._limits[letter] = np.array(list(ranges)).reshape(-1, 2).T
        elif letter == "S":
            self._suffix(int(words[0]) % 4, words[2], self._take(int(words[1])))
        else:  # column counts and initial duals are of no use to us
            self._take(int({"k": words[0], "d": words[0]}[letter]))

    def _suffix(self, kind: int, name: str, lines: list[str]) -> None:
        if name in _SOS and kind == 0 and (members := _pairs(lines))[1].any():
            first, names = members[0][members[1] != 0][0], self._fields.get("variable_names")
            raise InputError(
                f"the model has SOS constraints, as on {names[first] if names else f'x[{first}]'}, "
                "and rsqp solves continuous problems. A piecewise-linear term may have made them."
            )
        if name == "scaling_factor" and kind < len(_SCALES):
            scales = np.full((self._start.size, len(self._roots) - 1, 1)[kind], np.nan)
            places, factors = _pairs(lines)
            given = np.isfinite(factors) & (factors != 0)  # zero is AMPL's word for none
            scales[places[given]] = 1 / np.abs(factors[given])
            self._fields[_SCALES[kind]] = scales

    def problem(self, names: Sequence[str], fields: dict[str, Any]) -> Problem:
        """Rows stay rows, so that each has a dual to report."""
        count, (columns, values) = len(self._roots) - 1, _pairs(self._linear)
        shape = count + 1, self._start.size
        linear = sparse.csc_matrix((values, (self._linear_rows, columns)), shape)
        linear.eliminate_zeros()
        pattern = casadi.Sparsity(*shape, linear.indptr.tolist(), linear.indices.tolist())
        slopes, (x, bodies) = (
            casadi.DM(pattern, linear.data.tolist()),
            self._graph.build(self._roots),
        )
        own = callbacks(
            x,
            bodies[count],
            bodies[:count, 0],
            np.clip(self._start, *self._limits["b"]),
            (slopes[count, :], slopes[:count, :]),
            functools.partial(self._graph.terms, self._roots) if self._graph.is_crowded else None,
        )
        own["lower"], own["upper"] = self._limits["b"]
        if count:
            own["constraint_lower"], own["constraint_upper"] = self._limits["r"]
            is_named = len(names) >= count
            own["constraint_names"] = (
                names[:count] if is_named else [f"g[{i}]" for i in range(count)]
            )
        return Problem(x0=self._start, **own | self._fields | fields)


def _pairs(lines: list[str]) -> tuple[Array, Array]:
    """Lines of an index and a number each."""
    indices, values = np.array(" ".join(lines).split(), dtype=float).reshape(len(lines), 2).T
    if (indices < 0).any():
        raise IndexError
    return indices.astype(int), values


def _range(line: str) -> tuple[float, float]:
    kind, *ends = line.split()
    if kind not in ("0", "1", "2", "3", "4"):
        raise ValueError(kind)
    lower = float(ends[0]) if kind in "024" else -math.inf
    return lower, float(ends[-1]) if kind in "014" else math.inf
