"""The expressions of an .nl file, from prefix notation to a graph."""

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp._base.products import sorted_with_order, spans
from rsqp.frontends._expressions.external import Argument, Call, Linker
from rsqp.frontends._expressions.graph import (
    CODES,
    DEFINED,
    FIRST_CALL,
    NUMBER,
    SUM,
    VARIABLE,
    Graph,
    Terms,
)
from rsqp.frontends._nl.lines import letter_table
from rsqp.frontends._nl.segments import Segments

_UNARY = {13: "floor", 14: "ceil", 15: "abs", 16: "negative", 34: "not", 37: "tanh", 38: "tan"}
_UNARY |= {39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh"}
_UNARY |= {46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
_UNARY |= {79: "logistic"}
_BINARY = {0: "sum", 1: "minus", 2: "times", 3: "divide", 4: "remainder", 5: "power", 6: "less"}
_BINARY |= {20: "or", 21: "and", 22: "<", 23: "<=", 24: "==", 28: ">=", 29: ">", 30: "!="}
_BINARY |= {48: "atan2", 80: "signed_power"}
LISTS = {11: "min", 12: "max", 54: "sum"}  # the next line has the number of operands
OPCODES = {  # the graph's code, and the number of operands if it is fixed
    opcode: (CODES[name], count)
    for count, names in enumerate((LISTS, _UNARY, _BINARY, {35: "if"}))
    for opcode, name in names.items()
}
_REFUSED = {55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof"}
_REFUSED |= {64: "a piecewise-linear term", 65: "a choice between strings", 74: "alldiff"}
_CODE_OF, _COUNT_OF = np.array([OPCODES.get(opcode, (-1, 0)) for opcode in range(1000)]).T
_LEAF_OF = letter_table({"nlsh": NUMBER, "v": VARIABLE, "f": FIRST_CALL}, SUM)


def unsupported(opcode: int) -> str:
    named = f" ({_REFUSED[opcode]})" if opcode in _REFUSED else ""
    return f"the operator o{opcode}{named} is not supported"


class Trees:
    """The nodes are the lines with a letter. The first line of a segment is its root."""

    def __init__(self, segments: Segments) -> None:
        self._segments, lines = segments, segments.lines
        self._lines, self._size = lines, segments.header.variables
        self._places = (segments.in_trees & (lines.letters > 0)).nonzero()[0]  # the nodes' lines
        self._letters, self._values = lines.letters[self._places], lines.number(self._places)
        self._is_root = self._letters <= ord("Z")
        self._codes, self._counts = _LEAF_OF[self._letters], self._is_root.astype(int)
        self._read_operators()
        self._children = self._match()

    def _with_letter(self, letter: str) -> Array:
        return np.asarray(self._letters == ord(letter)).nonzero()[0]

    def _read_operators(self) -> None:
        lines, nodes, calls = self._lines, self._with_letter("o"), self._with_letter("f")
        places, most = self._places[nodes], lines.letters.size
        opcodes = lines.integer(places, 0, _CODE_OF.size, "the operator")
        codes, counts = _CODE_OF[opcodes], _COUNT_OF[opcodes]
        if codes.min(initial=0) < 0:
            raise lines.error(places[codes.argmin()], unsupported(opcodes[codes.argmin()]))
        lists = (counts == 0).nonzero()[0]
        is_count = np.append(self._segments.in_trees & (lines.letters == 0), False)
        following, reason = places[lists] + 1, "expected the number of operands"
        lines.require(is_count[following], following, reason)
        counts[lists] = lines.integer(following, 0, most, "the number of operands")
        lines.require((counts[lists] > 0) & (lines.counts[following] == 1), following, reason)
        is_count[following] = False
        if is_count.any():
            raise lines.error(int(is_count.argmax()), "this number belongs to no operator")
        self._codes[nodes], self._counts[nodes] = codes, counts
        self._counts[calls] = lines.integer(self._places[calls], 1, most, "the number of arguments")

    def _match(self) -> Array:
        """Each node's children, node by node.

        A reader would keep a stack of the operands that are still owed. A node takes the top one,
        and adds its own. So at each height of the stack, the k-th node is the k-th operand added.
        """
        counts, is_root = self._counts, self._is_root
        after = (counts - ~is_root).cumsum()
        before = np.concatenate([[0], after])
        is_wrong = (before == 0) != np.append(is_root, True)
        if is_wrong.any():
            node = int(is_wrong.argmax())
            reason = "lacks an operand" if before[node] else "is complete without this line"
            line = self._places[node] if node < counts.size else -1
            raise self._lines.error(line, f"the expression above {reason}")
        operands = (~is_root).nonzero()[0]
        children = np.empty_like(operands)
        heights = -spans(-after, counts)
        children[_order(heights)] = operands[_order(before[operands])]
        return children

    def graph(self, link: Linker) -> Graph:
        segments, header = self._segments, self._segments.header
        rows = np.full(header.constraints + 1, self._codes.size)
        rows[segments.indices("C", header.constraints, True)] = self._with_letter("C")
        rows[header.constraints + segments.indices("O", header.objectives, True)] = (
            self._with_letter("O")
        )
        owners, columns, coefficients = segments.linear_parts()
        parts = zip((rows[owners], columns, coefficients), self._definitions(), strict=True)
        linear, calls = Terms(*map(np.concatenate, parts)), self._calls(link)
        # The last two nodes are the tree of an objective of zero, for a model that has none.
        return Graph(
            self._size,
            np.append(self._codes, (SUM, NUMBER)),
            np.append(self._values, (0, 0)),
            np.append(self._counts, (1, 0)),
            np.append(self._children, self._codes.size + 1),
            rows,
            linear,
            calls,
        )

    def _definitions(self) -> Terms:
        """Point each use of a defined variable at its root, and return their linear parts."""
        segments, lines, size = self._segments, self._lines, self._size
        roots, heads = self._with_letter("V"), segments.heads("V")
        end = size + self._lines.letters.size
        indices = segments.indices("V", end) - size
        lines.require(indices >= 0, heads, "a defined variable has the index of a variable")
        root_of = np.full(indices.max(initial=0) + 2, self._codes.size)
        root_of[indices] = roots
        all_roots = self._is_root.nonzero()[0]

        def resolved(places: Array, users: Array) -> tuple[Array, Array]:
            columns = lines.integer(places, 0, end, "the variable")
            defined = (columns >= size).nonzero()[0]
            found = root_of[np.minimum(columns[defined] - size, root_of.size - 1)]
            is_earlier = found < all_roots[all_roots.searchsorted(users[defined], "right") - 1]
            lines.require(
                is_earlier, places[defined], "no variable with this index is defined above"
            )
            columns[defined] = size + found
            return columns, defined

        uses = self._with_letter("v")
        columns, defined = resolved(self._places[uses], uses)
        self._codes[uses[defined]], self._values[uses[defined]] = DEFINED, columns[defined] - size
        table, lengths = segments.table(heads)
        owners = roots.repeat(lengths)
        return Terms(owners, resolved(table, owners)[0], lines.number(table, 1))

    def _calls(self, link: Linker) -> tuple[Call, ...]:
        """Give a code to each function with each set of strings and constants."""
        lines, segments, nodes = self._lines, self._segments, self._with_letter("f")
        count, strings = segments.header.functions, self._with_letter("h")
        if not (count or nodes.size or strings.size or segments.heads("F").size):
            return ()
        words = [word.decode(errors="surrogateescape") for word in lines.words]
        named = lines.integer(segments.heads("F"), 3, len(words), "the name")
        names = dict(zip(segments.indices("F", count, True).tolist(), named.tolist(), strict=True))
        places = spans((self._counts.cumsum() - self._counts)[nodes], self._counts[nodes])
        children = self._children[places]
        is_argument = np.isin(strings, children)
        lines.require(is_argument, self._places[strings], "this string is no function's argument")
        arguments = self._values[children].astype(object)
        arguments[self._codes[children] != NUMBER] = None
        is_string = self._letters[children] == ord("h")
        found = lines.integer(self._places[children[is_string]], 0, len(words), "the string")
        arguments[is_string] = [words[index] for index in found]
        calls: dict[tuple[int, tuple[Argument, ...]], tuple[int, Call]] = {}
        indices = lines.integer(self._places[nodes], 0, count, "the function's index")
        parts = np.split(arguments, self._counts[nodes].cumsum())
        for node, index, own in zip(nodes.tolist(), indices.tolist(), parts, strict=False):
            if (key := (index, tuple(own))) not in calls:
                try:
                    calls[key] = FIRST_CALL + len(calls), link(words[names[index]], key[1])
                except InputError as error:
                    raise lines.error(self._places[node], str(error)) from None
            self._codes[node] = calls[key][0]
        return tuple(call for _, call in calls.values())


def _order(heights: Array) -> Array:
    if heights.max(initial=0) < 2**16:  # NumPy sorts these by their digits, in linear time
        return heights.astype(np.uint16).argsort(kind="stable")
    return sorted_with_order(heights)[1]
