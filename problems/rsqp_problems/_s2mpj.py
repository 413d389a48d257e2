"""Spares S2MPJ most of its time on a small problem, which goes into indexing sparse matrices.

Values and first derivatives stay the same to the last bit.
"""

from types import FunctionType, MethodType
from typing import Any

import numpy as np
from scipy import sparse

MAX_ENTRIES = 10_000_000  # in the dense Hessians of all rows


class _Dense(np.ndarray[Any, Any]):
    """An array that answers the calls which S2MPJ makes of a sparse matrix."""

    def toarray(self) -> Any:
        return np.asarray(self)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return found[None] if np.ndim(found) == 1 else found

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value.toarray() if sparse.issparse(value) else value)

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return super().__iadd__(other.toarray() if sparse.issparse(other) else other)


def _matrix(source: Any) -> Any:
    return np.zeros(source).view(_Dense) if isinstance(source, tuple) else sparse.csr_matrix(source)


def quicken(native: Any) -> None:
    if (1 + getattr(native, "m", 0)) * native.n**2 > MAX_ENTRIES:
        return
    if hasattr(native, "A"):
        native.A = native.A.toarray().view(_Dense)
    summing = type(native).evalgrsum
    names = summing.__globals__ | {"lil_matrix": _matrix}
    native.evalgrsum = MethodType(FunctionType(summing.__code__, names), native)
