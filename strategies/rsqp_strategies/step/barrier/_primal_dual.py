"""Newton's equations for a barrier problem."""

import numpy as np

from rsqp.strategy import Array, KKTSystems, NoBasis, Regularization, WholeHessian, with_entries
from rsqp_strategies.step.barrier._interior import Interior


class PrimalDual:
    """[W + Σ + δ_w I, Aᵀ; A, −δ_c I], with s, r and the duals condensed out.

    Σ is duals / slacks, and 1 / δ for r.
    """

    def __init__(
        self,
        here: Interior,
        hessian: WholeHessian,
        kkt: KKTSystems,
        *,
        primal: float,
        dual: float,
        shift_slacks: bool = True,
    ) -> None:
        self.dual = dual  # δ_c
        self._hessian = hessian
        self._size = here.point.inner.x.size
        self._diagonal = here.bounds.by_row(here.duals / here.point.slacks)
        self._diagonal[: None if shift_slacks else self._size] += primal
        self._relaxed, self._first_r = here.bounds.relaxed.rows, here.bounds.first_r
        self._inverse = 1 / (self._diagonal[self._size : self._first_r] + 1e-20)  # that of s
        self._first = self._size + here.equal.size  # the row of the first inequality
        bottom = np.zeros(here.multipliers.size) + dual
        bottom[here.equal.size :] += self._inverse
        if self._relaxed.size:
            self._diagonal[self._first_r :] += 1 / here.point.model.deltas
            bottom[self._relaxed] += 1 / self._diagonal[self._first_r :]
        top = self._diagonal[: self._size] + hessian.scale
        jacobian = here.point.inner.constraint_jacobian
        self.system = kkt.factorize(hessian.matrix, jacobian, top, bottom, hessian.low_rank)

    def solve(self, gradient: Array, values: Array) -> tuple[Array, Array]:
        """The changes in [x; s; r] and in λ that take this ∇L and these constraints to zero."""
        if not self._relaxed.size:
            return self._solve_without_r(gradient, values)
        first, values = self._first_r, values.copy()
        values[self._relaxed] += gradient[first:] / self._diagonal[first:]
        direction, change = self._solve_without_r(gradient[:first], values)
        in_r = (change[self._relaxed] - gradient[first:]) / self._diagonal[first:]
        return np.concatenate([direction, in_r]), change

    def _solve_without_r(self, gradient: Array, values: Array) -> tuple[Array, Array]:
        size = self._size
        right = -np.concatenate([gradient[:size], values])
        if not self._inverse.size:
            solution = self.system.solve(right)
            return solution[:size], solution[size:]
        right[self._first :] -= self._inverse * gradient[size:]
        solution = self.system.solve(right)
        in_s = self._inverse * (solution[self._first :] - gradient[size:])
        return np.concatenate([solution[:size], in_s]), solution[size:]

    def towards_feasibility(self, values: Array) -> tuple[Array, Array]:
        """`solve` for the constraints alone."""
        return self.solve(np.zeros(self._diagonal.size), values)

    def curvature(self, direction: Array) -> float:
        in_x = direction[: self._size]
        return float(
            in_x.dot(self._hessian.times(in_x)) + direction.dot(self._diagonal * direction)
        )


class FullSpace(NoBasis):
    """The stand-in for a basis that a search gets. Its range step serves for a correction."""

    def __init__(self, multipliers: Array, constraint_term: Array, equations: PrimalDual) -> None:
        super().__init__(multipliers, constraint_term)
        self._equations = equations

    def range_step(self, equalities: Array) -> Array:
        return self._equations.towards_feasibility(equalities)[0]


def least_squares_multipliers(here: Interior, hessian: WholeHessian, kkt: KKTSystems) -> Array:
    """Zeros in the place of W keep the pattern that is analysed anyway."""
    matrix = hessian.matrix
    if isinstance(matrix, np.ndarray):
        matrix = np.zeros(matrix.shape)
    elif matrix is not None:
        matrix = with_entries(matrix, 0 * matrix.data)
    without_duals = Interior(here.point, here.multipliers, 0 * here.duals)
    dual = Regularization(is_singular=True).dual()
    equations = PrimalDual(without_duals, WholeHessian("", matrix), kkt, primal=1.0, dual=dual)
    return equations.solve(here.dual_residual(), np.zeros(here.multipliers.size))[1]
