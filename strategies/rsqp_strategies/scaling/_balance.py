"""Sizes for the variables of a model whose units are arbitrary, from its Jacobian and its start."""

import numpy as np
from scipy import sparse

from rsqp.strategy import Array, Matrix, Snapshot, scaled_matrix

IMBALANCE = 3.0  # in the natural logarithm of an entry, on average
ROUNDING = 1e-15  # a slope or a value below this is what rounding leaves of a zero, as of sin π
CANCELLED = 20.0  # in the logarithm: such an entry must also be this far below its row
MANY_ROWS = 2500
UNFELT = 10.0
VANISHED = 30.0  # this far below its row and its column, an entry tells nothing of their units


def is_unbalanced(jacobian: Matrix, sizes: Array) -> bool:
    """Whether other sizes of the variables would bring the entries of each row much closer."""
    rows, columns, logs = _logarithms(scaled_matrix(jacobian, None, sizes))
    # A parameter of a fine grid enters each row through the step, and is tiny there in any unit.
    is_kept = np.bincount(columns)[columns] <= MANY_ROWS
    rows, columns, logs = rows[is_kept], columns[is_kept], logs[is_kept]
    if not logs.size or np.ptp(logs) <= 2 * IMBALANCE:
        return False

    def centred(values: Array, groups: Array) -> Array:
        return np.asarray(values - (np.bincount(groups, values) / np.bincount(groups))[groups])

    spread = centred(logs, rows)
    if _total(spread) <= IMBALANCE * logs.size:
        return False
    return _total(spread) - _total(centred(centred(spread, columns), rows)) > IMBALANCE * logs.size


def _logarithms(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The row, the column and log|entry| of each entry that is not zero, or as good as."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        logs = np.log(np.abs(matrix[rows, columns]))
    else:
        rows, kept = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.data != 0
        rows, columns, logs = rows[kept], matrix.indices[kept], np.log(np.abs(matrix.data[kept]))
    if not logs.size or logs.max() - logs.min() < VANISHED:
        return rows, columns, logs
    by_row, by_column = (np.full(size, -np.inf) for size in matrix.shape)
    np.maximum.at(by_row, rows, logs)
    np.maximum.at(by_column, columns, logs)
    kept = logs > np.minimum(by_row[rows], by_column[columns]) - VANISHED
    # At a symmetric start, whole columns can hold nothing but what is left of a cancellation.
    kept &= logs > np.minimum(by_row[rows] - CANCELLED, np.log(ROUNDING))
    return rows[kept], columns[kept], logs[kept]


def _total(values: Array) -> float:
    return float(np.abs(values).sum())


def balanced_sizes(start: Snapshot, usual: Array) -> Array:
    """Curtis and Reid's scaling, which brings log|Jᵢⱼ| nearest to zero, tied to the start's sizes.

    The result changes with a variable's unit just as the variable does, and with no row's unit.
    """
    (rows, columns, logs), (count, size) = _logarithms(start.jacobian), start.jacobian.shape
    # The unknowns are the logarithms of the variables' sizes, and then of the rows'.
    # A start on a tiny bound only says that the variable is positive.
    is_guard = ((start.x == start.lower) | (start.x == start.upper)) & (abs(start.x) < 1e-3)
    known = np.abs(np.append(start.x * ~is_guard, start.excess))
    weights = np.where(
        known > 0,
        np.append(np.full(size, 100.0), np.full(count, 1e-1)),
        np.append(np.full(size, 3e-2), np.full(count, 1e-6)),
    )
    right = weights * np.log(np.where(known > 0, known, 1.0))
    right += np.append(-np.bincount(columns, logs, size), np.bincount(rows, logs, count))
    ends = np.append(columns, size + rows), np.append(size + rows, columns)
    links = sparse.csr_array((-np.ones(2 * logs.size), ends), (size + count,) * 2)
    diagonal = weights + np.bincount(ends[0], None, size + count)
    nothing = sparse.csr_array((0, size + count))
    found = start.kkt.factorize(links, nothing, diagonal, np.zeros(0)).solve(right)
    # A start that is only a zero's rounding error leaves a size at which no row feels the variable.
    peaks = np.full(size, -np.inf)
    np.maximum.at(peaks, columns, logs + found[columns] - found[size + rows])
    sizes = np.exp(found[:size])
    return np.asarray(np.where(peaks < -UNFELT, np.maximum(sizes, usual), sizes))
