"""Reads AMPL's text .nl format into CasADi expressions.

CasADi's own reader refuses comments, suffixes, if-then-else and three hyperbolic functions,
adds several objectives together, and hides a maximisation. Pyomo writes all of those.
"""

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
from rsqp._base.files import decoded, read_bytes, read_text
from rsqp._model.problem import Problem
from rsqp.frontends._compiled import callbacks, casadi
from rsqp.frontends._nl_graph import Graph

_SCALES = ("variable_scale", "constraint_scale", "objective_scale")  # by a suffix's kind


def read_nl(path: Path, **fields: Any) -> Problem:
    """Rows take their names from a .row file beside it, if there is one."""
    data = read_bytes(path)
    if data.startswith(b"b"):
        raise InputError(f"{path}: a binary .nl file. Write it as text (in AMPL: write gNAME).")
    names = (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix(".row")
    return parse_nl(
        decoded(data, path),
        str(path),
        read_text(names).splitlines() if names.is_file() else [],
        **fields,
    )


def parse_nl(text: str, where: str, names: Sequence[str], **fields: Any) -> Problem:
    reader = _Reader(text)
    try:
        reader.read()
        return reader.problem(names, fields)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (ValueError, IndexError, KeyError, StopIteration):
        raise InputError(
            f"{where}: line {reader.line_number} is missing, or is not .nl format"
        ) from None


class _Reader:
    def __init__(self, text: str) -> None:
        self._all = list(map(str.strip, re.sub("#.*", "", text).splitlines()))
        self._unread = iter(self._all)
        self._lines = filter(None, self._unread)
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

    def read(self) -> None:
        if not next(self._lines).startswith("g"):
            raise ValueError
        header = [[int(word) for word in line.split()] for line in self._take(9)]
        size, count, objectives = header[0][:3]
        for found, what in (
            (sum(header[5]), "integer or binary variables, and rsqp solves continuous problems"),
            (header[4][1], "external functions, which are not supported"),
            (sum(header[1][2:4]) + sum(header[0][5:]), "complementarity or logical constraints"),
            (objectives > 1, "several objectives. Keep one"),
            (not size, "no variables"),
        ):
            if found:
                raise InputError(f"the model has {what}.")
        if size + count > len(self._all):  # each has a line for its limits
            raise InputError("the file ends before the model is complete")
        self._start, self._graph = np.zeros(size), Graph(size)
        self._roots = [self._graph.leaf("n0")] * (count + 1)
        self._limits = {} if count else {"r": ([], [])}
        for line in self._lines:
            self._segment(line[0], line[1:].split())
        if len(self._limits) < 2 or len(self._linear) != sum(header[6]):
            raise InputError("the file ends before the model is complete")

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
    return float(ends[0]) if kind in "024" else -math.inf, float(
        ends[-1]
    ) if kind in "014" else math.inf
