"""The kind `kkt_solver`: LDLᵀ factors of a sparse symmetric matrix, and its inertia."""

from abc import ABC, abstractmethod

import numpy as np

from rsqp._base.arrays import Matrix, largest, with_entries
from rsqp._base.errors import BreakdownError
from rsqp._numerics.kkt_factors import KKTFactors
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Breach, Contract, Promise, require, require_close, require_type


class KKTSolver(Strategy, ABC):
    """Factorizes [H Jᵀ; J −D] for the barrier step, the restoration, the scaling and the rank."""

    kind = "kkt_solver"
    needs_basis = False  # it sees a matrix alone

    @abstractmethod
    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        """Called once for each pattern: the lower triangle as a CSR array, with a full diagonal.

        H has `size` rows. D is diagonal and at least zero. Raise `MemoryError` if it is too large.
        """


def _substance(solver: KKTSolver, _: KKTFactors, pattern: Matrix, size: int) -> None:
    factors, random = solver.analyze(pattern, size), np.random.default_rng(0)
    count = pattern.shape[0]
    for sign in (1, -1):  # quasi-definite, and then negative definite
        entries = random.uniform(-1, 1, pattern.data.size)
        entries[pattern.indptr[1:] - 1] = count * np.where(np.arange(count) < size, sign, -1)
        lower = with_entries(pattern, entries).toarray()
        expected = count - size if sign > 0 else count
        found = factors.factorize(entries)
        require(found == expected, f"factorize gives {found} negative eigenvalues for {expected}")
        right = random.uniform(-1, 1, count)
        solution = factors.solve(right.copy())
        require(np.shape(solution) == right.shape, f"solve must return shape {right.shape}")
        product = (lower + np.tril(lower, -1).T) @ solution
        require_close(product, right, 100 * largest(right), "solve does not solve the system")
    try:
        factors.factorize(0 * entries)
    except BreakdownError:
        return
    if not np.isfinite(factors.solve(right)).all():
        raise Breach("factorize must raise BreakdownError for a singular matrix, or regularize it")


CONTRACT: Contract = {
    "analyze": Promise(
        lambda _, factors, *rest: require_type(factors, KKTFactors, "analyze"), _substance
    )
}
