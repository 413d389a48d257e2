import ctypes
import functools
import importlib.metadata
import re
import weakref
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    BreakdownError,
    KKTFactors,
    KKTSolver,
    Matrix,
    Strategy,
    Structure,
    option,
)
from rsqp_strategies.kkt_solver._fill import Fill, predicted, require_memory, transposed
from rsqp_strategies.kkt_solver._static import DOC, static_terms

INSTALL = "the extra 'mkl'. Run: pip install mkl (or, in a clone of rsqp, pip install '.[mkl]')"
ANALYSE, FACTORIZE, SOLVE, RELEASE = 11, 22, 33, -1  # its phases
SYMMETRIC_INDEFINITE, NO_MEMORY = -2, (-2, -9)
# Places in its array `iparm`, counted from zero.
OWN_SETTINGS, ORDERING, PERTURBATION, PIVOTING, NEGATIVE, FROM_ZERO = 0, 1, 9, 20, 22, 34
MINIMUM_DEGREE, DISSECTION = 0, 2
HEAVY = 3e9  # multiplications, beyond which nested dissection repays its time


def seconds(fill: Fill, count: int) -> float:
    return 0.06e-9 * fill.work + 20e-9 * fill.entries + 300e-9 * count + 1e-3


@functools.cache
def library_path() -> str | None:
    try:
        files = importlib.metadata.files("mkl") or []
    except importlib.metadata.PackageNotFoundError:
        return None
    return next(
        (str(f.locate()) for f in files if re.match(r"(lib)?mkl_rt\.(so|.*dll)", f.name)), None
    )


@functools.cache
def _routine() -> Any:
    """The one with 64-bit integers, whatever interface MKL was told to have."""
    routine = ctypes.CDLL(library_path()).pardiso_64
    routine.restype, routine.argtypes = None, [ctypes.c_void_p] * 16
    return routine


class _Handle:
    """PARDISO's own memory for one pattern, and the arrays that it points to."""

    def __init__(self, upper: Matrix, ordering: int) -> None:
        self._state, self.settings = np.zeros((2, 64), dtype=np.int64)
        self.settings[[OWN_SETTINGS, ORDERING, PERTURBATION, PIVOTING, FROM_ZERO]] = (
            1,
            ordering,
            20,
            1,
            1,
        )
        self._starts, self._columns = upper.indptr.astype(np.int64), upper.indices.astype(np.int64)
        self.entries = upper.data

    def call(self, phase: int, right: Array | None = None) -> Array:
        count = self._starts.size - 1
        numbers = np.array([1, SYMMETRIC_INDEFINITE, phase, count, 0, 0], dtype=np.int64)
        one, kind, own_phase, size, quiet, error = (numbers.ctypes.data + 8 * i for i in range(6))
        right = np.zeros(count) if right is None else np.array(right, dtype=float)
        solution = np.empty(count)
        arrays = (
            self._state,
            self.entries,
            self._starts,
            self._columns,
            self.settings,
            right,
            solution,
        )
        state, entries, starts, columns, settings, b, x = (own.ctypes.data for own in arrays)
        matrix = size, entries, starts, columns
        _routine()(
            state, one, one, kind, own_phase, *matrix, None, one, settings, quiet, b, x, error
        )
        if numbers[-1] in NO_MEMORY:
            raise MemoryError("PARDISO cannot hold the factors of the KKT matrix")
        if numbers[-1] and phase != RELEASE:
            raise BreakdownError(f"PARDISO fails on the KKT matrix, with its error {numbers[-1]}")
        return solution


class Factors(KKTFactors):
    note = "pardiso"

    def __init__(
        self, pattern: Matrix, size: int, regularization: float, fill: Fill | None
    ) -> None:
        if fill is not None:
            require_memory(8 * fill.entries)
            self.seconds = seconds(fill, pattern.shape[0])
        upper, self._places = transposed(pattern)
        self._diagonal, self._is_analysed = upper.indptr[:-1], False
        self._static = static_terms(pattern.shape[0], size, regularization)
        self._handle = _Handle(upper, DISSECTION if fill and fill.work > HEAVY else MINIMUM_DEGREE)
        # Not at the exit, when an abandoned thread may still be working in it.
        weakref.finalize(self, self._handle.call, RELEASE).atexit = False

    def factorize(self, entries: Array) -> int:
        handle = self._handle
        handle.entries = entries[self._places]
        handle.entries[self._diagonal] += self._static
        if not self._is_analysed:
            handle.call(ANALYSE)
            self._is_analysed = True
        handle.call(FACTORIZE)
        return int(handle.settings[NEGATIVE])

    def solve(self, right: Array) -> Array:
        return self._handle.call(SOLVE, right)


@attrs.frozen
class Pardiso(KKTSolver):
    """Intel MKL's supernodal, threaded LDLᵀ (extra `mkl`), for factors that fill in heavily."""

    name = "pardiso"
    regularization: float = option(1e-9, DOC, at_least=0)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        return None if library_path() else f"it needs {INSTALL}. Or choose 'feral'."

    def analyze(self, pattern: Matrix, size: int) -> KKTFactors:
        return Factors(pattern, size, self.regularization, predicted(pattern))
