"""What a KKT system needs of the solver behind it."""

from abc import ABC, abstractmethod
from typing import Protocol

from rsqp._base.arrays import Array, Matrix


class KKTFactors(ABC):
    """The analysis of one pattern, and the factors of the last matrix that it was given."""

    note: str = ""  # a word for the log, which shows it whenever it changes
    notice: str = ""  # advice for the result's `notices`
    seconds: float = 0.0  # expected of a factorization. A long one runs through `Model.aside`

    @abstractmethod
    def factorize(self, entries: Array) -> int:
        """The number of negative eigenvalues. Raises `BreakdownError` at a zero pivot."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """For one vector. The caller refines the solution, so a nearby matrix's will do."""

    def improve(self) -> bool:
        """Called if refinement fails. True if the next factorization will be more accurate."""
        return False


class Analyzer(Protocol):
    """A strategy of the kind `kkt_solver`."""

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors: ...
