import attrs

from rsqp.strategy import Array, Curvature, Move, option
from rsqp_strategies.hessian._dense import (
    DenseHessian,
    is_along_null_space,
    secant_pair,
    sr1_update,
)


@attrs.frozen(eq=False, slots=False)
class _Indefinite(Curvature):
    estimate: Array
    positive: Array
    skipped: bool = False

    def matrix(self) -> Array:
        return self.positive


@attrs.frozen
class SR1(DenseHessian):
    """The symmetric rank-one update. Steps use it with its negative eigenvalues flipped."""

    name = "sr1"
    switch: float = option(10.0, "Update only if ‖pY‖ ≤ switch ‖pZ‖ / min(1, σ)^½.", above=0)
    floor: float = option(1e-8, "The least eigenvalue that a step sees.", above=0)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        s, y = secant_pair(move, correction)
        estimate = curvature.estimate if isinstance(curvature, _Indefinite) else curvature.matrix()
        updated = estimate
        if is_along_null_space(move, self.switch, min(1.0, move.before.error)):
            updated = sr1_update(estimate, s, y)
        if updated is estimate:
            return _Indefinite(estimate, curvature.matrix(), skipped=True)
        return _Indefinite(updated, move.after.convexified(updated, self.floor))
