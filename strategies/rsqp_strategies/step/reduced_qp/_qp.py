"""The QP in the null space, from B or from its triangular factor."""

import numpy as np
from scipy.linalg import blas

from rsqp.strategy import Array, Curvature, Model, solve_dense_qp, triangular_factor


class Damped(Curvature):
    """B + damping · I, for Levenberg and Marquardt's step."""

    def __init__(self, plain: Curvature, damping: float) -> None:
        self._plain = plain
        self._damping = damping
        self._factor = plain.upper_factor()
        if self._factor is not None:
            ridge = damping**0.5 * np.eye(len(self._factor))
            self._factor = triangular_factor(np.concatenate([self._factor, ridge]))

    def matrix(self) -> Array:
        matrix = self._plain.matrix()
        return matrix + self._damping * np.eye(len(matrix))

    def upper_factor(self) -> Array | None:
        return self._factor


def solve_reduced_qp(
    curvature: Curvature,
    *,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    guess: Array,
    model: Model,
) -> tuple[Array, Array] | None:
    """As `solve_dense_qp`. With a factor T it works in u = T p, so that B is never formed."""
    factor = curvature.upper_factor()
    if factor is None or not gradient.size:
        matrix = curvature.matrix()
        return solve_dense_qp(matrix, gradient, rows, lower, upper, guess=guess, model=model)

    step = -curvature.solve(gradient)
    values = rows.dot(step)
    if ((lower <= values) & (values <= upper)).all():
        return step, np.zeros(lower.size)
    found = solve_dense_qp(
        hessian=np.eye(gradient.size),
        gradient=blas.dtrsv(factor, gradient, trans=1),
        rows=blas.dtrsm(1.0, factor, rows, side=1),
        lower=lower,
        upper=upper,
        guess=guess,
        model=model,
    )
    if found is None:
        return None
    return blas.dtrsv(factor, found[0]), found[1]
