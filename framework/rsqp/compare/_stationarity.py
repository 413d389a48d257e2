"""The judge's search for the multipliers that make a point most nearly stationary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rsqp._base.arrays import Array, Matrix, largest, row_sizes, scaled_matrix, total
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample

SMALL = 3000  # variables and multipliers: up to so many, the linear program is always quick
SECONDS, SHORTER = 30.0, 10.0  # for the linear program: near the tolerance, and far from it
DENSE_ENTRIES = 400_000
BATCH, MAX_IDLE, MAX_ENTRIES = 25, 4, 40_000_000  # of the dense fit
MAX_FITS = 12  # sparse ones
LEAST_SLACK = 1e-10  # a smaller one is rounding


class Residual(NamedTuple):
    """The least KKT residual lies between these two."""

    at_least: float
    at_most: float  # which some multipliers do leave


class Stationarity:
    """min over λ and ν ≥ 0 of max(‖g + Eᵀλ + Aᵀν‖∞, max νᵢ slackᵢ).

    E holds the equalities and the fixed variables, and A the outward normals of the other
    constraints and bounds. Whatever finds the multipliers, their residual is computed here afresh.
    """

    def __init__(self, evaluator: Evaluator, sample: Sample) -> None:
        self._gradient = sample.gradient / max(1.0, largest(sample.gradient))
        blocks = [sparse.eye_array(sample.x.size), sparse.csr_array(sample.jacobian)]
        rows = sparse.vstack(blocks, format="csr")
        sizes = row_sizes(rows)
        sizes[sizes == 0] = 1.0
        rows = scaled_matrix(rows, 1 / sizes)
        low, high = evaluator.constraint_limits
        lower, upper = np.append(evaluator.lower, low), np.append(evaluator.upper, high)
        values, is_equal = np.append(sample.x, sample.constraints), lower == upper
        has_lower, has_upper = np.isfinite(lower) & ~is_equal, np.isfinite(upper) & ~is_equal
        self._equalities = rows[is_equal]
        self._normals = sparse.vstack([-rows[has_lower], rows[has_upper]], format="csr")
        slacks = ((values - lower) / sizes)[has_lower], ((upper - values) / sizes)[has_upper]
        self._slacks = np.maximum(0.0, np.concatenate(slacks))

    def residual(self, tolerance: float) -> Residual:
        """Narrowed until it is known which side of the tolerance it lies on, if time allows."""
        at_most = self._by_dense_fit(enough=tolerance / 100)
        if at_most <= tolerance:
            return Residual(0.0, at_most)
        is_small = self._gradient.size + self._equalities.shape[0] + self._slacks.size <= SMALL
        if not is_small:
            found = self._by_sparse_fits(enough=tolerance / 100)
            at_most = min(at_most, found.at_most)
            if at_most <= tolerance or found.at_least > 2 * tolerance:
                return Residual(min(found.at_least, at_most), at_most)
        found = self._by_linear_program(
            SECONDS if is_small or at_most < 10 * tolerance else SHORTER
        )
        return Residual(found.at_least, min(at_most, found.at_most))

    def _left_by(self, free: Array, signed: Array) -> float:
        signed = np.maximum(signed, 0.0)
        residual = self._gradient + free @ self._equalities + signed @ self._normals
        return max(largest(residual), largest(signed * self._slacks))

    def _by_dense_fit(self, enough: float) -> float:
        """For few active rows: adds the most helpful in batches, and fits them in the 2-norm."""
        from scipy.optimize import nnls

        fit, signed = _fitter(self._equalities), np.zeros(self._slacks.size)
        free, residual = fit(self._gradient)
        found, base = self._left_by(free, signed), residual
        chosen, columns = np.zeros(0, dtype=int), np.zeros((base.size, 0))
        idle = 0
        while idle < MAX_IDLE and found > enough and columns.size <= MAX_ENTRIES:
            gains = -(self._normals @ residual) / (self._slacks + 1e-8)
            gains[chosen] = 0.0
            new = np.argsort(-gains)[:BATCH]
            new = new[gains[new] > 0]
            if not new.size:
                break
            chosen = np.append(chosen, new)
            columns = np.column_stack([columns, fit(self._normals[new].toarray().T)[1]])
            system = np.vstack([columns, np.diag(self._slacks[chosen])])
            right = np.append(-base, np.zeros(chosen.size))
            triangle = np.asarray(np.linalg.qr(np.column_stack([system, right]), mode="r"))
            try:
                weights, _ = nnls(triangle[:, :-1], triangle[:, -1], maxiter=30 * chosen.size)
            except RuntimeError:
                break
            signed[chosen] = weights
            free, residual = fit(self._gradient + signed @ self._normals)
            left = self._left_by(free, signed)
            idle = idle + 1 if left > 0.9 * found else 0
            found = min(found, left)
            columns = columns[:, weights > 0]
            chosen = chosen[weights > 0]
        return found

    def _by_sparse_fits(self, enough: float) -> Residual:
        """For many active rows: the problem in the 2-norm, by a primal-dual active-set method."""
        count, size = self._equalities.shape
        is_used = self._slacks < 1
        at_least, at_most = 0.0, math.inf
        for _ in range(MAX_FITS):
            slacks = self._slacks[is_used]
            blocks = [
                [self._equalities, sparse.csr_array((count, slacks.size))],
                [self._normals[is_used], sparse.diags_array(slacks)],
            ]
            try:
                fit = _fitter(sparse.block_array(blocks, format="csr"), pivots=False)
            except RuntimeError:  # a zero pivot
                break
            weights, residual = fit(np.append(self._gradient, np.zeros(slacks.size)))
            signed = np.zeros(self._slacks.size)
            signed[is_used] = weights[count:]
            at_most = min(at_most, self._left_by(weights[:count], signed))
            at_least = max(at_least, self._proved_by(-residual[:size]))
            would_help = self._normals @ residual[:size] < 0
            wanted = np.where(is_used, signed > 0, would_help)
            if at_most <= enough or (wanted == is_used).all():
                break
            is_used = wanted
        return Residual(at_least, at_most)

    def _proved_by(self, direction: Array) -> float:
        """A lower bound, by weak duality, from a direction along the equalities."""
        if largest(self._equalities @ direction) > 1e-9 * largest(direction):
            return 0.0
        outward = np.maximum(0.0, self._normals @ direction)
        length = total(direction) + float(outward.dot(1 / np.maximum(self._slacks, LEAST_SLACK)))
        return -float(self._gradient.dot(direction)) / length if length else 0.0

    def _by_linear_program(self, seconds: float) -> Residual:
        from scipy.optimize import linprog

        count = self._equalities.shape[0]
        spanning = sparse.vstack([self._equalities, self._normals]).T
        products = sparse.diags_array(np.append(np.zeros(count), self._slacks))
        rows = sparse.vstack([spanning, -spanning, products])
        answer = linprog(
            np.append(np.zeros(rows.shape[1]), 1.0),
            A_ub=sparse.hstack([rows, -np.ones((rows.shape[0], 1))]),
            b_ub=np.concatenate([-self._gradient, self._gradient, np.zeros(products.shape[0])]),
            bounds=[(None, None)] * count + [(0, None)] * (self._slacks.size + 1),
            options={"time_limit": seconds},
        )
        if answer.status != 0:
            return Residual(0.0, math.inf)
        least = self._left_by(answer.x[:count], answer.x[count:-1])
        return Residual(least, least)


def _fitter(rows: Matrix, pivots: bool = True) -> Callable[[Array], tuple[Array, Array]]:
    """A function from v to the w that minimises ‖v + rowsᵀw‖, and to v + rowsᵀw.

    Without `pivots` it is less accurate, but a dense row does not fill the factors.
    """
    count, size = rows.shape
    if count * size <= DENSE_ENTRIES:
        inverse = np.linalg.pinv(rows.toarray().T, rcond=1e-14)

        def fit_densely(vector: Array) -> tuple[Array, Array]:
            weights = -inverse @ vector
            return weights, vector + rows.T @ weights

        return fit_densely

    # The small second block keeps the system regular when rows are dependent.
    blocks = [[1e-3 * sparse.eye_array(size), rows.T], [rows, -1e-13 * sparse.eye_array(count)]]
    options = {} if pivots else {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factors = splu(sparse.block_array(blocks, format="csc"), **options)

    def fit(vector: Array) -> tuple[Array, Array]:
        zeros = np.zeros((count, *vector.shape[1:]))
        weights, residual = zeros, vector
        for _ in range(3):
            weights = weights - factors.solve(np.concatenate([residual, zeros]))[size:]
            residual = vector + rows.T @ weights
        return weights, residual

    return fit
