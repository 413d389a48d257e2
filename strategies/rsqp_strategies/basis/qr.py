from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    Basis,
    BasisStrategy,
    LinearSolver,
    Point,
    Strategy,
    Structure,
    row_sizes,
)
from rsqp_strategies._numerics import too_large
from rsqp_strategies.basis._rank import SIZE_FLOOR, pivoted_qr, rank_tolerance
from rsqp_strategies.basis._rotation import continues, rotation

MAX_ENTRIES = 16_000_000


class _QRBasis(Basis):
    def __init__(self, point: Point, previous: Basis | None) -> None:
        jacobian, size = point.jacobian, point.x.size
        if not isinstance(jacobian, np.ndarray):
            jacobian = jacobian.toarray()
        sizes = row_sizes(jacobian, SIZE_FLOOR)
        packed, reflectors, self._rows = pivoted_qr(jacobian.T / sizes, rank_tolerance(point))
        rank, q = self._rows.size, np.zeros((size, size), order="F")
        q[:, :rank] = packed[:, :rank]
        q = lapack.dorgqr(q, reflectors[:rank], 32 * size, True)[0] if rank else np.eye(size)
        self._range, self._triangle = q[:, :rank], packed[:rank, :rank]
        self._divisors, self._count = -sizes[self._rows], sizes.size
        transposed = q[:, rank:].T
        if previous is not None and continues(previous, size - rank):
            transposed = rotation(transposed.dot(previous.matrix()).T).dot(transposed)
        self._transposed: Array = transposed  # Zᵀ
        self.dimension, self.size = transposed.shape

    def expand(self, reduced: Array) -> Array:
        return np.asarray(reduced.dot(self._transposed))

    def reduce(self, vector: Array) -> Array:
        return np.asarray(self._transposed.dot(vector))

    def residual(self, reduced_gradient: Array) -> Array:
        return self.expand(reduced_gradient)

    def matrix(self) -> Array:
        return self._transposed.T

    def rows(self, variables: Array) -> Array:
        return np.asarray(self._transposed.T[variables])

    def range_step(self, equalities: Array) -> Array:
        if not self._rows.size:
            return np.zeros(self.size)
        right = equalities[self._rows] / self._divisors
        return np.asarray(self._range.dot(lapack.dtrtrs(self._triangle, right, False, 1)[0]))

    def multipliers(self, gradient: Array) -> Array:
        multipliers = np.zeros(self._count)
        if self._rows.size:
            solved = lapack.dtrtrs(self._triangle, gradient.dot(self._range))[0]
            multipliers[self._rows] = solved / self._divisors
        return multipliers


@attrs.frozen
class QR(BasisStrategy):
    """Orthonormal Y and Z from a dense pivoted QR of Jᵀ. For up to 4,000 variables."""

    name = "qr"
    uses_solver = False

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return "it needs the Jacobian, which a simulator keeps. Choose 'coordinate'."
        size = structure.variables if structure.equalities else 0
        advice = "Choose 'orthonormal' or 'coordinate'."
        return too_large(size, max(size, structure.equalities), MAX_ENTRIES, advice)

    def decompose(self, point: Point, previous: Basis | None, solver: LinearSolver) -> Basis:
        return _QRBasis(point, previous)
