"""Newton's equations for a barrier problem, and the regularization that gives them a minimum."""

from typing import NamedTuple

import numpy as np

from rsqp.strategy import Array, KKTSystems, WholeHessian
from rsqp_strategies.step.barrier._interior import Interior

# Algorithm IC of Wächter and Biegler (2006).
FIRST, LEAST, MOST = 1e-4, 1e-20, 1e40  # δ_w
SINGULAR = 1e-8  # δ_c, times μ^¼
SHORT, LEAST_DAMPING = 0.1, 1e-5


class Regularization(NamedTuple):
    """What one iteration's inertia correction tells the next."""

    primal: float = 0.0  # δ_w
    last: float = 0.0  # the last δ_w that was not zero
    is_singular: bool = False  # whether J has been found to lack full rank
    damping: float = 1e-2  # the share of the most δ_c

    def after_step(self, longest: float) -> "Regularization":
        """δ_c acts as Levenberg and Marquardt's damping: it grows while bounds cut the steps."""
        damping = 10 * self.damping if longest < SHORT else max(self.damping / 10, LEAST_DAMPING)
        return self._replace(damping=min(1.0, damping))

    def after(self, primal: float) -> float:
        """The δ_w to try if this one fails."""
        if primal:
            return primal * (8 if self.last else 100)
        return max(self.last / 3, LEAST) if self.last else FIRST


class PrimalDual:
    """[W + Σ + δ_w I, Aᵀ; A, −δ_c I], with s and the duals condensed out. Σ is duals / slacks."""

    def __init__(
        self, here: Interior, hessian: WholeHessian, primal: float, dual: float, kkt: KKTSystems
    ) -> None:
        self._hessian, self._size = hessian, here.point.inner.x.size
        self._diagonal = here.limits.by_row(here.duals / here.point.slacks) + primal
        self._inverse = 1 / (self._diagonal[self._size :] + 1e-20)  # that of s
        self._first = self._size + here.equal.size  # the row of the first inequality
        bottom = np.zeros(here.multipliers.size) + dual
        bottom[here.equal.size :] += self._inverse
        top = self._diagonal[: self._size] + hessian.scale
        jacobian = here.point.inner.constraint_jacobian
        self.system = kkt.factorize(hessian.matrix, jacobian, top, bottom, hessian.low_rank)

    def solve(self, gradient: Array, values: Array) -> tuple[Array, Array]:
        """The changes in [x; s] and in λ that take this ∇L and these constraints to zero."""
        size, right = self._size, -np.concatenate([gradient[: self._size], values])
        if not self._inverse.size:
            solution = self.system.solve(right)
            return solution[:size], solution[size:]
        right[self._first :] -= self._inverse * gradient[size:]
        solution = self.system.solve(right)
        own = self._inverse * (solution[self._first :] - gradient[size:])
        return np.concatenate([solution[:size], own]), solution[size:]

    def curvature(self, direction: Array) -> float:
        moved = direction[: self._size]
        return float(
            moved.dot(self._hessian.times(moved)) + direction.dot(self._diagonal * direction)
        )
