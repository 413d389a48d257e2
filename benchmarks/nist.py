"""Reads the nonlinear regressions of NIST's Statistical Reference Datasets, as `.dat` files."""

import ast
import operator
import re
from typing import NamedTuple

import numpy as np

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "arctan": np.arctan}


class Regression(NamedTuple):
    name: str
    residuals: object  # a function of the parameters
    starts: np.ndarray  # two, in rows
    standard_errors: np.ndarray  # certified, as is the next
    sum_of_squares: float


def read(path):
    lines = path.read_text().splitlines()
    header = next(k for k, line in reversed([*enumerate(lines)]) if line.startswith("Data:"))
    columns = np.loadtxt(lines[header + 1 :]).T
    data = dict(zip(lines[header].split()[1:], columns, strict=True)) | {"pi": np.pi}
    rows = [line.split()[2:] for line in lines if re.match(r"\s*b\d+\s*=", line)]
    *starts, _, errors = np.array(rows, dtype=float).T
    total = next(line for line in lines if line.startswith("Residual Sum of Squares"))
    formula = _compiled(ast.parse(_residual_text(lines), mode="eval").body)

    def residuals(parameters):
        return formula(data | {f"b{k}": value for k, value in enumerate(parameters, start=1)})

    return Regression(path.stem, residuals, np.array(starts), errors, float(total.split()[-1]))


def _residual_text(lines):
    """The model is an equation that may span lines, and ends in its error term."""
    first = next(k for k, line in enumerate(lines) if re.match(r"\s+(log\[y\]|y)\s+=", line))
    last = next(k for k in range(first, len(lines)) if re.search(r"\+\s+e\s*$", lines[k]))
    equation = " ".join(lines[first : last + 1]).replace("[", "(").replace("]", ")")
    response, model = equation.rsplit("+", 1)[0].split("=")
    return f"({model}) - ({response})"


def _compiled(node):
    """A function of the names' values. Only arithmetic is accepted, so no file can run code."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return lambda names: number
        case ast.Name(id=name):
            return operator.itemgetter(name)
        case ast.UnaryOp(op=sign, operand=operand):
            function, operands = OPERATORS[type(sign)], [operand]
        case ast.BinOp(left=left, op=sign, right=right):
            function, operands = OPERATORS[type(sign)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=operands):
            function = FUNCTIONS[name]
        case _:
            raise ValueError(f"not arithmetic: {ast.unparse(node)}")
    parts = [_compiled(operand) for operand in operands]
    return lambda names: function(*[part(names) for part in parts])
