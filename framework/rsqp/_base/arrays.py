"""Array types, and small helpers that the whole framework shares."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import _sparsetools

Array: TypeAlias = NDArray[Any]  # a NumPy array
Matrix: TypeAlias = Any  # a dense array, or a SciPy CSR array
EPSILON = float(np.finfo(float).eps)
DENSE_LIMIT = 100_000_000  # entries in any one dense matrix: 800 MB

_EMPTY = vars(sparse.csr_array((1, 1)))

T = TypeVar("T")


# On a small problem NumPy's own overhead is most of the time. Hence these helpers, and
# `a.dot(b)` for `a @ b` in the code that runs in every iteration.


def largest(values: Array) -> float:
    """The infinity norm: zero for an empty array, and NaN if there is one."""
    sizes = abs(values)
    return float(sizes.item(sizes.argmax())) if sizes.size else 0.0


def norm(vector: Array) -> float:
    """The 2-norm."""
    return math.sqrt(vector.dot(vector))


def total(vector: Array) -> float:
    """The 1-norm."""
    # BLAS adds a long vector in an order that depends on its address, so runs would not repeat.
    return float(blas.dasum(vector) if 0 < vector.size < 32 else abs(vector).sum())


def is_finite(values: Array) -> bool:
    """Whether an array of floats holds no NaN and no infinity."""
    return not values.size or bool(blas.dasum(values.ravel("K")) < math.inf)


def clip(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """`np.clip`, without its overhead on short arrays."""
    clipped: Array = np.minimum(np.maximum(values, lower), upper)
    return clipped


def dense(matrix: Matrix) -> Array:
    array: Array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return array


def row_sizes(matrix: Matrix, floor: float = 0.0) -> Array:
    """The largest magnitude in each row, or `floor` if that is larger."""
    sizes: Array
    if isinstance(matrix, np.ndarray):
        sizes = np.maximum.reduce(abs(matrix), 1, initial=floor)
    else:
        starts, sizes = matrix.indptr, np.full(matrix.shape[0], floor, dtype=float)
        filled = (starts[1:] > starts[:-1]).nonzero()[0]
        if filled.size:
            sizes[filled] = np.maximum(np.maximum.reduceat(abs(matrix.data), starts[filled]), floor)
    return sizes


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A sparse matrix that shares this one's pattern, without the checks of SciPy's constructor."""
    twin = object.__new__(type(matrix))
    twin.__dict__.update(vars(matrix), data=entries)
    return twin


def magnitudes(matrix: Matrix) -> Matrix:
    """The absolute value of each entry."""
    return abs(matrix) if isinstance(matrix, np.ndarray) else with_entries(matrix, abs(matrix.data))


def independent_rows(matrix: Array) -> Array:
    """As many as there are columns, chosen by QR with pivoting."""
    pivots = lapack.dgeqp3(matrix.T)[1] - 1
    return np.sort(pivots[: matrix.shape[1]])


def compressed(starts: Array, columns: Array, width: int, entries: Array | None = None) -> Matrix:
    """A CSR array whose pattern cannot change. The columns of each row must be sorted."""
    matrix = object.__new__(sparse.csr_array)
    matrix.__dict__.update(
        _EMPTY,
        _shape=(starts.size - 1, width),
        data=np.ones(columns.size) if entries is None else entries,
        indices=read_only(columns.astype(np.int32)),
        indptr=read_only(starts.astype(np.int32)),
        _has_sorted_indices=True,
        _has_canonical_format=True,
    )
    return matrix


def scaled_matrix(matrix: Matrix, rows: Array | None, columns: Array | None = None) -> Matrix:
    """The matrix with each row and each column multiplied by its factor. None stands for ones."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if columns is None else matrix * columns
        return matrix if rows is None else matrix * rows[:, None]
    data = matrix.data if columns is None else matrix.data * columns[matrix.indices]
    data = data if rows is None else data * rows.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    return with_entries(matrix, data)


def times(matrix: Matrix, vector: Array) -> Array:
    """matrix · vector. For a small CSR array, SciPy's checks take longer than the product."""
    if type(matrix) is not sparse.csr_array or vector.shape != (shape := matrix.shape)[1:]:
        return np.asarray(matrix.dot(vector))
    product = np.zeros(shape[0])
    _sparsetools.csr_matvec(*shape, matrix.indptr, matrix.indices, matrix.data, vector, product)
    return product


def transposed_times(matrix: Matrix, vector: Array) -> Array:
    """matrixᵀ · vector, without forming the transpose."""
    if type(matrix) is not sparse.csr_array or vector.shape != (shape := matrix.shape)[:1]:
        return np.asarray(matrix.T.dot(vector))
    product, parts = np.zeros(shape[1]), (matrix.indptr, matrix.indices, matrix.data)
    _sparsetools.csc_matvec(shape[1], shape[0], *parts, vector, product)
    return product


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


class lazy(Generic[T]):
    """Makes a method an attribute that is computed on first use. The class must not have slots.

    It is `functools.cached_property` without the class-wide lock that this takes in Python 3.11.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


class part_of(Generic[T]):
    """An attribute that a method sets, along with others. Reading any of them first calls it."""

    def __init__(self, method: Callable[[Any], None]) -> None:
        self._method = method

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        self._method(instance)
        value: T = instance.__dict__[self._name]
        return value


def keep_freed_memory() -> None:
    """Allocate and free one block of nearly 32 MB, without touching it.

    glibc then recycles blocks up to that size, as it would after any such array. Until then it
    hands each back to the system, and the page faults cost a large solve a fifth of its time.
    """
    np.empty(32 * 2**20 - 2**16, dtype=np.uint8)
