from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    Basis,
    BasisStrategy,
    BreakdownError,
    LinearSolver,
    Point,
    Strategy,
    Structure,
    lazy,
    option,
)
from rsqp_strategies._numerics import too_large
from rsqp_strategies.basis._partition import CoordinateBasis
from rsqp_strategies.basis._rotation import continues, rotation
from rsqp_strategies.basis._selection import EXPLICIT_ENTRIES, Rules, coordinate_basis


class _OrthonormalBasis(Basis):
    """Z = Z_c Tᵀ for the coordinate Z_c and a d×d matrix T. The product is formed on request."""

    def __init__(self, inner: CoordinateBasis, previous: "_OrthonormalBasis | None") -> None:
        self.inner, self.columns, self.cost = inner, inner.columns, inner.cost
        self.size, self.dimension = inner.size, inner.dimension
        if previous is not None and continues(previous, self.dimension):
            overlap = previous.inner.matrix().T @ inner.matrix()
            self.__dict__["mix"] = rotation(previous.mix @ overlap @ self.mix.T) @ self.mix

    @lazy
    def mix(self) -> Array:
        """T, from the Gram matrix of Z_c."""
        entries = self.inner.matrix()
        if not self.dimension:
            return np.zeros((0, 0))
        factor, failed = lapack.dpotrf(entries.T @ entries, lower=True)
        if failed:
            raise BreakdownError("the null-space basis is too ill-conditioned")
        return np.asarray(lapack.dtrtri(factor, lower=True)[0])

    def expand(self, reduced: Array) -> Array:
        return self.inner.expand(reduced @ self.mix)

    def reduce(self, vector: Array) -> Array:
        return np.asarray(self.mix @ self.inner.reduce(vector))

    def _across(self, vector: Array) -> Array:
        """The part of a vector that is orthogonal to Z."""
        return np.asarray(vector - self.expand(self.reduce(vector))) if self.dimension else vector

    def range_step(self, equalities: Array) -> Array:
        return self._across(self.inner.range_step(equalities))

    def multipliers(self, gradient: Array) -> Array:
        return self.inner.multipliers(self._across(gradient))

    def residual(self, reduced_gradient: Array) -> Array:
        return self.expand(reduced_gradient)

    def rows(self, variables: Array) -> Array:
        return np.asarray(self.inner.rows(variables) @ self.mix.T)

    def matrix(self) -> Array:
        return self._matrix

    @lazy
    def _matrix(self) -> Array:
        return np.asarray(self.mix @ self.inner.matrix().T).T


@attrs.frozen
class Orthonormal(BasisStrategy):
    """An orthonormal null-space basis, as `qr` has, but from a sparse LU."""

    name = "orthonormal"
    max_growth: float = option(1e3, "Change columns once an entry of C⁻¹N exceeds this.", above=1)
    reuse_factors: bool = option(True, "Refine with old factors while that is cheaper.")

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        size = structure.variables if structure.equalities else 0
        advice = "Choose 'coordinate', whose Z can stay implicit."
        return too_large(size, structure.freedom, EXPLICIT_ENTRIES, advice)

    def decompose(self, point: Point, previous: Basis | None, solver: LinearSolver) -> Basis:
        assert previous is None or isinstance(previous, _OrthonormalBasis)
        inner = coordinate_basis(
            point,
            previous.inner if previous else None,
            solver,
            Rules(self.max_growth, True, self.reuse_factors, thorough=True),
        )
        return _OrthonormalBasis(inner, previous)
