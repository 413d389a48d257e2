"""A model's expressions as arrays of nodes, and their reduction to the nonlinear ones.

Sums, differences and constant factors need no nodes. Without them, each row of the model and each
argument of a nonlinear operator is an affine form in the variables and the nonlinear nodes.
"""

from typing import NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.products import spans
from rsqp.frontends._expressions.external import Call
from rsqp.frontends._expressions.operators import OPERATORS

_LINEAR, _LEAVES = ("sum", "minus", "negative"), ("number", "variable", "defined")
CODES = {name: code for code, name in enumerate((*_LINEAR, *_LEAVES, *OPERATORS))}
SUM, MINUS, NEGATIVE, NUMBER, VARIABLE, DEFINED, FIRST_OPERATOR = range(7)
FIRST_CALL = len(CODES)  # the codes from here on stand for a graph's `calls`


class Terms(NamedTuple):
    """Each adds factor · source to its owner."""

    owners: Array
    sources: Array
    factors: Array


@attrs.frozen(eq=False)
class Graph:
    """A tree for each row and each defined variable. A root is a sum with one child."""

    size: int  # the number of variables
    codes: Array
    values: Array  # of a number; a variable's index; the root of a defined variable
    counts: Array  # of each node's children
    children: Array  # node by node
    rows: Array  # the roots of the constraints, and last of the objective
    linear: Terms  # owned by roots. A source from `size` on is `size` plus a defined root
    calls: tuple[Call, ...] = ()


@attrs.frozen(eq=False)
class Reduced:
    """The nonlinear nodes, and the terms of the forms.

    The forms are the nodes' arguments, node by node, and then the rows. The sources are the
    variables, the number one, and then the nodes.
    """

    codes: Array
    counts: Array  # of each node's arguments
    terms: Terms


def reduced(graph: Graph) -> Reduced:
    codes, counts, children = graph.codes.copy(), graph.counts, graph.children
    first = counts.cumsum() - counts
    factors, arities = _fold_constants(graph, codes, first)
    above = np.arange(codes.size)  # the next node on the way up to the top of the form
    is_linear = codes < NUMBER
    shared = _place_definitions(graph, codes, above)
    is_linear[shared] = False
    inner = children[is_linear.repeat(counts)]
    above[inner] = is_linear.nonzero()[0].repeat(counts[is_linear])
    _climb(above, factors)

    nodes = (codes >= FIRST_OPERATOR).nonzero()[0]
    arities = arities[nodes]
    tops = np.concatenate([children[spans(first[nodes], arities)], graph.rows])
    forms = np.full(codes.size, -1)
    forms[tops] = np.arange(tops.size)
    sources = np.full(codes.size, graph.size)
    sources[nodes] = graph.size + 1 + np.arange(nodes.size)
    is_variable, is_defined = codes == VARIABLE, codes == DEFINED
    sources[is_variable] = graph.values[is_variable]
    sources[is_defined] = sources[graph.values[is_defined].astype(int)]

    is_term = codes >= NUMBER
    is_term[shared] = False
    own = is_term.nonzero()[0]
    weights = factors[own] * np.where(codes[own] == NUMBER, graph.values[own], 1.0)
    roots, columns, slopes = graph.linear
    bodies, columns = children[first[roots]], columns.copy()
    is_defined = columns >= graph.size
    columns[is_defined] = sources[columns[is_defined] - graph.size]
    terms = (
        forms[above[np.concatenate([own, bodies])]],
        np.concatenate([sources[own], columns]),
        np.concatenate([weights, factors[bodies] * slopes]),
    )
    kept = ((terms[0] >= 0) & (terms[2] != 0)).nonzero()[0]
    return Reduced(codes[nodes], arities, Terms(*(part[kept] for part in terms)))


def _fold_constants(graph: Graph, codes: Array, first: Array) -> tuple[Array, Array]:
    """Recode the operators that have a number as an argument.

    Returns each node's factor in its parent, and the number of arguments that each still takes.
    """
    children, values, factors = graph.children, graph.values, np.ones(codes.size)
    factors[children[first[codes == NEGATIVE]]] = -1.0
    factors[children[first[codes == MINUS] + 1]] = -1.0

    def with_number(name: str, place: int) -> tuple[Array, Array, Array]:
        nodes = (codes == CODES[name]).nonzero()[0]
        nodes = nodes[codes[children[first[nodes] + place]] == NUMBER]
        return nodes, children[first[nodes] + place], children[first[nodes] + 1 - place]

    for name, place in (("times", 0), ("times", 1), ("divide", 1)):
        nodes, numbers, others = with_number(name, place)
        codes[nodes], factors[numbers] = SUM, 0.0
        factors[others] = values[numbers] if name == "times" else 1 / values[numbers]
    nodes, exponents, _ = with_number("power", 1)
    squares, arities = nodes[values[exponents] == 2], graph.counts.copy()
    codes[nodes] = CODES["constant_power"]
    codes[squares], arities[squares] = CODES["square"], 1
    return factors, arities


def _place_definitions(graph: Graph, codes: Array, above: Array) -> Array:
    """Hang a defined variable that has one use below that use. The others' roots become nodes."""
    uses = (codes == DEFINED).nonzero()[0]
    roots, columns = graph.values[uses].astype(int), graph.linear.sources
    in_linear_parts = columns[columns >= graph.size] - graph.size
    counts = np.bincount(np.concatenate([roots, in_linear_parts.repeat(2)]))
    is_single, shared = counts[roots] == 1, (counts > 1).nonzero()[0]
    above[roots[is_single]], codes[uses[is_single]] = uses[is_single], SUM
    codes[shared] = CODES["identity"]
    return shared


def _climb(above: Array, factors: Array) -> None:
    """Point each node at the top of its form, with the product of the factors on the way.

    Each round doubles the stride, so a chain of a million additions takes twenty.
    """
    climbing = (above[above] != above).nonzero()[0]
    while climbing.size:
        middle = above[climbing]
        factors[climbing] *= factors[middle]
        above[climbing] = reached = above[middle]
        climbing = climbing[above[reached] != reached]
