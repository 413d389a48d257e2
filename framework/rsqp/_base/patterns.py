"""Sparse matrices whose pattern, as a rule, stays the same from one point to the next."""

from collections.abc import Callable

import numpy as np

from rsqp._base.arrays import Array, Matrix, with_entries


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """Whether two sparse matrices store their entries in the same places."""
    return first.shape == second.shape and all(
        a is b or (a.size == b.size and bool((a == b).all()))
        for a, b in ((first.indptr, second.indptr), (first.indices, second.indices))
    )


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
