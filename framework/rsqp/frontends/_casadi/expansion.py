"""Whether to expand an MX graph into scalar operations.

That saves the overhead of each node in each evaluation. But the derivatives then take some
microseconds to build for each scalar operation, and a dense product evaluates more slowly too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rsqp.frontends._casadi.values import casadi

SMALL = 2000  # scalar operations, which take no time to speak of
PER_NODE = 20  # scalar operations that cost as much as the overhead of one node
SAMPLES = 50  # of the other nodes: a look at each would take longer than the expansion
_HEAVY = {casadi.OP_MTIMES, casadi.OP_CALL, casadi.OP_SOLVE, casadi.OP_BILIN, casadi.OP_EINSTEIN}


class _Size(NamedTuple):
    nodes: float  # of MX, that one evaluation visits
    operations: float  # once they are expanded


def is_scalar_work(function: Any) -> bool:
    """False if the model calls an integrator, a Callback or the like, which SX cannot hold."""
    kinds = "SXFunction", "MXFunction", "Map"
    return all(any(map(own.is_a, kinds)) for own in function.find_functions())


def expanded(nlp: dict[str, Any], expand: bool | None) -> dict[str, Any]:
    """In SX, if it can be. Without the user's choice, only where that pays."""
    if not isinstance(nlp["x"], casadi.MX) or (expand is not None and not expand):
        return nlp
    function = casadi.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])
    if not (is_scalar_work(function) and (expand or _pays(function))):
        return nlp
    try:
        function = function.expand()
    except RuntimeError:  # some operations have no scalar form
        return nlp
    inputs = function.sx_in()
    return dict(zip("xpfg", [*inputs, *function.call(inputs, True, False)], strict=True))


def _pays(function: Any) -> bool:
    size = _size(function, known={})
    return size.operations <= SMALL + PER_NODE * size.nodes


def _size(function: Any, known: dict[int, _Size]) -> _Size:
    key = hash(function)
    if key in known:
        return known[key]
    if function.is_a("SXFunction"):
        size = _Size(0, function.n_instructions())
    elif function.is_a("Map"):
        inner = function.get_function("f")
        count = function.nnz_out() / max(1, inner.nnz_out())
        size = _Size(*(count * part for part in _size(inner, known)))
    else:
        size = _size_of_graph(function, known)
    known[key] = size
    return size


def _size_of_graph(function: Any, known: dict[int, _Size]) -> _Size:
    count = function.n_instructions()
    kinds = [function.instruction_id(k) for k in range(count)]
    if casadi.OP_ASSERTION in kinds:  # an expansion would drop it
        return _Size(count, math.inf)
    nodes, operations = float(count), 0.0
    light = [k for k in range(count) if kinds[k] not in _HEAVY and kinds[k] != casadi.OP_OUTPUT]
    if light:
        sample = np.random.default_rng(0).permutation(light)[:SAMPLES].tolist()
        operations = len(light) * float(np.mean([function.instruction_MX(k).nnz() for k in sample]))
    for k in range(count):
        if kinds[k] == casadi.OP_CALL:
            inner = _size(function.instruction_MX(k).which_function(), known)
            nodes, operations = nodes + inner.nodes, operations + inner.operations
        elif kinds[k] in _HEAVY:
            operations += _multiplications(function.instruction_MX(k), kinds[k])
    return _Size(nodes, operations)


def _multiplications(node: Any, kind: int) -> float:
    if kind == casadi.OP_MTIMES:  # its first operand is the one that the product is added to
        left, right = node.dep(1), node.dep(2)
        return float(left.nnz() * right.nnz() / max(1, right.size1()))
    entries = max(node.dep(i).nnz() for i in range(node.n_dep()))
    return float(entries if kind == casadi.OP_BILIN else entries**1.5)
