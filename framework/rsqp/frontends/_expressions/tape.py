"""The order of evaluation: levels of nodes, in which the nodes of one operator are one array.

Values are held in a vector of the variables, the number one, and the nodes. Derivatives are held
in a vector of the variables and the forms: the nodes' arguments, and last the model's rows.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import InputError
from rsqp._base.products import Rows, run_starts, sorted_with_order, spans, starts_of
from rsqp.frontends._expressions.external import External
from rsqp.frontends._expressions.graph import FIRST_CALL, FIRST_OPERATOR, Graph, Reduced, reduced
from rsqp.frontends._expressions.operators import OPERATORS, Operator

MAX_DEPTH = 10_000  # nonlinear operators and shared defined variables, one inside another
_BY_CODE = dict(enumerate(OPERATORS.values(), FIRST_OPERATOR))


class Group(NamedTuple):
    operator: Operator
    nodes: slice  # among the values
    forms: slice  # the first argument of each node, then the second, and so on
    shape: tuple[int, int]  # of the arguments


class Level(NamedTuple):
    forms: slice
    terms: Rows
    groups: list[Group]


class Tape:
    def __init__(self, graph: Graph) -> None:
        self.size, self.row_count = graph.size, graph.rows.size
        self.externals: list[External] = []
        model = reduced(graph)
        heights = _heights(model, graph.size, self.row_count)
        order = np.lexsort((model.counts, model.codes, heights))
        codes, arities, heights = model.codes[order], model.counts[order], heights[order]
        edges = run_starts((heights * (codes.max(initial=0) + 1) + codes) << 32 | arities)
        widths = np.diff(edges)

        # Argument k of a node is the form `self._first + k * self._stride`.
        offsets = graph.size + arities.cumsum() - arities
        self._first = (offsets[edges[:-1]] - edges[:-1]).repeat(widths) + np.arange(order.size)
        self._stride, self._arities = widths.repeat(widths), arities
        self.value_count = graph.size + 1 + order.size
        self.form_count = graph.size + int(arities.sum()) + self.row_count
        self.rows = slice(self.form_count - self.row_count, self.form_count)
        self.terms = self._renumbered(model, order)

        groups: list[list[Group]] = [[] for _ in range(heights.max(initial=-1) + 1)]
        facts = (part[edges[:-1]].tolist() for part in (heights, codes, arities, offsets))
        places = itertools.pairwise((graph.size + 1 + edges).tolist())
        for height, code, arity, offset, (start, end) in zip(*facts, places, strict=True):
            forms = slice(offset, offset + arity * (end - start))
            operator = self._operator(code, graph)
            groups[height].append(Group(operator, slice(start, end), forms, (arity, end - start)))
        self.groups = list(itertools.chain(*groups))
        ranges = [slice(own[0].forms.start, own[-1].forms.stop) for own in groups]
        self.levels = [
            Level(forms, self.terms.part(forms.start, forms.stop), own)
            for forms, own in zip([*ranges, self.rows], [*groups, []], strict=True)
        ]

    def _operator(self, code: int, graph: Graph) -> Operator:
        if code < FIRST_CALL:
            return _BY_CODE[code]
        self.externals.append(External(graph.calls[code - FIRST_CALL]))
        return self.externals[-1].operator

    def _arguments(self, nodes: Array) -> Array:
        """The forms of some nodes, node by node."""
        arities = self._arities[nodes]
        slots, nodes = spans(np.zeros_like(arities), arities), nodes.repeat(arities)
        return np.asarray(self._first[nodes] + slots * self._stride[nodes])

    def _renumbered(self, model: Reduced, order: Array) -> Rows:
        places = np.empty_like(order)
        places[order] = np.arange(order.size)
        forms = np.concatenate([self._arguments(places), np.r_[self.rows]])
        values = np.concatenate([np.arange(self.size + 1), self.size + 1 + places])
        owners, sources, factors = model.terms
        owners, order = sorted_with_order(forms[owners])
        return Rows(starts_of(owners, self.form_count), values[sources[order]], factors[order])

    def rows_with(self, operators: list[Operator]) -> Array:
        """Whether each row depends on a node of these operators."""
        marks, forms = np.zeros(self.value_count), np.zeros(self.form_count)
        ones = np.ones(self.terms.columns.size)
        for level in self.levels:
            Rows(level.terms.starts, self.terms.columns, ones).add_product(
                marks, forms[level.forms]
            )
            for operator, nodes, arguments, shape in level.groups:
                marks[nodes] = operator in operators or forms[arguments].reshape(shape).any(axis=0)
        return forms[self.rows] > 0

    def linear_offsets(self) -> Array:
        """The constant term of each row that has no node, and NaN for the other rows."""
        is_node = np.arange(self.value_count) > self.size
        values = np.where(is_node, np.nan, 0.0)
        values[self.size] = 1.0
        offsets = np.zeros(self.row_count)
        self.levels[-1].terms.add_product(values, offsets)
        return offsets

    @lazy
    def edges(self) -> Rows:
        """For the chain rule: the terms, with each node's arguments in the place of the node."""
        starts, sources, factors = self.terms
        counts = np.concatenate([np.ones(self.size, dtype=int), [0], self._arities])[sources]
        columns = sources.repeat(counts)
        columns[columns > self.size] = self._arguments(sources[sources > self.size] - self.size - 1)
        return Rows(np.concatenate([[0], counts.cumsum()])[starts], columns, factors.repeat(counts))

    @lazy
    def pairs(self) -> tuple[Array, Array]:
        """The two forms of each second partial, in the order of the groups."""
        table = [
            (forms.start + i * width, forms.start + j * width, width)
            for operator, _, forms, (_, width) in self.groups
            for i, j in operator.pairs
        ]
        left, right, widths = np.array(table, dtype=int).reshape(-1, 3).T
        return spans(left, widths), spans(right, widths)


def _heights(model: Reduced, size: int, row_count: int) -> Array:
    """A level for each node, below those of all its users."""
    count, (forms, sources, _) = model.codes.size, model.terms
    owners = np.arange(count + 1).repeat(np.append(model.counts, row_count))
    is_edge = (sources > size) & (forms < owners.size - row_count)
    users, order = sorted_with_order(owners[forms[is_edge]])
    used, starts = sources[is_edge][order] - size - 1, starts_of(users, count)
    waiting, lengths = np.bincount(used, minlength=count), np.diff(starts)
    depths, ready = np.zeros(count, dtype=int), (waiting == 0).nonzero()[0]
    for depth in range(MAX_DEPTH):
        depths[ready] = depth
        below = used[spans(starts[ready], lengths[ready])]
        if not below.size:
            return depth - depths
        np.subtract.at(waiting, below, 1)
        ready = np.sort(below[waiting[below] == 0])
        ready = ready[run_starts(ready)[:-1]]
    raise InputError(
        f"nonlinear operators are nested more than {MAX_DEPTH:,} deep. "
        "Give an intermediate result a variable and an equation of its own."
    )
