"""A first choice of basic columns for a sparse Jacobian, in near-linear time."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import (
    breadth_first_order,
    connected_components,
    maximum_bipartite_matching,
)

from rsqp.strategy import Array, Matrix

SHARES = (0.9, 0.3, 0.05, 1e-3, 1e-6)


def match(jacobian: Matrix, sizes: Array, tolerance: float) -> tuple[Array, Array]:
    """Rows, and a column for each, such that the paired entries are large.

    Hopcroft–Karp runs on the entries above a share of their row's largest. The share falls
    only in the rows that compete for too few columns. (A weighted matching is far slower.)
    """
    lengths = np.diff(jacobian.indptr)
    shares = np.abs(jacobian.data) / np.repeat(sizes, lengths)
    needed = np.full(sizes.size, SHARES[0])
    for lower in (*SHARES[1:], *[tolerance] * 3, None):
        kept = shares >= np.repeat(needed, lengths)
        starts = np.concatenate([[0], np.cumsum(kept)])[jacobian.indptr].astype(np.int32)
        entries = np.ones(starts[-1], dtype=bool), jacobian.indices[kept].astype(np.int32), starts
        graph = sparse.csr_array(entries, shape=jacobian.shape)
        order, columns = _maximum_matching(graph)
        rows = order[columns[order] >= 0]
        if rows.size == min(jacobian.shape) or lower is None:
            break
        competing = _competing(graph, columns)
        if (needed[competing] <= tolerance).all():
            break
        needed[competing] = lower
    return rows, columns[rows].astype(int)


def _maximum_matching(graph: Matrix) -> tuple[Array, Array]:
    """The rows in an order that keeps neighbours together, and each row's column or −1.

    On a long chain in random order Hopcroft–Karp needs hundreds of passes; in breadth-first
    order it needs a few.
    """
    count, size = graph.shape
    if graph.nnz <= 1.1 * count or count < 2000:
        return np.arange(count), maximum_bipartite_matching(graph, perm_type="column")
    # The nodes are the rows, then the columns, then a root that leads to each component.
    nodes, other = count + size, graph.tocsc()
    targets = np.concatenate([graph.indices + count, other.indices])
    starts = np.concatenate([graph.indptr, other.indptr[1:] + graph.nnz])
    links = sparse.csr_array((np.ones(targets.size), targets, starts), shape=(nodes, nodes))
    components, labels = connected_components(links, connection="strong")
    seeds = np.empty(components, dtype=targets.dtype)
    seeds[labels[::-1]] = np.arange(nodes)[::-1]
    targets = np.append(targets, seeds)
    rooted = np.ones(targets.size), targets, np.append(starts, targets.size).astype(targets.dtype)
    order = breadth_first_order(
        sparse.csr_array(rooted, shape=(nodes + 1,) * 2), nodes, return_predecessors=False
    )[1:]
    rows, columns = order[order < count].astype(int), order[order >= count] - count
    found = maximum_bipartite_matching(graph[rows][:, columns], perm_type="column")
    matched = np.empty(count, dtype=int)
    matched[rows] = np.where(found >= 0, columns[found], -1)
    return rows, matched


def _competing(graph: Matrix, columns: Array) -> Array:
    """The unmatched rows, and those that hold a column which one of them could use, and so on."""
    count, unmatched = columns.size, (columns < 0).nonzero()[0]
    holder = np.full(graph.shape[1], count)
    holder[columns[columns >= 0]] = (columns >= 0).nonzero()[0]
    targets = np.concatenate([holder[graph.indices], unmatched])
    links = np.ones(targets.size), targets, np.append(graph.indptr, targets.size)
    reach = sparse.csr_array(links, shape=(count + 1, count + 1))
    return np.asarray(breadth_first_order(reach, count, return_predecessors=False)[1:])
