"""Checks on what a callback returned."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import DENSE_LIMIT, Array, Matrix, with_entries
from rsqp._base.errors import EvaluationError, InputError
from rsqp._model.inputs import broadcast

JACOBIAN = "the residuals' jacobian"
TO_FIT = "To minimise the squares of residuals, use rsqp.least_squares or rsqp.Residuals."


def _numeric(returned: Any, name: str) -> Array:
    try:
        array = np.asarray(returned)
        if array.dtype.kind in "fiubc":
            return array
        if returned is not None and array.dtype == object:
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must return an array of numbers, found {returned!r:.80}")


def _real(array: Array, name: str) -> Array:
    if array.dtype.kind == "c" and array.imag.any():
        raise EvaluationError(f"{name} returned complex values")
    return array.real


def vector(
    returned: Any, size: int | None, name: str, complex_ok: bool = False, any_shape: bool = False
) -> Array:
    """A private copy with `size` entries; a row or a column will do."""
    if isinstance(returned, float) and size in (1, None):
        return np.array([returned])
    if type(returned) is np.ndarray and returned.shape == (size,) and returned.dtype.char == "d":
        return returned.copy()
    array = _numeric(returned, name)
    if (size is not None and array.size != size) or (
        array.ndim > 1 and not any_shape and array.size not in array.shape
    ):
        if name == "objective":
            raise InputError(f"objective: expected a number, found shape {array.shape}. {TO_FIT}")
        expected = "m" if size is None else size
        raise InputError(f"{name}: expected shape ({expected},), found shape {array.shape}")
    if complex_ok:
        return array.astype(complex).reshape(-1)
    return (array if array.dtype == float else _real(array, name)).astype(float).reshape(-1)


def residuals(returned: Any, size: int | None) -> Array:
    """A private copy. `size` is their number at the first point, once that is known."""
    if type(returned) is np.ndarray and returned.shape == (size,) and returned.dtype.char == "d":
        return returned.copy()
    array = _numeric(returned, "residuals")
    if array.ndim > 1 and array.size not in array.shape:
        raise InputError(f"residuals: expected a vector, found shape {array.shape}. Ravel them.")
    if not array.size and size is None:
        raise InputError("residuals: there are none, so there is nothing to fit. Check the data.")
    if size not in (None, array.size):
        raise InputError(
            f"residuals: their number changed from {size} to {array.size}. It must stay the same, "
            "so give a weight of 0 to a point that is to be left out."
        )
    if size is None and array.dtype.kind == "c":
        raise InputError("residuals: they are complex. Join their real and imaginary parts.")
    return vector(array, size, "residuals")


def matrix(returned: Any, shape: tuple[int, int], name: str) -> Matrix:
    """A matrix of the given shape; a flat vector will do for one row or one column."""
    if name == JACOBIAN and isinstance(returned, LinearOperator):
        returned = _entries_of(returned)
    is_ready = type(returned) is np.ndarray and returned.dtype.char == "d"
    is_operator = name == "hessian" and isinstance(returned, LinearOperator)
    if not (is_ready or is_operator or isinstance(returned, sparse.sparray | sparse.spmatrix)):
        returned = _numeric(returned, name)
        returned = returned if returned.dtype.char == "d" else _real(returned, name).astype(float)
    if returned.shape == shape:
        return returned
    if is_ready and (1, *returned.shape) == shape:  # a gradient, as a rule
        return returned[None]
    if 1 in shape and math.prod(returned.shape) == max(shape) == max((1, *returned.shape)):
        return returned.reshape(shape)
    expected = (shape[1],) if name == "gradient" else shape
    raise InputError(f"{name}: expected shape {expected}, found shape {returned.shape}")


def _entries_of(operator: LinearOperator) -> Matrix:
    """By a product for each column."""
    count, size = operator.shape
    if count * size > DENSE_LIMIT:
        raise InputError(
            f"{JACOBIAN} is a {count:,}×{size:,} operator, whose entries would take too long to "
            "find. Return a sparse array, or give the sparsity and no jacobian."
        )
    columns = [sparse.csr_array(operator.matvec(np.eye(1, size, j)[0])[None]) for j in range(size)]
    return sparse.vstack(columns).T


def owned(given: Matrix) -> Matrix:
    """A copy that no callback can reach, dense or in canonical CSR form."""
    if isinstance(given, np.ndarray):
        return given.copy()
    if type(given) is sparse.csr_array and given.dtype == float:  # the usual case, made cheap
        copy = with_entries(given, given.data.copy())
        is_fixed = not (given.indices.flags.writeable or given.indptr.flags.writeable)
        if is_fixed and given.has_canonical_format:
            return copy  # a pattern that cannot change is shared, which makes it quick to recognise
        copy.indices, copy.indptr = given.indices.copy(), given.indptr.copy()
        copy.__dict__.pop("_has_canonical_format", None)  # the user may have edited it in place
        copy.__dict__.pop("_has_sorted_indices", None)
    else:
        copy = sparse.csr_array(given, dtype=float, copy=True)
    copy.sum_duplicates()
    return copy


def finite(values: Array, name: str, place: Callable[[int], str] | None = None) -> Array:
    """`place` says where an entry belongs, from its index in the flattened values."""
    if values.size and not blas.dasum(values.ravel("K").view(float)) < math.inf:
        where = place(int(np.isfinite(values).argmin())) if place else ""
        raise EvaluationError(f"{name} returned NaN or infinity {where}".rstrip())
    return values


def scales(values: Any, size: int, name: str) -> Array:
    """Positive sizes, with NaN for each that is not given."""
    if values is None:
        return np.zeros(size) + np.nan
    array = broadcast(values, size, name)
    if ((array <= 0) | (array == np.inf)).any():
        raise InputError(f"{name} must be positive and finite")
    return array


def positive(values: Any, size: int, name: str) -> Array:
    array = broadcast(values, size, name)
    if not ((array > 0) & (array < np.inf)).all():
        raise InputError(f"{name} must be positive and finite")
    return array
