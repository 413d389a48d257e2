import attrs

from rsqp.strategy import Array, Curvature, Move, option
from rsqp_strategies.hessian._convex import convex_if_above
from rsqp_strategies.hessian._dense import sr1_update
from rsqp_strategies.hessian.projected_bfgs import ProjectedBFGS, Projection, full_secant_pair


@attrs.frozen(eq=False, slots=False)
class _Both(Curvature):
    bfgs: Projection
    sr1: Projection
    positive: Array | None  # SR1's B, if it can be used

    @property
    def used(self) -> Projection:
        return self.bfgs if self.positive is None else self.sr1

    def matrix(self) -> Array:
        return self.bfgs.matrix() if self.positive is None else self.positive

    def products(self) -> Array:
        return self.used.products()


@attrs.frozen
class ProjectedSR1(ProjectedBFGS):
    """SR1 on the whole Hessian where it curves up along the active set, else `projected-bfgs`."""

    name = "projected-sr1"
    least_share: float = option(
        1e-2, "Use SR1 only if it has this share of BFGS's curvature.", above=0
    )

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        if isinstance(curvature, Projection):  # the two begin as one
            s, y = full_secant_pair(curvature.whole, move)
            bfgs = sr1 = self.rescaled(curvature, s, y)
        else:
            assert isinstance(curvature, _Both)
            s, y = full_secant_pair(curvature.used.whole, move)
            bfgs, sr1 = curvature.bfgs.whole, curvature.sr1.whole
        basis = move.after.basis
        indefinite = Projection(sr1_update(sr1, s, y), basis)
        definite = self.updated(bfgs, s, y, basis)
        least = self.least_share * definite.matrix()
        return _Both(definite, indefinite, convex_if_above(indefinite.matrix(), least, move.after))
