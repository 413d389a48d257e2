"""The symmetric system [H + diag(top), Jᵀ; J, −diag(bottom)], by sparse LDLᵀ without pivoting."""

import math
import time

import numpy as np
import qdldl
from scipy import sparse

from rsqp.strategy import Array, BreakdownError, Matrix, Meter, norm, same_pattern, with_entries

# On the diagonal, so that any order of pivots works. Refinement takes them out again.
STATIC_TOP, STATIC = 1e-10, 1e-9
ACCURACY = 1e-6  # the relative residual at which refinement stops
MAX_REFINEMENTS = 10
LONG, LARGE = 0.1, 20_000  # seconds and entries, beyond which `max_time` may cut a factorization
MAX_IDLE = 2  # refinements that gain less than a tenth


class Layout:
    """Where the entries of H and J go in the whole matrix, and QDLDL's analysis of that."""

    # A workspace and no state: a system that finds it overwritten loads itself again.
    __slots__ = (
        "_diagonal", "_held", "_hessian", "_jacobian", "_places", "_size", "_solver",
        "_upper", "_upper_places", "_whole", "seconds",
    )  # fmt: skip

    def __init__(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._hessian, self._jacobian = hessian, jacobian
        count, size = jacobian.shape
        every = np.arange(size + count)
        rows, columns = np.repeat(every[size:], np.diff(jacobian.indptr)), jacobian.indices
        parts = [(every, every), (rows, columns), (columns, rows)]
        if hessian is not None:
            parts.append((np.repeat(every[:size], np.diff(hessian.indptr)), hessian.indices))
        keys = np.concatenate([own.astype(np.int64) * every.size + other for own, other in parts])
        keys, self._places = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(keys, every.size)
        self._whole = _compressed(sparse.csr_array, rows, columns, every.size)
        self._upper_places = (columns <= rows).nonzero()[0]  # by symmetry, rows serve as columns
        self._upper = _compressed(
            sparse.csc_matrix, rows[self._upper_places], columns[self._upper_places], every.size
        )
        self._size, self._diagonal = size, self._upper.indptr[1:] - 1
        self._solver: qdldl.Solver | None = None
        self._held: Matrix = None
        self.seconds = math.inf  # of the last factorization

    def fits(self, hessian: Matrix | None, jacobian: Matrix) -> bool:
        if hessian is None or self._hessian is None:
            return hessian is self._hessian and same_pattern(jacobian, self._jacobian)
        return same_pattern(hessian, self._hessian) and same_pattern(jacobian, self._jacobian)

    def matrix(self, hessian: Matrix | None, jacobian: Matrix, top: Array, bottom: Array) -> Matrix:
        parts = [top, -bottom, jacobian.data, jacobian.data]
        entries = np.concatenate(parts if hessian is None else [*parts, hessian.data])
        return with_entries(self._whole, np.bincount(self._places, entries))

    def load(self, matrix: Matrix, static: float) -> None:
        upper = with_entries(self._upper, matrix.data.take(self._upper_places))
        upper.data[self._diagonal[: self._size]] += STATIC_TOP
        upper.data[self._diagonal[self._size :]] -= static
        self._held, started = None, time.perf_counter()
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise BreakdownError("the KKT matrix is singular") from error
        self._held, self.seconds = matrix, time.perf_counter() - started

    def negative_pivots(self) -> int:
        assert self._solver is not None
        return int(np.count_nonzero(self._solver.factors()[1] < 0))

    def solve(self, matrix: Matrix, static: float, right: Array) -> Array:
        if self._held is not matrix:  # a later factorization took the workspace
            self.load(matrix, static)
        assert self._solver is not None
        solution: Array = self._solver.solve(right)
        return solution


def _compressed(kind: type, major: Array, minor: Array, size: int) -> Matrix:
    starts = major.searchsorted(np.arange(size + 1)).astype(np.int32)
    return kind((np.zeros(minor.size), minor.astype(np.int32), starts), shape=(size, size))


class SaddleSystem:
    """One matrix and its factors. H and J are CSR arrays, and `layout` is an earlier system's.

    With `low_rank` = (R, M), the first block also has the term −Rᵀ M⁻¹ R.
    """

    def __init__(
        self,
        hessian: Matrix | None,
        jacobian: Matrix,
        top: Array,
        bottom: Array,
        layout: Layout | None,
        meter: Meter,
        low_rank: tuple[Array, Array] | None = None,
        static: float = STATIC,
    ) -> None:
        self._static, self.sweeps = static, 0
        self.layout = (
            layout if layout and layout.fits(hessian, jacobian) else Layout(hessian, jacobian)
        )
        self._matrix, self._meter = self.layout.matrix(hessian, jacobian, top, bottom), meter
        self._size = top.size
        may_be_long = self.layout.seconds > LONG and self._matrix.data.size > LARGE
        (meter.factorizing_aside if may_be_long else meter.factorizing)(
            self.layout.load, self._matrix, static
        )
        self._update = low_rank and meter.solving(self._woodbury, *low_rank)

    def solve(self, right: Array) -> Array:
        return self._meter.solving(self._refined, right)

    def rough_solve(self, right: Array) -> Array:
        """With no refinement."""
        solution = self.layout.solve(self._matrix, self._static, right)
        if self._update:
            rows, _, solved, capacitance = self._update
            solution += capacitance @ (rows @ solution) @ solved
        return solution

    def _woodbury(self, rows: Array, middle: Array) -> tuple[Array, Array, Array, Array]:
        padded = np.zeros((len(rows), self._matrix.shape[0]))
        padded[:, : rows.shape[1]] = rows
        solved = np.array([self.layout.solve(self._matrix, self._static, row) for row in padded])
        try:
            return padded, np.linalg.inv(middle), solved, np.linalg.inv(middle - padded @ solved.T)
        except np.linalg.LinAlgError as error:
            raise BreakdownError("the secant pairs are dependent") from error

    def _times(self, vector: Array) -> Array:
        product: Array = self._matrix @ vector
        if self._update:
            rows, inverse, _, _ = self._update
            product -= inverse @ (rows @ vector) @ rows
        return product

    def _refined(self, right: Array) -> Array:
        """By generalised conjugate residuals, which also mend what plain refinement cannot."""
        solution, weights = self.rough_solve(right), np.ones(right.size)
        # Each block is measured against its own terms, or huge multipliers would hide J's rows.
        size = self._size
        weights[:size] = 1 / (norm(right[:size]) + 1e-3 * norm(solution[size:]) + 1e-300)
        weights[size:] = 1 / (norm(right[size:]) + 1e-3 * norm(solution[:size]) + 1e-300)
        error = norm(residual := weights * (right - self._times(solution)))
        history: list[tuple[Array, Array]] = []
        idle = 0
        while error > ACCURACY and len(history) < MAX_REFINEMENTS and idle < MAX_IDLE:
            image = weights * self._times(change := self.rough_solve(residual / weights))
            for old_change, old_image in history:
                share = image.dot(old_image)
                change, image = change - share * old_change, image - share * old_image
            if not (length := norm(image)) > 1e-8 * error:  # what is left lies outside the range
                break
            history.append((change / length, image / length))
            share = residual.dot(image) / length**2
            solution, residual = solution + share * change, residual - share * image
            error, last = norm(residual), error
            idle += int(error > 0.9 * last)
        self.sweeps = len(history) if error <= ACCURACY else MAX_REFINEMENTS
        return solution
