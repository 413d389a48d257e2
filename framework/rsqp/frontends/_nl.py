"""Reads AMPL's text .nl format into CasADi expressions.

CasADi's own reader refuses comments, suffixes, if-then-else and three hyperbolic functions,
adds several objectives together, and hides a maximisation. Pyomo writes all of those.
"""

import math
import operator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rsqp._base.errors import InputError
from rsqp._base.files import decoded, read_bytes, read_text
from rsqp._model.problem import Problem
from rsqp.frontends.casadi import casadi, from_nlp

_UNARY = {13: "floor", 14: "ceil", 15: "fabs", 34: "logic_not", 37: "tanh", 38: "tan", 39: "sqrt"}
_UNARY |= {40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos"}
_UNARY |= {47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
_BINARY = {0: "plus", 1: "minus", 2: "times", 3: "rdivide", 4: "fmod", 5: "power", 48: "atan2"}
_BINARY |= {
    20: "logic_or",
    21: "logic_and",
    22: "lt",
    23: "le",
    24: "eq",
    28: "ge",
    29: "gt",
    30: "ne",
}
_OPERATORS: dict[int, tuple[int | None, Any]] = {  # by code: the operands, None if the file says
    **{code: (1, getattr(casadi, name)) for code, name in _UNARY.items()},
    **{code: (2, getattr(casadi, name)) for code, name in _BINARY.items()},
    16: (1, operator.neg),
    35: (3, casadi.if_else),
    11: (None, lambda *terms: casadi.mmin(casadi.vertcat(*terms))),
    12: (None, lambda *terms: casadi.mmax(casadi.vertcat(*terms))),
    54: (None, lambda *terms: casadi.sum1(casadi.vertcat(*terms))),
}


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


def parse_nl(text: str, where: str, names: list[str], **fields: Any) -> Problem:
    reader = _Reader(text)
    try:
        reader.read()
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (ValueError, IndexError, KeyError, StopIteration):
        raise InputError(
            f"{where}: line {reader.number} is missing, or is not .nl format"
        ) from None
    count = len(reader.nonlinear) - 1
    if count and len(names) >= count:
        fields["constraint_names"] = names[:count]
    rows, columns, values = np.array(reader.linear).reshape(-1, 3).T
    linear = sparse.csc_matrix(
        (values, (rows.astype(int), columns.astype(int))), (count + 1, reader.start.size)
    )
    bodies = casadi.vertcat(*reader.nonlinear) + casadi.mtimes(casadi.DM(linear), reader.x)
    nlp = {"x": reader.x, "f": bodies[count], "g": bodies[:count, 0]}
    (lbx, ubx), (lbg, ubg) = reader.limits["b"], reader.limits["r"]
    # Rows stay rows, so that each has a dual to report.
    fields |= {"simple_bounds": False, "maximize": reader.maximize}
    return from_nlp(nlp, reader.start, lbx, ubx, lbg, ubg, **fields)


class _Reader:
    def __init__(self, text: str) -> None:
        self.number = 0
        self._lines = iter(text.splitlines())
        self.linear: list[tuple[int, int, float]] = []  # the objective is the last row
        self.limits: dict[str, Any] = {}
        self.maximize = False

    def _words(self) -> list[str]:
        words: list[str] = []
        while not words:
            self.number += 1
            words = next(self._lines).partition("#")[0].split()
        return words

    def _pairs(self, count: str) -> list[tuple[int, float]]:
        return [
            (int(index), float(value))
            for index, value in [self._words() for _ in range(int(count))]
        ]

    def read(self) -> None:
        if not self._words()[0].startswith("g"):
            raise ValueError
        header = []
        for _ in range(9):
            header.append([int(word) for word in self._words()])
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
        self.x, self.start = casadi.SX.sym("x", size), np.zeros(size)
        self._symbols = dict(enumerate(casadi.vertsplit(self.x)))
        self.nonlinear = [0.0] * (count + 1)
        self.limits = {} if count else {"r": (-math.inf, math.inf)}
        while True:
            try:
                words = self._words()
            except StopIteration:
                break
            self._segment(words[0][0], [words[0][1:], *words[1:]])
        if len(self.limits) < 2 or len(self.linear) != sum(header[6]):
            raise InputError("the file ends before the model is complete")

    def _segment(self, letter: str, words: list[str]) -> None:
        last = len(self.nonlinear) - 1
        if letter in "CO":
            self.nonlinear[int(words[0]) if letter == "C" else last] = self._expression()
            self.maximize |= letter == "O" and words[1] == "1"
        elif letter in "JG":
            row = int(words[0]) if letter == "J" else last
            self.linear += [(row, column, value) for column, value in self._pairs(words[1])]
        elif letter == "V":
            terms = [value * self._symbols[column] for column, value in self._pairs(words[1])]
            self._symbols[int(words[0])] = sum(terms, self._expression())
        elif letter == "x":
            for column, value in self._pairs(words[0]):
                self.start[column] = value
        elif letter in "rb":
            self.limits[letter] = (
                np.array([self._range() for _ in range(last if letter == "r" else self.start.size)])
                .reshape(-1, 2)
                .T
            )
        else:  # column counts, initial duals and suffixes are of no use to us
            for _ in range(int({"k": words[0], "d": words[0], "S": words[-2:][0]}[letter])):
                self._words()

    def _range(self) -> tuple[float, float]:
        kind, *words = self._words()
        ends = [float(word) for word in words]
        return (ends[0] if kind in "024" else -math.inf), (ends[-1] if kind in "014" else math.inf)

    def _expression(self) -> Any:
        """Prefix notation, read with a stack, since long sums nest deeper than Python recurses."""
        waiting: list[tuple[Any, int, list[Any]]] = []
        while True:
            word = self._words()[0]
            if word[0] == "o":
                if int(word[1:]) not in _OPERATORS:
                    raise InputError(f"line {self.number}: the operator {word} is not supported")
                count, function = _OPERATORS[int(word[1:])]
                waiting.append((function, count or int(self._words()[0]), []))
                continue
            value = self._symbols[int(word[1:])] if word[0] == "v" else float(word.lstrip("nls"))
            while waiting:
                function, count, operands = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value = function(*waiting.pop()[2])
            else:
                return value
