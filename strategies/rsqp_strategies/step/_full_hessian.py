"""The Hessian of the Lagrangian in the full space: exact, by coloured differences, or by L-BFGS."""

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    ActiveSet,
    Array,
    Matrix,
    Point,
    lazy,
    norm,
)
from rsqp_strategies.step._colouring import Colouring, colouring_of


@attrs.frozen(eq=False, slots=False)
class FullHessian:
    """W = matrix + scale · I − columns · middle⁻¹ · columnsᵀ."""

    source: str
    matrix: Matrix = None
    scale: float = 0.0
    pairs: tuple[tuple[Array, Array], ...] = ()

    @lazy
    def low_rank(self) -> tuple[Array, Array]:
        """The compact form of Byrd, Nocedal and Schnabel: the columns as rows, and the middle."""
        s, y = (np.array(part) for part in zip(*self.pairs, strict=True))
        products = s @ y.T
        lower = np.tril(products, -1)
        middle = np.block([[self.scale * s @ s.T, lower], [lower.T, -np.diag(products.diagonal())]])
        return np.concatenate([self.scale * s, y]), middle

    @lazy
    def dominance(self) -> Array:
        """By how much each diagonal entry of `matrix` exceeds the rest of its row (Gershgorin)."""
        entries, starts = self.matrix.data, self.matrix.indptr
        rows = np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])
        return np.bincount(
            rows, np.where(rows == self.matrix.indices, entries, -abs(entries)), starts.size - 1
        )

    def times(self, vector: Array) -> Array:
        product = self.scale * vector if self.matrix is None else self.matrix @ vector
        if self.pairs:
            rows, middle = self.low_rank
            product = product - lapack.dgesv(middle, rows @ vector)[2] @ rows
        return np.asarray(product)

    def updated(self, s: Array, y: Array, memory: int) -> "FullHessian":
        """L-BFGS, after a step s that changed ∇L by y."""
        if not (along := float(s @ y)) > 1e-8 * norm(s) * norm(y):
            # No curvature was met. Old pairs go one by one, and then the steps grow.
            scale = self.scale if self.pairs else max(0.25 * self.scale, 1e-8)
            return FullHessian(self.source, None, scale, self.pairs[1:])
        scale = min(max(along / float(s @ s), 1e-8), 1e8)
        return FullHessian(self.source, None, scale, (*self.pairs, (s, y))[-memory:])


@attrs.frozen(eq=False)
class Source:
    """Where a run gets W from. It has one of the first two, or else the problem's own matrix."""

    colouring: Colouring | None = None
    secant: FullHessian | None = None
    is_exact: bool = True

    def at(self, point: Point, multipliers: Array, active: ActiveSet) -> FullHessian | None:
        """None if the problem turns out to have no matrix."""
        if self.secant is not None:
            return self.secant
        if self.colouring is None:
            matrix = point.hessian(multipliers, active)
            return None if matrix is None else FullHessian("exact", matrix)
        if self.is_exact:
            return FullHessian("exact", self.colouring.by_products(point, multipliers, active))
        return FullHessian("differences", self.colouring.by_differences(point, multipliers, active))


def without_matrix(point: Point, is_exact: bool, most: int) -> Source:
    """Up to about `most` products or gradients an iteration if they are enough, and else L-BFGS."""
    if most and (colouring := colouring_of(point, most)):
        return Source(colouring, None, is_exact)
    return Source(secant=FullHessian("lbfgs", None, 1.0))
