"""Sparsity patterns, which a model may change between calls."""

from collections.abc import Callable

import numpy as np

from rsqp.strategy import Matrix


def same_pattern(first: Matrix, second: Matrix) -> bool:
    return first.shape == second.shape and all(
        np.array_equal(a, b)
        for a, b in ((first.indptr, second.indptr), (first.indices, second.indices))
    )


def numbered(matrix: Matrix) -> Matrix:
    """The same pattern with entries 1, 2, 3, …, which tell where a reordering takes each one."""
    numbers = np.arange(1, matrix.indices.size + 1)
    return type(matrix)((numbers, matrix.indices, matrix.indptr), shape=matrix.shape)


def filler(numbers: Matrix) -> Callable[[Matrix], Matrix]:
    """Given a reordered part of `numbered(m)`: a function that takes that part of m's like."""
    kind, indices, starts, shape = type(numbers), numbers.indices, numbers.indptr, numbers.shape
    places = numbers.data - 1
    return lambda source: kind((source.data.take(places), indices, starts), shape=shape)
