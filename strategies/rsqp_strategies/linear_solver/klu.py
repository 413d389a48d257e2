import importlib.util
import weakref
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import (
    Array,
    BreakdownError,
    Factorization,
    LinearSolver,
    Matrix,
    Strategy,
    Structure,
    option,
    same_pattern,
)
from rsqp_strategies._numerics import as_csc


def _free(klu: Any) -> None:
    """nbklu leaves that to its user."""
    for part in (klu.numeric, klu.symbolic):
        if part is not None:
            part.free(klu.common)


class Workspace:
    """KLU's analysis of one pattern, and the one set of factors that it holds at a time."""

    def __init__(self, matrix: Matrix, tolerance: float) -> None:
        import nbklu

        self.klu: Any = nbklu.KLUSolver(index_bits=32, singular_as_error=True)
        weakref.finalize(self, _free, self.klu)
        self.klu.analyze(
            matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        )
        self.pattern = matrix
        self._singular, self._tolerance = nbklu.KLUSingularException, tolerance
        self._held: Matrix = None
        self._on_old_pivots = False

    @property
    def predicted_entries(self) -> float:
        return float(self.klu.symbolic.lnz + self.klu.symbolic.unz)

    def first_factors(self, matrix: Matrix) -> "Factors":
        self.load(matrix, keep_pivots=False)
        numeric = self.klu.numeric
        return Factors(
            matrix, self, self.klu.flops() / (2 * (numeric.lnz + numeric.unz + numeric.nzoff))
        )

    def load(self, matrix: Matrix, keep_pivots: bool) -> None:
        self._on_old_pivots, self._held = keep_pivots and self._held is not None, None
        try:
            (self.klu.refactor if self._on_old_pivots else self.klu.factor)(matrix.data)
        except self._singular as error:
            if not self._on_old_pivots:
                self.klu.numeric = None  # nbklu keeps a dangling one, and would free it later
                raise BreakdownError("the basic columns are singular") from error
            self.load(matrix, keep_pivots=False)
        self._held = matrix

    def solve(self, matrix: Matrix, right: Array, transpose: bool) -> Array:
        if self._held is not matrix:  # a later factorization took the workspace
            self.load(matrix, keep_pivots=True)
        rows = np.array(right.T, order="C")
        solution: Array = (self.klu.tsolve_(rows) if transpose else self.klu.solve_(rows)).T
        if self._on_old_pivots and right.any():
            # Old pivots may have become tiny. The first solve with them shows it.
            residual = (matrix.T if transpose else matrix) @ solution - right
            scale = max(matrix.data.max(), -matrix.data.min()) * np.abs(solution).max()
            self._on_old_pivots = False
            if not np.abs(residual).max() <= self._tolerance * scale < np.inf:
                self.load(matrix, keep_pivots=False)
                return self.solve(matrix, right, transpose)
        return solution


@attrs.frozen(eq=False)
class Factors(Factorization):
    matrix: Matrix
    workspace: Workspace
    cost: float

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self.workspace.solve(self.matrix, right, transpose)


@attrs.frozen
class KLU(LinearSolver):
    """SuiteSparse's KLU (extra `klu`). It reuses the analysis, and the pivots while they hold."""

    name = "klu"
    needs_basis = False  # a step with no basis does without it, and says so
    refactor_tolerance: float = option(
        1e-12, "Choose new pivots if the old ones leave a larger relative residual.", above=0
    )

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if importlib.util.find_spec("nbklu") is None:
            return (
                """it needs the extra 'klu'. Run: pip install "nbklu>=0.3" (or, in a clone of """
                "rsqp, pip install '.[klu]'). Or choose 'superlu'."
            )
        return None

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        matrix = as_csc(matrix)
        if isinstance(previous, Factors) and same_pattern(previous.workspace.pattern, matrix):
            previous.workspace.load(matrix, keep_pivots=True)
            return Factors(matrix, previous.workspace, previous.cost)
        return Workspace(matrix, self.refactor_tolerance).first_factors(matrix)
