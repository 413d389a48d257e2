import attrs
from scipy.linalg import lapack

from rsqp.strategy import Array, Curvature, Iterate, Move, option
from rsqp_strategies.hessian._dense import sr1_update
from rsqp_strategies.hessian.projected_bfgs import ProjectedBFGS, Projection, full_secant_pair


class _Both(Curvature):
    def __init__(self, bfgs: Projection, sr1: Projection, positive: Array | None) -> None:
        """`positive` is SR1's B, if it can be used."""
        self.bfgs, self.sr1, self.used = bfgs, sr1, bfgs if positive is None else sr1
        self._matrix = bfgs.reduced if positive is None else positive

    def matrix(self) -> Array:
        return self._matrix

    def products(self) -> Array:
        return self.used.rows


@attrs.frozen
class ProjectedSR1(ProjectedBFGS):
    """SR1 on the whole Hessian, projected. Where that is not convex, `projected-bfgs`."""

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
        null_space = move.after.basis.matrix()
        indefinite = Projection(sr1_update(sr1, s, y), null_space)
        definite = self.updated(bfgs, s, y, null_space)
        least = self.least_share * definite.reduced
        return _Both(definite, indefinite, _convex_if_above(indefinite.reduced, least, move.after))


def _convex_if_above(matrix: Array, least: Array, iterate: Iterate) -> Array | None:
    """Made convex, if the active set leaves directions free and it exceeds `least` on them."""
    if iterate.active.rows.size >= len(matrix):
        return None
    surplus = matrix - least
    if _is_positive_definite(surplus):
        return matrix
    frame, held = iterate.frame(iterate.active.rows)
    if held and _is_positive_definite(frame[held:] @ surplus @ frame[held:].T):
        return iterate.convexified(matrix, floor=1e-8)
    return None


def _is_positive_definite(matrix: Array) -> bool:
    return not matrix.size or not lapack.dpotrf(matrix)[1]
