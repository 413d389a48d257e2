"""The rows a·xⱼ + b of g, which are bounds in all but name. a and b may depend on p."""

from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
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


class Tightened(NamedTuple):
    lower: Array
    upper: Array
    slopes: Array  # of the simple rows
    offsets: Array
    ends: tuple[Array, Array]  # the lower and the upper bound that each of them makes
    fits: Array  # False for those that are constant, or contradict another bound


class SimpleRows:
    """They are told by the graph. Trial values would miss a jump, and may crash the model."""

    def __init__(self, x: Any, p: Any, g: Any) -> None:
        is_scalar = isinstance(x, casadi.SX)
        variables = {_key(symbol) for symbol in (x.nonzeros() if is_scalar else casadi.symvar(x))}
        places = np.arange(g.numel())
        if not is_scalar:
            g, places = _affine_parts(g, variables)
        pattern = casadi.jacobian_sparsity(g, x)
        rows, columns = (np.array(own, dtype=int) for own in pattern.get_triplet())
        single = (np.bincount(rows, minlength=g.numel()) == 1).nonzero()[0].tolist()
        if is_scalar and single:
            entries = g.nonzeros()
            single = [i for i in single if _degree(entries[i], variables, [MAX_NODES]) == AFFINE]
        owners = np.zeros(g.numel(), dtype=int)
        owners[rows] = columns
        self.rows, self.columns = places[single], owners[single]

        def lines() -> Any:
            own = g[single]
            both = casadi.vertcat(casadi.jtimes(own, x, type(x).ones(x.numel())), own)
            at_zero = casadi.Function("lines", [x, p], [both])
            return at_zero(casadi.DM.zeros(x.numel()), p)

        self._lines = Compiled([p], lines)

    def tightened(
        self, p: Array, bounds: tuple[Array, Array], limits: tuple[Array, Array]
    ) -> Tightened:
        slopes, offsets = self._lines(p).reshape(2, -1) if self.rows.size else np.zeros((2, 0))
        fits = np.isfinite(slopes) & np.isfinite(offsets) & (slopes != 0)
        slopes, offsets = np.where(fits, slopes, 1.0), np.where(fits, offsets, 0.0)
        first, second = ((limit[self.rows] - offsets) / slopes for limit in limits)
        ends, (lower, upper) = (
            (np.minimum(first, second), np.maximum(first, second)),
            np.array(bounds),
        )
        np.maximum.at(lower, self.columns[fits], ends[0][fits])
        np.minimum.at(upper, self.columns[fits], ends[1][fits])
        is_empty = lower > upper
        lower[is_empty], upper[is_empty] = bounds[0][is_empty], bounds[1][is_empty]
        return Tightened(lower, upper, slopes, offsets, ends, fits & ~is_empty[self.columns])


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
