"""The rows a·xⱼ + b of g, which are bounds in all but name. a and b may depend on p."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp.frontends._casadi.callbacks import Compiled
from rsqp.frontends._casadi.expansion import is_scalar_work
from rsqp.frontends._casadi.values import casadi

MAX_NODES = 200  # in one row: a longer one stays a row
_SUMS = {casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE}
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
        rows, columns = (
            np.array(v, dtype=int) for v in casadi.jacobian_sparsity(g, x).get_triplet()
        )
        is_single = np.bincount(rows, minlength=g.numel()) == 1
        owners = np.zeros(g.numel(), dtype=int)
        owners[rows] = columns
        x, p, g = _scalar_form(x, p, g, is_single)
        variables = {symbol.element_hash() for symbol in x.nonzeros()} if is_single.any() else set()
        entries = g.nonzeros() if is_single.any() else []
        found = [
            i
            for i in is_single.nonzero()[0]
            if _degree(entries[i], variables, [MAX_NODES]) == AFFINE
        ]
        self.rows = np.array(found, dtype=int)
        self.columns = owners[self.rows]

        def lines() -> Any:
            own = g[self.rows.tolist()]
            both = casadi.vertcat(casadi.jtimes(own, x, casadi.DM.ones(x.numel())), own)
            return casadi.substitute(both, x, casadi.SX.zeros(x.numel()))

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


def _scalar_form(x: Any, p: Any, g: Any, is_single: Array) -> tuple[Any, Any, Any]:
    """In SX. A part of g that has no such form, or no row of one variable, becomes zeros."""
    if isinstance(x, casadi.SX):
        return x, p, g
    own, parts, first = [casadi.SX.sym("x", x.numel()), casadi.SX.sym("p", p.numel())], [], 0
    for part in g.primitives() if is_single.any() and g.op() == casadi.OP_VERTCAT else [g]:
        parts.append(casadi.SX.zeros(part.numel()))
        if is_single[first : (first := first + part.numel())].any():
            function = casadi.Function("part", [x, p], [casadi.densify(casadi.vec(part))])
            with contextlib.suppress(RuntimeError):
                parts[-1] = function.expand()(*own) if is_scalar_work(function) else parts[-1]
    return own[0], own[1], casadi.vertcat(*parts)


def _degree(node: Any, variables: set[int], budget: list[int]) -> int:
    budget[0] -= 1
    if budget[0] < 0:
        return OTHER
    if node.is_leaf():
        return AFFINE if node.element_hash() in variables else CONSTANT
    parts, operation = (
        [_degree(node.dep(i), variables, budget) for i in range(node.n_dep())],
        node.op(),
    )
    is_scaled = operation == casadi.OP_MUL and CONSTANT in parts
    is_scaled |= operation == casadi.OP_DIV and parts[1] == CONSTANT
    return max(parts) if is_scaled or operation in _SUMS or not any(parts) else OTHER
