"""A first choice of basic columns for a sparse Jacobian, in near-linear time."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import (
    breadth_first_order,
    connected_components,
    maximum_flow,
)

from rsqp.strategy import Array, Matrix, row_sizes

SHARES = (0.9, 0.3, 0.05, 1e-3, 1e-6)


def match(
    jacobian: Matrix, sizes: Array, tolerance: float, persists: bool = True
) -> tuple[Array, Array]:
    """Rows, and a column for each, such that the paired entries are large.

    The matching uses the entries above a share of their row's largest. If it `persists`, the share
    falls in the rows that compete for too few columns. (A weighted matching is far slower.)
    """
    lengths = np.diff(jacobian.indptr)
    shares = np.abs(jacobian.data) / np.repeat(sizes, lengths)
    needed = np.full(sizes.size, SHARES[0])
    for lower in (*SHARES[1:], *[tolerance] * 3, None):
        kept = shares >= np.repeat(needed, lengths)
        starts = np.append(0, np.cumsum(kept))[jacobian.indptr]
        graph = _graph(jacobian.indices[kept], starts, jacobian.shape[1])
        order, columns = _maximum_matching(graph)
        rows = order[columns[order] >= 0]
        if rows.size == min(jacobian.shape) or lower is None or not persists:
            break
        competing = _competing(graph, columns)
        if (needed[competing] <= tolerance).all():
            break
        needed[competing] = lower
    return rows, columns[rows].astype(int)


def match_all(square: Matrix) -> tuple[Array, Array]:
    """`match` for as many rows as can be paired, however small their entries."""
    rows, columns = match(square, row_sizes(square, 1e-300), 1e-300)
    if rows.size < square.shape[0]:
        order, found = _maximum_matching(_graph(square.indices, square.indptr))
        rows = order[found[order] >= 0]
        columns = found[rows].astype(int)
    return rows, columns


def _graph(targets: Array, starts: Array, width: int | None = None) -> Matrix:
    links = np.ones(targets.size, np.int32), targets.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(links, shape=(starts.size - 1, width or starts.size - 1))


def _maximum_matching(graph: Matrix) -> tuple[Array, Array]:
    """The rows in an order that keeps neighbours together, and each row's column or −1."""
    count = graph.shape[0]
    if graph.nnz and np.diff(graph.indptr).all():
        for end in (graph.indptr[:-1], graph.indptr[1:] - 1):  # often, no search is needed
            if np.bincount(graph.indices[end]).max() == 1:
                return np.arange(count), graph.indices[end]
        if np.abs(np.diff(graph.indices[graph.indptr[:-1]])).mean() < 10:
            return np.arange(count), _by_flow(graph)
    # A long chain in random order takes hundreds of passes; in breadth-first order, a few.
    rows, columns = _breadth_first(graph)
    found, matched = _by_flow(graph[rows][:, columns]), np.empty(count, dtype=int)
    matched[rows] = np.append(columns, -1)[found]
    return rows, matched


def _by_flow(graph: Matrix) -> Array:
    """Dinic's method. SciPy's Hopcroft–Karp can take exponential time on redundant rows."""
    count, size = graph.shape
    source, sink = count + size, count + size + 1
    targets = np.concatenate([graph.indices + count, np.full(size, sink), np.arange(count)])
    starts = np.concatenate([graph.indptr, graph.nnz + np.arange(1, size + 1), [targets.size] * 2])
    flow = maximum_flow(_graph(targets, starts), source, sink).flow
    used = (flow.data[: flow.indptr[count]] > 0).nonzero()[0]
    columns = np.full(count, -1)
    columns[flow.indptr.searchsorted(used, side="right") - 1] = flow.indices[used] - count
    return columns


def _breadth_first(graph: Matrix) -> tuple[Array, Array]:
    """The nodes are the rows, then the columns, then a root that leads to each component."""
    count, nodes, other = graph.shape[0], sum(graph.shape), graph.tocsc()
    targets = np.concatenate([graph.indices + count, other.indices])
    starts = np.concatenate([graph.indptr, other.indptr[1:] + graph.nnz])
    components, labels = connected_components(_graph(targets, starts), connection="strong")
    seeds = np.empty(components, dtype=int)
    seeds[labels[::-1]] = np.arange(nodes)[::-1]
    order = _reached(targets, starts, seeds)
    return order[order < count], order[order >= count] - count


def _competing(graph: Matrix, columns: Array) -> Array:
    """The unmatched rows, and those that hold a column which one of them could use, and so on."""
    holder = np.full(graph.shape[1], columns.size)
    holder[columns[columns >= 0]] = (columns >= 0).nonzero()[0]
    return _reached(holder[graph.indices], graph.indptr, (columns < 0).nonzero()[0])


def _reached(targets: Array, starts: Array, seeds: Array) -> Array:
    rooted = _graph(np.append(targets, seeds), np.append(starts, targets.size + seeds.size))
    return np.asarray(
        breadth_first_order(rooted, starts.size - 1, return_predecessors=False)[1:], dtype=int
    )
