"""How much work and memory the factors of a pattern take."""

import sys
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rsqp.strategy import Array, Matrix, compressed, with_entries

THIN = 1e9  # multiplications, about half a second: with a lower bound, nothing is predicted
BYTES = 32  # for each entry of L, with the copies that the libraries make
MODEST = 2e8  # bytes, which are not worth asking the system about


class Fill(NamedTuple):
    work: float  # multiplications
    entries: float  # of L

    @classmethod
    def of(cls, counts: Array) -> "Fill":
        """From the lengths of L's columns."""
        counts = counts.astype(float)
        return cls(float(counts.dot(counts)), float(counts.sum()))


def transposed(pattern: Matrix) -> tuple[Matrix, Array]:
    """The upper triangle, and the place in the lower one of each of its entries."""
    numbered = with_entries(pattern, np.arange(pattern.data.size)).tocsc()
    return compressed(numbered.indptr, numbered.indices, pattern.shape[0]), numbered.data


def as_feral(upper: Matrix) -> Any:
    import feral

    starts, rows = upper.indptr.astype(np.int64), upper.indices.astype(np.int64)
    return feral.CscMatrix(upper.shape[0], starts, rows, upper.data)


def predicted(pattern: Matrix) -> Fill | None:
    """For a minimum-degree ordering; or None if a cheap bound shows that the factors are thin."""
    if pattern.shape[0] ** 3 / 3 < THIN or _envelope(pattern).work < THIN:
        return None
    import feral

    return Fill.of(
        np.asarray(feral.analyze(as_feral(transposed(pattern)[0]), ordering="amd").col_counts)
    )


def _envelope(pattern: Matrix) -> Fill:
    """Of the band that Cuthill and McKee's ordering gives, with the dense rows set aside."""
    size, lengths = pattern.shape[0], np.diff(pattern.indptr)
    rows, columns = np.arange(size).repeat(lengths), pattern.indices
    is_dense = lengths + np.bincount(columns, minlength=size) > 5 * size**0.5
    if is_dense.any():
        pattern = with_entries(pattern, 1.0 * ~(is_dense[rows] | is_dense[columns]))
    whole = pattern + pattern.T  # which drops the zeros
    places = np.empty(size, dtype=int)
    places[reverse_cuthill_mckee(whole, symmetric_mode=True)] = np.arange(size)
    filled = np.diff(whole.indptr).nonzero()[0]
    if not filled.size:
        return Fill.of(np.full(size, size))
    first = np.minimum.reduceat(places[whole.indices], whole.indptr[filled])
    return Fill.of(places[filled] - first + 1 + np.count_nonzero(is_dense))


def require_memory(needed: float) -> None:
    """The libraries would end the process if an allocation failed."""
    if needed < MODEST:
        return
    free = psutil.virtual_memory().available
    if sys.platform == "linux":
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    if needed > free:
        raise MemoryError(
            f"the factors of the KKT matrix need about {needed / 1e9:.2g} GB, "
            f"and {free / 1e9:.2g} GB are free"
        )
