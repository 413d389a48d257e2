"""Sparse matrices whose pattern, as a rule, stays the same from one point to the next."""

from collections.abc import Callable

import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, with_entries
from rsqp._base.products import spans


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """Whether two sparse matrices store their entries in the same places."""
    if first.indices is second.indices and first.indptr is second.indptr:
        return bool(first.shape == second.shape)
    return first.shape == second.shape and all(
        a.size == b.size and bool((a == b).all())
        for a, b in ((first.indptr, second.indptr), (first.indices, second.indices))
    )


def rows_of(matrix: Matrix) -> Array:
    """The row of each entry of a CSR array."""
    starts = matrix.indptr
    return np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])


def selected(matrix: Matrix, rows: Array, columns: Array) -> tuple[Matrix, Array]:
    """The pattern of some rows and sorted columns, and the places of its entries in the matrix."""
    starts, width = matrix.indptr, matrix.shape[1]
    lengths = (starts[1:] - starts[:-1])[rows]
    places, starts = spans(starts[rows], lengths), np.concatenate([[0], lengths.cumsum()])
    indices = matrix.indices[places]
    if columns.size < width:
        renumbered = np.full(width, -1)
        renumbered[columns] = np.arange(columns.size)
        is_kept = (indices := renumbered[indices]) >= 0
        starts = np.concatenate([[0], is_kept.cumsum()])[starts]
        places, indices = places[is_kept], indices[is_kept]
    return compressed(starts, indices, columns.size), places


class Union:
    """Keeps a pattern fixed, though the matrices may be dense or leave out their zeros."""

    def __init__(self) -> None:
        self.pattern: Matrix = None  # of all entries so far
        self._keys: Array | None = None

    def entries(self, matrix: Matrix) -> Array:
        """In the order of the pattern, which grows if it must."""
        if isinstance(matrix, np.ndarray):
            flat = matrix.ravel()
            if self._keys is not None:
                entries = flat[self._keys]
                if np.count_nonzero(entries) == np.count_nonzero(flat):
                    return entries
            keys = flat.nonzero()[0]
            values = flat[keys]
        elif self.pattern is None or same_pattern(matrix, self.pattern):
            self.pattern = matrix if self.pattern is None else self.pattern
            return np.asarray(matrix.data)
        else:
            keys, values = _keys(matrix), matrix.data
        known = self._keys = _keys(self.pattern) if self._keys is None else self._keys
        places = known.searchsorted(keys)
        if self.pattern is None or not np.array_equal(np.append(known, -1)[places], keys):
            known = self._keys = np.union1d(known, keys)
            (count, width), places = matrix.shape, known.searchsorted(keys)
            self.pattern = compressed(
                known.searchsorted(np.arange(count + 1) * width), known % width, width
            )
        return np.bincount(places, values, known.size).astype(float, copy=False)


def _keys(matrix: Matrix) -> Array:
    if matrix is None:
        return np.zeros(0, dtype=int)
    return np.asarray(rows_of(matrix) * matrix.shape[1] + matrix.indices)


class Rearrangement:
    """A function that picks, moves or stacks the entries of sparse matrices, and does no more.

    SciPy takes long over that, so where each entry goes is worked out once for each pattern.
    """

    def __init__(self, function: Callable[..., Matrix]) -> None:
        self._function = function
        self._known: tuple[tuple[Matrix, ...], Matrix, Array] | None = None

    def __call__(self, *matrices: Matrix) -> Matrix:
        if self._known is None or not all(map(same_pattern, self._known[0], matrices)):
            ends = np.cumsum([0, *(matrix.data.size for matrix in matrices)]) + 1
            numbered = tuple(
                with_entries(m, np.arange(a, b))
                for m, a, b in zip(matrices, ends, ends[1:], strict=False)
            )
            result = self._function(*numbered)
            self._known = numbered, result, result.data - 1
        entries = np.concatenate([m.data for m in matrices]) if matrices[1:] else matrices[0].data
        return with_entries(self._known[1], entries.take(self._known[2]))
