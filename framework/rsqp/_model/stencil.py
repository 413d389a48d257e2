"""Where finite differences probe, and where in a Jacobian their results go."""

from collections.abc import Callable, Iterable

import attrs
import numpy as np
from scipy import sparse

from rsqp._base.arrays import Array, Matrix, clip

Probe = Callable[[Iterable[Array]], Iterable[Array | None]]  # the values at each point, if any


def colour_columns(pattern: Matrix) -> list[Array]:
    """Groups of a CSC pattern's columns that share no row, so that one probe serves a group."""
    starts, rows = pattern.indptr.tolist(), pattern.indices.tolist()
    taken = [0] * pattern.shape[0]  # a bit for each colour that the row has met
    colours = np.empty(pattern.shape[1], dtype=int)
    for column in range(colours.size):
        own = rows[starts[column] : starts[column + 1]]
        forbidden = 0
        for row in own:
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    order = np.argsort(colours, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(colours[order])) + 1)


@attrs.frozen(eq=False)
class Box:
    """Where probes may go, and the size below which a variable counts as zero."""

    lower: Array
    upper: Array
    typical: Array

    def sizes(self, x: Array) -> Array:
        """Powers of two, so that steps in proportion to them are exact."""
        sizes = np.maximum(np.abs(x), self.typical)
        return np.asarray(np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))))

    def offsets(self, x: Array, steps: Array, count: int) -> list[Array]:
        """One offset a variable, or two for second order: central where both sides have room."""
        above, below = self.upper - x, x - self.lower
        forward = (above >= count * steps) | (above >= below)
        one_sided = np.where(
            forward, np.minimum(steps, above / count), -np.minimum(steps, below / count)
        )
        if count == 1:
            return [one_sided]
        central = (above >= steps) & (below >= steps)
        return [np.where(central, steps, one_sided), np.where(central, -steps, 2 * one_sided)]


class Stencil:
    """A dense Jacobian, one variable a probe. Its entries are held a column after another."""

    def __init__(self, probe: Probe, box: Box) -> None:
        self.probe, self.box, self.free = probe, box, box.lower < box.upper

    def changes(
        self, x: Array, values: Array, offsets: Array, chosen: Array
    ) -> tuple[Array, Array]:
        """Each entry's change, which is NaN if not chosen or undefined, and each column's move."""
        target = (
            clip(x + offsets, self.box.lower, self.box.upper)
            if offsets.dtype == float
            else x + offsets
        )
        groups = self._groups(chosen & (target != x))

        def point(group: Array) -> Array:
            moved = x.astype(target.dtype)
            moved[group] = target[group]
            return moved

        entries = np.full(self._shape(values.size), np.nan, target.dtype)
        for group, found in zip(groups, self.probe(map(point, groups)), strict=True):
            if found is not None:
                self._put(entries, group, found - values)
        return entries, target - x

    def _groups(self, chosen: Array) -> list[Array]:
        return list(chosen.nonzero()[0])

    def _shape(self, rows: int) -> tuple[int, ...]:
        return self.free.size, rows

    def _put(self, entries: Array, group: Array, change: Array) -> None:
        entries[group] = change

    def by_column(self, values: Array) -> Array:
        """One value a column, for each of its entries."""
        return values[:, None]

    def by_row(self, values: Array) -> Array:
        return values

    def column_maxima(self, entries: Array) -> Array:
        return np.asarray(entries.max(axis=1, initial=0))

    def row_maxima(self, entries: Array, rows: int) -> Array:
        return np.asarray(entries.max(axis=0, initial=0))

    def column_sums(self, entries: Array) -> Array:
        return np.asarray(np.add.reduce(entries, axis=1))

    def product(self, entries: Array, vector: Array, rows: int) -> Array:
        """Of their matrix with a vector."""
        return np.asarray(vector.dot(entries))

    def matrix(self, entries: Array, rows: int) -> Matrix:
        return np.ascontiguousarray(entries.T)


class SparseStencil(Stencil):
    """One probe for all the variables of a colour."""

    def __init__(self, probe: Probe, box: Box, pattern: Matrix) -> None:
        super().__init__(probe, box)
        pattern = sparse.csc_array(pattern, dtype=float)
        pattern.sum_duplicates()
        self._rows, self._colours = pattern.indices, colour_columns(pattern)
        self._columns = np.repeat(np.arange(self.free.size), np.diff(pattern.indptr))
        self._starts = pattern.indptr

    def _groups(self, chosen: Array) -> list[Array]:
        return [group for colour in self._colours if (group := colour[chosen[colour]]).size]

    def _shape(self, rows: int) -> tuple[int, ...]:
        return (self._rows.size,)

    def _put(self, entries: Array, group: Array, change: Array) -> None:
        first, counts = self._starts[group], self._starts[group + 1] - self._starts[group]
        places = np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)
        entries[places] = change[self._rows[places]]

    def by_column(self, values: Array) -> Array:
        return np.asarray(values[self._columns])

    def by_row(self, values: Array) -> Array:
        return np.asarray(values[self._rows])

    def column_maxima(self, entries: Array) -> Array:
        return _maxima(entries, self._columns, self.free.size)

    def row_maxima(self, entries: Array, rows: int) -> Array:
        return _maxima(entries, self._rows, rows)

    def column_sums(self, entries: Array) -> Array:
        return np.bincount(self._columns, entries, self.free.size).astype(float, copy=False)

    def product(self, entries: Array, vector: Array, rows: int) -> Array:
        terms = entries * vector[self._columns]
        return np.bincount(self._rows, terms, rows).astype(float, copy=False)

    def matrix(self, entries: Array, rows: int) -> Matrix:
        return sparse.csr_array((entries, (self._rows, self._columns)), (rows, self.free.size))


def _maxima(entries: Array, places: Array, size: int) -> Array:
    found = np.zeros(size, entries.dtype)
    np.maximum.at(found, places, entries)
    return found
