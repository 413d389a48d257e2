"""Which rows of g are affine in x. Their coefficients may depend on p.

They are told by the graph. Trial values would miss a jump, and may crash the model.
"""

from typing import Any

import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp.frontends._casadi.callbacks import Compiled
from rsqp.frontends._casadi.values import casadi

MAX_NODES = 200  # in one row: a longer one stays a row
_OUTPUT = -1  # the operation of one output of a node with several
_LINEAR = {
    *(casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE, _OUTPUT),
    *(casadi.OP_GETNONZEROS, casadi.OP_RESHAPE, casadi.OP_TRANSPOSE, casadi.OP_PROJECT),
    *(casadi.OP_VERTCAT, casadi.OP_HORZCAT, casadi.OP_VERTSPLIT, casadi.OP_HORZSPLIT),
    casadi.OP_HORZREPMAT,
}
_PRODUCTS = {casadi.OP_MUL, casadi.OP_MTIMES}  # of their last two operands
CONSTANT, AFFINE, OTHER = range(3)  # in x


class Linearity:
    def __init__(self, x: Any, p: Any, g: Any) -> None:
        self.x, self.p, self._g = x, p, g
        self.is_scalar = isinstance(x, casadi.SX)
        symbols = x.nonzeros() if self.is_scalar else casadi.symvar(x)
        self._variables = {_key(symbol) for symbol in symbols}
        self.candidates, self.places = g, np.arange(g.numel())  # of an MX, only its affine parts
        if not self.is_scalar:
            self.candidates, self.places = _affine_parts(g, self._variables)

    def affine_among(self, rows: list[int]) -> list[int]:
        """Of some candidates. It takes a walk through each, so they should be short."""
        if not (self.is_scalar and rows):
            return rows
        entries = self.candidates.nonzeros()
        return [i for i in rows if _degree(entries[i], self._variables, [MAX_NODES]) == AFFINE]

    def offsets(self, p: Array) -> Array:
        """Each affine row's value at x = 0, and NaN for the other rows."""
        offsets = np.full(self._g.numel(), np.nan)
        if self._affine.size:
            offsets[self.places[self._affine]] = self._at_zero(p)
        return offsets

    @lazy
    def _affine(self) -> Array:
        """All such candidates."""
        g = self.candidates
        if not self.is_scalar:
            return np.arange(g.numel())
        # Derivatives do not show a jump, and a called function may hide one.
        if not g.is_smooth() or casadi.Function("g", [self.x, self.p], [g]).find_functions():
            return np.zeros(0, dtype=int)
        return np.flatnonzero(~np.array(casadi.which_depends(g, self.x, 2, True), dtype=bool))

    @lazy
    def _at_zero(self) -> Compiled:
        rows = casadi.Function("rows", [self.x, self.p], [self.candidates[self._affine.tolist()]])
        values = rows(casadi.DM.zeros(self.x.numel()), self.p)
        return Compiled([self.p], lambda: type(self.p)(values))


def _affine_parts(g: Any, variables: set[int]) -> tuple[Any, Array]:
    """Of an MX that stacks them, and their rows in it."""
    parts, places, first = [casadi.MX(0, 1)], list[int](), 0
    for part in g.primitives() if g.op() == casadi.OP_VERTCAT else [g]:
        if part.numel() and _degree(part, variables, [MAX_NODES]) == AFFINE:
            parts.append(casadi.densify(casadi.vec(part)))
            places += range(first, first + part.numel())
        first += part.numel()
    return casadi.vertcat(*parts), np.array(places, dtype=int)


def _key(symbol: Any) -> int:
    return int(symbol.element_hash()) if isinstance(symbol, casadi.SX) else hash(symbol)


def _degree(node: Any, variables: set[int], budget: list[int]) -> int:
    budget[0] -= 1
    if budget[0] < 0:
        return OTHER
    operation = node.op()
    if operation == casadi.OP_PARAMETER:
        return AFFINE if _key(node) in variables else CONSTANT
    if operation == casadi.OP_CONST:
        return CONSTANT
    parts = []
    for i in range(node.n_dep()):
        parts.append(_degree(node.dep(i), variables, budget))
        if parts[-1] == OTHER:
            return OTHER
    if not any(parts):
        return CONSTANT
    is_scaled = operation in _PRODUCTS and CONSTANT in parts[-2:]
    is_scaled |= operation == casadi.OP_DIV and parts[1] == CONSTANT
    return AFFINE if is_scaled or operation in _LINEAR else OTHER
