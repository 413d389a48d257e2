"""Products with a sparse matrix that is held as plain arrays.

They call SciPy's compiled kernels directly. Its classes take longer to check their arguments than
a small product takes, and can neither work on a range of rows nor add to a vector in place.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import _sparsetools

from rsqp._base.arrays import Array


class Rows(NamedTuple):
    """A matrix in compressed sparse rows. Both index arrays have one type."""

    starts: Array
    columns: Array
    entries: Array

    def part(self, first: int, end: int) -> "Rows":
        return Rows(self.starts[first : end + 1], self.columns, self.entries)

    def add_product(self, vector: Array, to: Array) -> None:
        _sparsetools.csr_matvec(to.size, vector.size, *self, vector, to)

    def add_transposed_product(self, vector: Array, to: Array) -> None:
        _sparsetools.csc_matvec(to.size, vector.size, *self, vector, to)


def spans(starts: Array, lengths: Array) -> Array:
    """The integers of several ranges, one range after another."""
    ends = lengths.cumsum()
    shifts = (starts - ends + lengths).repeat(lengths)
    return np.asarray(shifts + np.arange(shifts.size))


def run_starts(keys: Array) -> Array:
    """Where each run of equal keys begins, and then their number."""
    is_start = np.empty(keys.size + 1, dtype=bool)
    is_start[0] = is_start[-1] = True
    np.not_equal(keys[1:], keys[:-1], out=is_start[1:-1])
    return is_start.nonzero()[0]


def sorted_with_order(keys: Array) -> tuple[Array, Array]:
    """A stable sort of integers from zero up. Packed with its index, a key sorts much faster."""
    bits = keys.size.bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 62:
        order = keys.argsort(kind="stable")
        return keys[order], order
    packed = keys.astype(np.int64, copy=False) << bits
    packed |= np.arange(keys.size)
    packed.sort()
    return packed >> bits, packed & ((1 << bits) - 1)


def starts_of(rows: Array, count: int) -> Array:
    """The `starts` of `count` rows, from the row of each entry."""
    starts = np.zeros(count + 1, dtype=np.intp)
    np.bincount(rows, minlength=count).cumsum(out=starts[1:])
    return starts
