"""The expressions of an .nl file: read into a table, and made into CasADi's a level at a time.

One call of CasADi costs as much as reading twenty lines, so each makes many nodes at once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from rsqp._base.errors import InputError
from rsqp.frontends._compiled import casadi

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
_LISTS = {11: "fmin", 12: "fmax", 54: "plus"}  # the next line has the number of operands
_OPERATORS = {  # by their lines: the function, and the number of operands if it is fixed
    **{f"o{code}": (name, 1) for code, name in _UNARY.items()},
    **{f"o{code}": (name, 2) for code, name in _BINARY.items()},
    **{f"o{code}": (name, 0) for code, name in _LISTS.items()},
    "o6": ("less", 2),
    "o16": ("negative", 1),
    "o35": ("if_else", 3),
    "o79": ("logistic", 1),
    "o80": ("signed_power", 2),
}
_REFUSED = {"o55": "div", "o56": "precision", "o57": "round", "o58": "trunc", "o59": "count"}
_REFUSED |= {"o60": "numberof", "o64": "a piecewise-linear term", "o74": "alldiff"}
_SIGNS = {"plus": (1.0, 1.0), "minus": (1.0, -1.0), "negative": (-1.0,)}
CROWDED = 30  # nodes a variable


def _unsupported(word: str) -> InputError:
    named = f" ({_REFUSED[word]})" if word in _REFUSED else ""
    return InputError(f"the operator {word}{named} is not supported")


def has_operand_count(word: str) -> bool:
    """Whether the line after this operator is the number of its operands."""
    if word not in _OPERATORS:
        raise _unsupported(word)
    return not _OPERATORS[word][1]


def _side(x: Any) -> Any:
    """The sign, but 1 at zero, so that slopes are right there too."""
    return 1 - 2 * casadi.lt(x, 0)


def _logistic(x: Any) -> Any:
    small = casadi.exp(-_side(x) * x)  # it cannot overflow
    return casadi.if_else(casadi.lt(x, 0), small, 1) / (1 + small)


def _free_power(base: Any, exponent: Any) -> Any:
    """At a base of zero the slope in the exponent is zero, where 0 · log 0 would give NaN."""
    is_zero, is_steep = casadi.eq(base, 0), casadi.lt(exponent, 1)
    # The value there, and the slope in the base: 0, 1 or infinite.
    value = casadi.eq(exponent, 0) / casadi.ge(exponent, 0)
    slope = base * casadi.eq(exponent, 1) + is_steep * casadi.sqrt(base + (1 - is_steep))
    return casadi.if_else(is_zero, value + slope, casadi.power(base + is_zero, exponent))


_OWN: dict[str, Callable[..., Any]] = {
    "negative": lambda x: -x,
    "less": lambda a, b: casadi.fmax(a - b, 0),
    "logistic": _logistic,
    "free_power": _free_power,
    "signed_power": lambda x, y: _side(x) * casadi.power(_side(x) * x, y),
    "free_signed_power": lambda x, y: _side(x) * _free_power(_side(x) * x, y),
}


class Graph:
    """Nodes by number. The first ones are the variables."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._levels = [0] * size  # how many operations lie below each node
        self._leaves = {f"v{i}": i for i in range(size)}  # by their lines
        self._constants: dict[int, float] = {}
        self._nodes: Any = None  # their expressions, once built
        self._groups: defaultdict[tuple[int, str], list[tuple[int, ...]]] = defaultdict(list)

    def define(self, index: int, body: int, terms: list[tuple[int, float]]) -> None:
        """A defined variable: an expression plus a linear part."""
        products = [
            self._node("times", [self.leaf(f"n{a!r}"), self.leaf(f"v{j}")]) for j, a in terms
        ]
        self._leaves[f"v{index}"] = self._folded("plus", [body, *products])

    def leaf(self, word: str) -> int:
        if word not in self._leaves:
            if word[0] == "o":
                raise _unsupported(word)
            if word[0] not in "nls":
                raise ValueError(word)
            self._constants[len(self._levels)] = float(word[1:])
            self._leaves[word] = len(self._levels)
            self._levels.append(0)
        return self._leaves[word]

    def read(self, lines: Iterator[str]) -> int:
        """Prefix notation, read with a stack, since long sums nest deeper than Python recurses."""
        waiting: list[tuple[str, int, bool, list[int]]] = []
        leaves = self._leaves
        for word in lines:
            if operator := _OPERATORS.get(word):
                name, count = operator
                waiting.append((name, count or int(next(lines)), not count, []))
                continue
            node = leaves[word] if word in leaves else self.leaf(word)
            while waiting:
                name, count, is_list, operands = waiting[-1]
                operands.append(node)
                if len(operands) < count:
                    break
                del waiting[-1]
                node = self._folded(name, operands) if is_list else self._node(name, operands)
            else:
                return node
        raise StopIteration

    def _node(self, name: str, operands: list[int]) -> int:
        levels = self._levels
        if name.endswith("power") and operands[1] not in self._constants:
            name = f"free_{name}"
        node, level = len(levels), 1 + max([levels[operand] for operand in operands])
        levels.append(level)
        self._groups[level, name].append((node, *operands))
        return node

    def _folded(self, name: str, nodes: list[int]) -> int:
        """In pairs, so that a long list takes few levels."""
        while len(nodes) > 1:
            paired = [self._node(name, nodes[i : i + 2]) for i in range(0, len(nodes) - 1, 2)]
            nodes = paired + nodes[2 * len(paired) :]
        return nodes[0]

    def build(self, roots: list[int]) -> tuple[Any, Any]:
        """The symbols of the variables, and the expressions of some nodes as a column."""
        x, nodes = casadi.SX.sym("x", self._size), casadi.SX.zeros(len(self._levels))
        nodes.set_nz(x, False, list(range(self._size)))
        nodes.set_nz(casadi.DM(list(self._constants.values())), False, list(self._constants))
        for (_, name), group in sorted(self._groups.items()):
            own, *columns = map(list, zip(*group, strict=True))
            operands = [nodes.get_nz(False, places) for places in columns]
            made = (_OWN.get(name) or getattr(casadi, name))(*operands)
            nodes.set_nz(casadi.densify(made), False, own)
        self._nodes = nodes
        return x, nodes.get_nz(False, roots)

    @property
    def is_crowded(self) -> bool:
        """Whether there are enough operations for each variable to meet dozens of others."""
        return len(self._levels) > CROWDED * self._size

    def terms(self, roots: list[int], weights: Any) -> Any:
        """After `build`: a column whose sum is that of the weighted roots, split where they add."""
        parts = {
            node: self._summands(name, operands)
            for (_, name), group in self._groups.items()
            for node, *operands in group
        }
        for shared in self._leaves.values():  # a defined variable would be split again and again
            parts.pop(shared, None)
        found, waiting = [], [(root, row, 1.0) for row, root in enumerate(roots)]
        while waiting:
            node, row, factor = term = waiting.pop()
            if own := parts.get(node):
                waiting += [(part, row, factor * share) for part, share in own]
            else:
                found.append(term)
        nodes, rows, factors = map(list, zip(*found, strict=True))
        return casadi.DM(factors) * weights.get_nz(False, rows) * self._nodes.get_nz(False, nodes)

    def _summands(self, name: str, operands: list[int]) -> list[tuple[int, float]]:
        """The operands with their factors, if the operation is linear."""
        if name == "times":
            for constant, other in (operands, operands[::-1]):
                if constant in self._constants:
                    return [(other, self._constants[constant])]
        return list(zip(operands, _SIGNS.get(name, ()), strict=False))
