"""Step 3 of the method: damping keeps the cross term from spoiling descent."""

import math

import attrs

from rsqp.strategy import Array, CrossTerm, Estimate, Subproblem, option


@attrs.frozen
class DampedCrossTerm(CrossTerm):
    margin: float = option(
        0.01, "ρ in the damping. Keep it equal to the penalty's; inf turns damping off.", above=0
    )

    def damped(self, vector: Array, source: str, subproblem: Subproblem) -> Estimate:
        """The largest ζ ≤ 1 with ζ (2 |rᵀw| + wᵀB⁻¹r + ζ wᵀB⁻¹w) ≤ ρ‖c‖₁ (2.40–2.41)."""
        if self.margin == math.inf:
            return Estimate(vector, source)
        r, w = subproblem.iterate.reduced_gradient, vector
        solved = subproblem.curvature.solve(w)
        linear, square = float(2 * abs(r @ w) + solved @ r), max(0.0, float(solved @ w))
        allowed = self.margin * subproblem.iterate.point.violation
        if not linear + square > allowed:
            return Estimate(vector, source)
        root = (linear * linear + 4 * square * allowed) ** 0.5
        damping = 2 * allowed / (linear + root) if linear > 0 else (root - linear) / (2 * square)
        return Estimate(vector, source, damping)
