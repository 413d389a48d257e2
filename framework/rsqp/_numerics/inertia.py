"""Algorithm IC of Wächter and Biegler (2006), for the matrix [H + δ_w I, Jᵀ; J, −δ_c I].

Its step leads to a minimum only if it has one negative eigenvalue for each row of J.
"""

import attrs

from rsqp._base.errors import BreakdownError

# The constants are those of the paper.
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-20, 1e40  # δ_w⁰, δ_w^min and δ_w^max
FIRST_GROWTH, GROWTH, DECAY = 100, 8, 3  # κ̄_w⁺, κ_w⁺ and 1 / κ_w⁻
DUAL_SHIFT, DUAL_POWER = 1e-8, 0.25  # δ̄_c and κ_c


@attrs.frozen
class Regularization:
    """The state of Wächter and Biegler's inertia correction, Algorithm IC.

    `KKTSystems.correct_inertia` runs it. A step with tests of its own calls the methods itself.
    """

    primal: float = 0.0  # δ_w, which is added to the diagonal of H
    last: float = 0.0  # the last δ_w above zero that an earlier iteration ended with
    is_singular: bool = False  # whether J has been found to lack full rank

    def dual(self, parameter: float = 1.0) -> float:
        """δ_c for a barrier parameter: zero unless J lacks full rank."""
        return DUAL_SHIFT * parameter**DUAL_POWER if self.is_singular else 0.0

    def unshifted(self) -> "Regularization":
        """IC-1: the first one to try in the next iteration."""
        return Regularization(last=self.primal or self.last, is_singular=self.is_singular)

    def for_singular_rows(self) -> "Regularization":
        """IC-2: the one to try if the matrix is singular, or has too few negative eigenvalues."""
        return attrs.evolve(self, is_singular=True)

    def shifted(self) -> "Regularization":
        """IC-3 to IC-6: the one with the next larger δ_w. Raises `BreakdownError` past the last."""
        if self.primal:
            primal = self.primal * (GROWTH if self.last else FIRST_GROWTH)
        elif self.last:
            primal = max(self.last / DECAY, LEAST_SHIFT)
        else:
            primal = FIRST_SHIFT
        if primal >= MOST_SHIFT:
            raise BreakdownError("no regularization gives the KKT matrix the right inertia")
        return attrs.evolve(self, primal=primal)
