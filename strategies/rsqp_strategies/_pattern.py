"""Sparsity patterns, which a model may change between calls."""

import numpy as np

from rsqp.strategy import Matrix


def same_pattern(first: Matrix, second: Matrix) -> bool:
    return first.shape == second.shape and all(
        a is b or np.array_equal(a, b)
        for a, b in ((first.indptr, second.indptr), (first.indices, second.indices))
    )


def numbered(matrix: Matrix) -> Matrix:
    """The same pattern with entries 1, 2, 3, …, which tell where a reordering takes each one."""
    numbers = np.arange(1, matrix.indices.size + 1, dtype=matrix.indices.dtype)
    return type(matrix)((numbers, matrix.indices, matrix.indptr), shape=matrix.shape)


def filled(numbers: Matrix, source: Matrix) -> Matrix:
    """A reordered part of `numbered(source)`, with the entries of `source` put back."""
    entries = source.data.take(numbers.data - 1)
    return type(numbers)((entries, numbers.indices, numbers.indptr), shape=numbers.shape)
