import attrs

from rsqp.strategy import Array, Curvature, Move, option
from rsqp_strategies.hessian._dense import (
    Dense,
    DenseHessian,
    bfgs_update,
    is_along_null_space,
    powell_damped,
    secant_pair,
)


@attrs.frozen
class DampedBFGS(DenseHessian):
    """BFGS with Powell's damping, which updates on negative curvature too."""

    name = "damped-bfgs"
    threshold: float = option(0.2, "Damp y until sᵀy is this share of sᵀBs.", above=0, below=1)
    switch: float = option(100.0, "Update only if ‖pY‖ ≤ switch ‖pZ‖ / min(1, σ)^½.", above=0)
    rescale: bool = option(True, "Scale the first B to the curvature that the first step met.")

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, Dense)
        (s, y), matrix = secant_pair(move, correction), curvature.entries
        if not is_along_null_space(move, self.switch, min(1.0, move.before.error)):
            return attrs.evolve(curvature, skipped=True)
        if curvature.is_first and self.rescale and s @ y > 0:
            matrix = matrix * max(1e-4, s @ y / (s @ s))
        return Dense(bfgs_update(matrix, s, powell_damped(matrix @ s, s, y, self.threshold)))
