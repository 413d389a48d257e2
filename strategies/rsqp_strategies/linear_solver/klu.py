import importlib.util
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp.strategy import (
    Array,
    BreakdownError,
    Factorization,
    LinearSolver,
    Matrix,
    Strategy,
    Structure,
    option,
)
from rsqp_strategies._pattern import same_pattern


class _Workspace:
    """KLU's analysis of one pattern, and the one set of factors that it holds at a time."""

    def __init__(self, matrix: Matrix, tolerance: float) -> None:
        import nbklu

        self.klu: Any = nbklu.KLUSolver(index_bits=32, complex_values=False)
        self.klu.analyze(
            matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        )
        self.pattern = matrix
        self._singular, self._tolerance = nbklu.KLUSingularException, tolerance
        self._held: Matrix = None

    def load(self, matrix: Matrix) -> None:
        if self._held is matrix:
            return
        held, self._held = self._held, None
        try:
            if held is None or not self._refactor(matrix):
                self.klu.factor(matrix.data)
        except self._singular as error:
            raise BreakdownError("the basic columns are singular") from error
        self._held = matrix

    def _refactor(self, matrix: Matrix) -> bool:
        """Factorize with the old pivots, and say whether they are still accurate."""
        try:
            self.klu.refactor(matrix.data)
        except self._singular:
            return False
        right = matrix @ np.linspace(1.0, 2.0, matrix.shape[0])
        residual = matrix @ self.klu.solve(right) - right
        return bool(np.abs(residual).max() <= self._tolerance * np.abs(matrix.data).max())


@attrs.frozen(eq=False)
class _Factors(Factorization):
    matrix: Matrix
    workspace: _Workspace

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self.workspace.load(self.matrix)  # a later factorization may have taken the workspace
        klu, rows = self.workspace.klu, np.array(right.T, order="C")
        return np.asarray(klu.tsolve_(rows) if transpose else klu.solve_(rows)).T


@attrs.frozen
class KLU(LinearSolver):
    """SuiteSparse's KLU (extra `klu`). It reuses the analysis, and the pivots while they hold."""

    name = "klu"
    refactor_tolerance: float = option(
        1e-11, "Choose new pivots if the old ones leave a larger relative residual.", above=0
    )

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if importlib.util.find_spec("nbklu") is None:
            return "it needs the extra 'klu' (pip install '.[klu]'). Or choose 'superlu'."
        return None

    def factorize(self, matrix: Matrix, previous: Factorization | None) -> Factorization:
        matrix = sparse.csc_array(matrix)
        if isinstance(previous, _Factors) and same_pattern(previous.workspace.pattern, matrix):
            workspace = previous.workspace
        else:
            workspace = _Workspace(matrix, self.refactor_tolerance)
        workspace.load(matrix)
        return _Factors(matrix, workspace)
