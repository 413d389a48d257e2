"""The judge: decides from the problem alone whether a point is a solution."""

import functools
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from rsqp._base.arrays import Array, Matrix, clip, dense, largest, row_sizes, scaled_matrix
from rsqp._base.errors import EvaluationError
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.sample import Sample
from rsqp.compare._descent import has_way_down

FEASIBILITY, OPTIMALITY, OBJECTIVE = 1e-6, 1e-4, 1e-6
ROUNDING = 1e-14  # of Σⱼ|Jᵢⱼxⱼ|, which a row may be violated by on top
LINEAR_PROGRAM_SIZE = 3000  # variables and multipliers
DENSE_SIZE = 4_000_000
SMALL_SIZE = 10_000  # entries, below which sparse storage only costs time


@attrs.frozen
class Verdict:
    """`optimality` is a KKT residual over max(1, ‖g‖∞) that some sign-correct multipliers reach."""

    solved: bool
    objective: float = math.nan
    infeasibility: float = math.nan
    optimality: float = math.nan


def judge(problem: Problem, x: ArrayLike, multipliers: ArrayLike | None = None) -> Verdict:
    """Whether x is feasible to 1e-6, and is a KKT point to 1e-4 or has the best known f to 1e-6.

    Even then it is no solution if a search finds a plainly lower feasible point nearby.
    The constraints' `multipliers`, signed as in a result, spare the search for some if they pass.
    """
    x, evaluator = np.array(x, dtype=float), Evaluator(problem)
    if x.shape != problem.x0.shape or not np.isfinite(x).all():
        return Verdict(False)
    evaluator.sharpen()
    inside = clip(x, evaluator.lower, evaluator.upper)
    try:
        # Ipopt's points may lie a hair outside the bounds, where some models cannot be evaluated.
        sample = evaluator.at(x)
        if largest(x - inside) and not _is_defined(sample):
            sample = evaluator.at(inside)
        f, values = evaluator.sign * sample.objective, sample.constraints
    except EvaluationError:
        return Verdict(False)
    infeasibility = max(
        largest(x - inside), largest(values - clip(values, *evaluator.constraint_limits))
    )
    if infeasibility > FEASIBILITY and not (
        largest(x - inside) <= FEASIBILITY and _is_rounding(sample)
    ):
        return Verdict(False, f, infeasibility)
    best = problem.best_objective
    is_best = best is not None and abs(f - best) <= OBJECTIVE * max(1.0, abs(best))
    try:
        optimality = _left_by_certificate(evaluator, sample, multipliers)
        if not optimality <= OPTIMALITY:
            optimality = _Stationarity(evaluator, sample).residual()
    except EvaluationError:
        optimality = math.nan
    solved = (is_best or optimality <= OPTIMALITY) and not has_way_down(evaluator, sample)
    return Verdict(solved, f, infeasibility, optimality)


def _is_rounding(sample: Sample) -> bool:
    """Whether each violation beyond the tolerance is what rounding leaves of huge terms."""
    try:
        terms = abs(sample.jacobian) @ np.abs(sample.x)
    except EvaluationError:
        return False
    return bool((np.abs(sample.excess) <= FEASIBILITY + ROUNDING * terms).all())


def _is_defined(sample: Sample) -> bool:
    try:
        return bool(np.isfinite(sample.objective + sample.constraints.sum()))
    except (EvaluationError, ValueError, ArithmeticError):
        return False


def _left_by_certificate(
    evaluator: Evaluator, sample: Sample, multipliers: ArrayLike | None
) -> float:
    """The KKT residual under the given multipliers, and the best ones for the bounds."""
    if multipliers is None or np.shape(multipliers) != sample.constraints.shape:
        return math.inf
    (low, high) = evaluator.constraint_limits
    weights = evaluator.sign * np.asarray(multipliers, dtype=float)
    weights = np.where(np.isinf(np.where(weights > 0, low, high)), 0.0, weights)  # of a wrong sign
    slacks = np.where(weights > 0, sample.constraints - low, high - sample.constraints)
    left = sample.gradient - weights @ sample.jacobian
    room = np.where(left > 0, sample.x - evaluator.lower, evaluator.upper - sample.x)
    products = (
        np.maximum(0.0, slacks[(low < high) & (weights != 0)])
        * weights[(low < high) & (weights != 0)]
    )
    return largest(np.append(left * clip(room, 0.0, 1.0), products)) / max(
        1.0, largest(sample.gradient)
    )


class _Stationarity:
    """min over λ and ν ≥ 0 of max(‖g + Eᵀλ + Aᵀν‖∞, max νᵢ slackᵢ).

    E holds the equalities and the fixed variables, and A the outward normals of all other limits.
    Whatever finds the multipliers, the residual that they leave is computed here afresh.
    """

    def __init__(self, evaluator: Evaluator, sample: Sample) -> None:
        size = sample.x.size
        self._gradient = sample.gradient / max(1.0, largest(sample.gradient))
        if size * (size + sample.constraints.size) <= SMALL_SIZE:
            stack: Any = np.concatenate
            rows = stack([np.eye(size), dense(sample.jacobian)])
        else:
            stack = functools.partial(sparse.vstack, format="csr")
            rows = stack([sparse.eye_array(size), sparse.csr_array(sample.jacobian)])
        sizes = row_sizes(rows)
        sizes[sizes == 0] = 1.0
        rows = scaled_matrix(rows, 1 / sizes)
        lower, upper = map(
            np.append, (evaluator.lower, evaluator.upper), evaluator.constraint_limits
        )
        values, equal = np.append(sample.x, sample.constraints), lower == upper
        low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        self._equalities = rows[equal]
        self._normals = stack([-rows[low], rows[high]])
        slacks = ((values - lower) / sizes)[low], ((upper - values) / sizes)[high]
        self._slacks = np.maximum(0.0, np.concatenate(slacks))

    def residual(self) -> float:
        found = self._by_least_squares()
        count = self._gradient.size + self._equalities.shape[0] + self._slacks.size
        if found > OPTIMALITY and (count <= LINEAR_PROGRAM_SIZE or found < 10 * OPTIMALITY):
            found = min(found, self._by_linear_program())
        return found

    def _left_by(self, free: Array, signed: Array) -> float:
        signed = np.maximum(signed, 0.0)
        residual = self._gradient + free @ self._equalities + signed @ self._normals
        return max(largest(residual), largest(signed * self._slacks))

    def _by_least_squares(self) -> float:
        """Add the most helpful limits in batches, and fit them on the equalities' null space."""
        from scipy.optimize import nnls

        fit, signed = _fitter(self._equalities), np.zeros(self._slacks.size)
        free, residual = fit(self._gradient)
        found, base = self._left_by(free, signed), residual
        chosen, columns = np.zeros(0, dtype=int), np.zeros((base.size, 0))
        idle = 0
        while idle < 4:
            help_ = -(self._normals @ residual) / (self._slacks + 1e-8)
            help_[chosen] = 0.0
            new = np.argsort(-help_)[:25]
            new = new[help_[new] > 0]
            if found <= OPTIMALITY / 100 or not new.size or columns.size > 10 * DENSE_SIZE:
                break
            chosen = np.append(chosen, new)
            columns = np.column_stack([columns, fit(dense(self._normals[new]).T)[1]])
            system = np.vstack([columns, np.diag(self._slacks[chosen])])
            triangle: Any = np.linalg.qr(
                np.column_stack([system, np.append(-base, 0 * chosen)]), mode="r"
            )
            try:
                signed[chosen] = nnls(triangle[:, :-1], triangle[:, -1], maxiter=30 * chosen.size)[
                    0
                ]
            except RuntimeError:
                break
            free, residual = fit(self._gradient + signed @ self._normals)
            last, found = found, min(found, self._left_by(free, signed))
            idle = idle + 1 if found > 0.9 * last else 0
            columns, chosen = columns[:, signed[chosen] > 0], chosen[signed[chosen] > 0]
        return found

    def _by_linear_program(self) -> float:
        from scipy.optimize import linprog

        count, size = self._equalities.shape
        spanning = sparse.vstack([*map(sparse.csr_array, (self._equalities, self._normals))]).T
        products = sparse.diags_array(np.append(np.zeros(count), self._slacks))
        rows = sparse.vstack([spanning, -spanning, products])
        answer = linprog(
            np.append(np.zeros(rows.shape[1]), 1.0),
            A_ub=sparse.hstack([rows, -np.ones((rows.shape[0], 1))]),
            b_ub=np.concatenate(
                [-self._gradient, self._gradient, np.zeros(rows.shape[0] - 2 * size)]
            ),
            bounds=[(None, None)] * count + [(0, None)] * (self._slacks.size + 1),
            options={"time_limit": 30.0},
        )
        return math.inf if answer.x is None else self._left_by(answer.x[:count], answer.x[count:-1])


def _fitter(equalities: Matrix) -> Any:
    """A function from v to the λ that minimises ‖v + Eᵀλ‖, and to v + Eᵀλ."""
    count, size = equalities.shape
    if count * size <= DENSE_SIZE // 10:
        inverse = np.linalg.pinv(dense(equalities).T, rcond=1e-14)
        return lambda v: (free := -inverse @ v, v + equalities.T @ free)
    # The small second block keeps the system regular when rows are dependent.
    blocks = [
        [1e-3 * sparse.eye_array(size), equalities.T],
        [equalities, -1e-13 * sparse.eye_array(count)],
    ]
    factors = splu(sparse.block_array(blocks, format="csc"))

    def fit(vector: Array) -> tuple[Array, Array]:
        zeros = np.zeros((count, *vector.shape[1:]))
        free, residual = zeros, vector
        for _ in range(3):
            free = free - factors.solve(np.concatenate([residual, zeros]))[size:]
            residual = vector + equalities.T @ free
        return free, residual

    return fit
