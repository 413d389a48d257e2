import platform
import sys
from collections.abc import Callable

import attrs

from rsqp.strategy import Array, BreakdownError, KKTFactors, KKTSolver, Matrix, option
from rsqp_strategies.kkt_solver import dense, feral, pardiso, qdldl
from rsqp_strategies.kkt_solver._fill import Fill, predicted
from rsqp_strategies.kkt_solver._static import DOC

WORTH_A_CHANGE = 1.5  # times faster: a new library must analyse the pattern again
WORTH_A_NOTICE = 3.0, 0.2  # times faster, and the seconds of a factorization
FIRST_SPELL = 4  # few matrices need pivots, so the faster library gets another try, ever later
LONGEST_SPELL = 32  # by then, a try that fails adds little to the cost
STEADYING = 100.0  # a factor on the static regularization, which refinement can still take out
HAS_MKL_WHEELS = platform.machine().lower() in ("x86_64", "amd64") and sys.platform != "darwin"


class _Factors(KKTFactors):
    def __init__(self, pattern: Matrix, size: int, regularization: float) -> None:
        self._pattern, self._size, self._regularization = pattern, size, regularization
        self._count, entries = pattern.shape[0], pattern.data.size
        self._is_known = (fill := predicted(pattern)) is not None
        self._fill = fill or Fill(entries**2 / self._count, entries)  # the least it can be
        self._made: dict[str, KKTFactors] = {}
        self._pivoting, self._spell = 0, FIRST_SPELL  # factorizations: still to go, and next time
        self._choose()

    def _choose(self) -> None:
        """The library that a model of their times expects to be the fastest."""
        fill, count, known = self._fill, self._count, self._fill if self._is_known else None
        static = self._pattern, self._size, self._regularization, known
        offers: dict[str, tuple[float, Callable[[], KKTFactors]]] = {
            "dense": (dense.seconds(count), lambda: dense.Factors(self._pattern)),
            "feral": (feral.seconds(fill, count), lambda: feral.Factors(self._pattern, known)),
        }
        if not self._pivoting:
            own = qdldl.seconds(fill, count) / (WORTH_A_CHANGE if self.note else 1.0)
            offers["qdldl"] = own, lambda: qdldl.Factors(*static)
            best, theirs = min(time for time, _ in offers.values()), pardiso.seconds(fill, count)
            if theirs < best and pardiso.library_path():
                offers["pardiso"] = theirs, lambda: pardiso.Factors(*static)
            elif best > max(WORTH_A_NOTICE[0] * theirs, WORTH_A_NOTICE[1]) and HAS_MKL_WHEELS:
                self.notice = (
                    f"The KKT matrix would factorize several times faster with {pardiso.INSTALL}."
                )
        name = min(offers, key=lambda name: offers[name][0])
        if name not in self._made:
            self._made[name] = offers[name][1]()
        self._inner = self._made[name]
        self.note, self.seconds = name, offers[name][0]

    def factorize(self, entries: Array) -> int:
        if self._pivoting:
            self._pivoting -= 1
            if not self._pivoting:
                self._choose()
        inner = self._inner
        if not self._is_known and isinstance(inner, qdldl.Factors) and inner.is_factorized:
            self._fill, self._is_known = inner.fill(), True
            self._choose()
            inner = self._inner
        try:
            negative = inner.factorize(entries)
        except BreakdownError:
            if not self._steadied():
                raise
            return self.factorize(entries)
        # A wrong inertia may be the rounding of factors that did not pivot.
        surplus = abs(negative - (self._count - self._size))
        if surplus and isinstance(inner, qdldl.Factors) and inner.doubtful_pivots() >= surplus:
            self._steadied()
            return self.factorize(entries)
        return negative

    def _steadied(self) -> bool:
        """After a pivot lost in rounding. Larger static terms cost far less than pivoting."""
        inner = self._inner
        if isinstance(inner, qdldl.Factors) and inner.regularization == self._regularization > 0:
            inner.regularization *= STEADYING
            return True
        return self.improve()

    def solve(self, right: Array) -> Array:
        return self._inner.solve(right)

    def improve(self) -> bool:
        if self.note in ("dense", "feral"):
            return False
        if isinstance(self._inner, qdldl.Factors):
            self._inner.regularization = self._regularization
        self._pivoting, self._spell = self._spell, min(2 * self._spell, LONGEST_SPELL)
        self._choose()
        return True


@attrs.frozen
class Adaptive(KKTSolver):
    """Picks an LDLᵀ library by the predicted fill, and changes to one that pivots if needed."""

    name = "adaptive"
    regularization: float = option(1e-9, f"{DOC} Only `qdldl` and `pardiso` need it.", at_least=0)

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        return _Factors(pattern, size, self.regularization)
