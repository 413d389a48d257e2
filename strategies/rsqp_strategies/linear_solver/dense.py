from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    DENSE_LIMIT,
    Array,
    BreakdownError,
    Factorization,
    LinearSolver,
    Matrix,
    Strategy,
    Structure,
)
from rsqp_strategies._numerics import too_large


@attrs.frozen(eq=False)
class _Factors(Factorization):
    lu: Array
    pivots: Array

    def solve(self, right: Array, transpose: bool = False) -> Array:
        solution: Array = lapack.dgetrs(self.lu, self.pivots, right, trans=int(transpose))[0]
        return solution


@attrs.frozen
class Dense(LinearSolver):
    """LAPACK's LU, for a small or a dense Jacobian."""

    name = "dense"
    needs_basis = False  # a step with no basis does without it, and says so

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        size = 0 if structure.is_simulator else min(structure.equalities, structure.variables)
        return too_large(size, size, DENSE_LIMIT, "Give a sparse Jacobian, and choose 'superlu'.")

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        lu, pivots, zero = lapack.dgetrf(
            matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        )
        if zero:
            raise BreakdownError("the basic columns are singular")
        return _Factors(lu, pivots)
