import attrs

from rsqp.strategy import Array, Curvature, Move, option
from rsqp_strategies.hessian._dense import (
    Dense,
    DenseHessian,
    bfgs_update,
    is_along_null_space,
    secant_pair,
)


@attrs.frozen
class BFGS(DenseHessian):
    """BFGS from B = I, skipped unless sᵀy > 0 and the step lies near the null space."""

    name = "bfgs"
    switch: float = option(10.0, "γ_fd: update only if ‖pY‖ ≤ γ_fd ‖pZ‖ / σ^½ (2.15).", above=0)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        s, y = secant_pair(move, correction)
        if s @ y > 0 and is_along_null_space(move, self.switch, move.before.error):
            return Dense(bfgs_update(curvature.matrix(), s, y))
        return Dense(curvature.matrix(), skipped=True)
