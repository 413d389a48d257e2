"""`minimize_ipopt` reads only the lower triangle of a Hessian, and SciPy's `minimize` all of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


def from_triangle(function: Any) -> Any:
    if not callable(function):
        return function

    def whole(*arguments: Any, **keywords: Any) -> Any:
        matrix = function(*arguments, **keywords)
        if sparse.issparse(matrix):
            return sparse.tril(matrix) + sparse.tril(matrix, -1).T
        is_square = np.ndim(matrix) == 2 and len(set(np.shape(matrix))) == 1
        if is_square and not isinstance(matrix, LinearOperator):
            return np.tril(matrix) + np.tril(matrix, -1).T
        return matrix

    return whole


def with_whole_hessians(constraints: Any) -> Any:
    if isinstance(constraints, list | tuple):
        return [with_whole_hessians(own) for own in constraints]
    if isinstance(constraints, Mapping) and "hess" in constraints:
        return {**constraints, "hess": from_triangle(constraints["hess"])}
    return constraints
