"""Other solvers, as plugins that a study runs on the same callbacks and counters as ours."""

import contextlib
import functools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import Array, Matrix, clip, dense, lazy, transposed_times
from rsqp._base.errors import EvaluationError, InputError, RefusedInputError
from rsqp._model import shapes
from rsqp._model.evaluator import Evaluator
from rsqp._model.fit import Fit
from rsqp._model.guarded import Guarded, stacked
from rsqp._model.problem import Problem
from rsqp._model.residuals import with_loss
from rsqp._strategy.base import Structure

__all__ = ["Answer", "Peer", "Task"]


@attrs.frozen(eq=False)
class Answer:
    x: Array
    success: bool  # the solver's own word; the judge decides
    status: str
    iterations: int
    multipliers: Array | None = None  # for the judge: ∇objective = Jᵀ multipliers + bounds


class Peer(ABC):
    """A frozen attrs class, whose fields are its options."""

    requires: ClassVar[tuple[str, str] | None] = None  # a module, and the extra that brings it

    def objection(self, structure: Structure) -> str | None:
        """Why it would refuse such a problem, if it would. A study asks before each run."""
        return None

    @abstractmethod
    def solve(self, task: "Task") -> Answer:
        """Called once a run, in a process of its own."""


class _Pattern:
    """Fixed places for the entries of a matrix whose stored pattern may vary."""

    def __init__(self, examples: list[Matrix], lower_triangle: bool) -> None:
        self._width, self._lower = examples[0].shape[1], lower_triangle
        self._keys = np.unique(
            np.concatenate([self._locate(sparse.csr_array(e))[1] for e in examples])
        )
        self.places = np.divmod(self._keys, self._width)
        self._seen: tuple[Array, Array, Array, Array] | None = None

    def _locate(self, matrix: Matrix) -> tuple[Array, Array]:
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        used = np.flatnonzero(rows >= matrix.indices) if self._lower else np.arange(rows.size)
        return used, (rows * self._width + matrix.indices)[used]

    def entries(self, given: Matrix) -> Array:
        matrix, seen = sparse.csr_array(given), self._seen
        if not (
            seen
            and np.array_equal(seen[0], matrix.indptr)
            and np.array_equal(seen[1], matrix.indices)
        ):
            used, keys = self._locate(matrix)
            if not np.isin(keys, self._keys).all():
                raise InputError(
                    "A derivative has an entry outside the pattern found near the start"
                )
            seen = self._seen = (
                matrix.indptr.copy(),
                matrix.indices.copy(),
                used,
                self._keys.searchsorted(keys),
            )
        return np.bincount(seen[3], matrix.data[seen[2]], self._keys.size).astype(float, copy=False)


class Task:
    """A problem's counted callbacks. Where the model fails, they return NaN.

    Finding sparsity patterns is neither counted nor timed, since a modeller would know them.
    """

    def __init__(self, problem: Problem, time_limit: float) -> None:
        self._problem, self._evaluator = problem, Evaluator(problem)
        self._unclocked = 0.0
        self.time_limit = time_limit
        self.x0 = self._evaluator.start.copy()
        self.lower, self.upper = self._evaluator.lower, self._evaluator.upper
        self._known: dict[tuple[str, bytes], Any] = {}
        self._values(self.x0, "constraints")  # tells their number
        self.constraint_lower, self.constraint_upper = self._evaluator.constraint_limits

    def _parts(self, name: str) -> list[Guarded]:
        return (
            [self._evaluator.objective]
            if name in ("objective", "gradient")
            else self._evaluator.groups
        )

    def _remembered(self, x: Array, name: str, compute: Callable[[Array], Any]) -> Any:
        """Each function is called apart, as the peer asks for it, and once at each point."""
        x = np.array(x, dtype=float)
        if (key := (name, x.tobytes())) not in self._known:
            if len(self._known) > 4 * self._evaluator.capacity:
                del self._known[next(iter(self._known))]
            if name != "objective":  # which counts itself
                self._evaluator.calls.counts[name] += bool(self._parts(name))
            self._known[key] = compute(x)
        return self._known[key]

    def _values(self, x: Array, name: str) -> list[Array]:
        found: list[Array] = self._remembered(
            x, name, lambda x: [p.values(x) for p in self._parts(name)]
        )
        return found

    def _derivative(self, x: Array, name: str, of: str) -> Matrix:
        def values(part: int) -> Array:
            return self._values(x, of)[part]

        def compute(x: Array) -> Matrix:
            parts = [
                shapes.owned(part.derivative(x, functools.partial(values, i))[0])
                for i, part in enumerate(self._parts(name))
            ]
            whole = parts[0] if len(parts) == 1 else stacked(parts or [np.zeros((0, x.size))])
            return self._evaluator.finite(whole, name)

        return self._remembered(x, name, compute)

    def objective(self, x: Array) -> float:
        with contextlib.suppress(EvaluationError):
            values, residuals = self._values(x, "objective")[0], self._evaluator.residuals
            if residuals is not None:
                return Fit(residuals, values).objective
            return self._evaluator.sign * float(values[0])
        return math.nan

    def gradient(self, x: Array) -> Array:
        with contextlib.suppress(EvaluationError):
            residuals = self._evaluator.residuals
            if residuals is None:
                row = self._derivative(x, "gradient", "objective")
                return np.asarray(self._evaluator.sign * dense(row)[0])
            fit = Fit(residuals, self._values(x, "objective")[0])
            rows = self._derivative(x, "gradient", "objective")
            return transposed_times(with_loss(rows, fit.slopes), fit.residuals)
        return np.full(self.x0.shape, np.nan)

    def constraints(self, x: Array) -> Array:
        with contextlib.suppress(EvaluationError):
            return np.concatenate([np.zeros(0), *self._values(x, "constraints")])
        return np.full(self.constraint_lower.shape, np.nan)

    def jacobian(self, x: Array) -> Matrix:
        """Dense or CSR, as the problem gives it."""
        with contextlib.suppress(EvaluationError):
            return self._derivative(x, "jacobian", "constraints")
        return sparse.csr_array((self.constraint_lower.size, self.x0.size))

    @property
    def jacobian_places(self) -> tuple[Array, Array]:
        """The rows and columns of `jacobian_entries`."""
        return self._jacobian_pattern.places

    def jacobian_entries(self, x: Array) -> Array:
        return self._jacobian_pattern.entries(self.jacobian(x))

    @property
    def hessian_places(self) -> tuple[Array, Array]:
        """The rows and columns of `hessian_entries`, in the lower triangle."""
        return self._hessian_pattern.places

    def hessian_entries(self, x: Array, weights: Array, objective_weight: float) -> Array:
        """Of objective_weight ∇²f + Σ weights[i] ∇²c[i]."""

        def entries(scaled: Array) -> Array:
            return self._hessian_pattern.entries(self._evaluator.hessian(np.array(x), scaled))

        if objective_weight:
            return objective_weight * entries(weights / objective_weight)
        return np.asarray(entries(np.array(weights)) - entries(0 * weights))

    @lazy
    def _jacobian_pattern(self) -> _Pattern:
        return self._pattern(lambda evaluator, x: evaluator.at(x).jacobian, False)

    @lazy
    def _hessian_pattern(self) -> _Pattern:
        if self._problem.hessian is None:
            raise RefusedInputError("This peer needs the problem's hessian, and it has none")
        weights = np.random.default_rng(1).uniform(1, 2, self.constraint_lower.size)

        def matrix_at(evaluator: Evaluator, x: Array) -> Matrix:
            if isinstance(found := evaluator.hessian(x, weights), LinearOperator):
                raise RefusedInputError(
                    "This peer needs the hessian as a matrix, and gets an operator"
                )
            return found

        return self._pattern(matrix_at, True)

    def _pattern(
        self, matrix_at: Callable[[Evaluator, Array], Matrix], lower_triangle: bool
    ) -> _Pattern:
        started, evaluator = time.perf_counter(), Evaluator(self._problem)
        evaluator.at(evaluator.start).constraints  # noqa: B018 - tells their number
        random, examples = np.random.default_rng(0), []
        for spread in (0.0, 0.01, -0.01):
            x = self.x0 + spread * (1 + np.abs(self.x0)) * random.uniform(0.5, 1, self.x0.size)
            try:
                examples.append(matrix_at(evaluator, clip(x, self.lower, self.upper)))
            except EvaluationError:
                continue
        if not examples:
            raise EvaluationError("the model fails at and near the start")
        if np.prod(examples[0].shape) <= 400:  # so small that every entry can be kept
            examples.append(np.ones(examples[0].shape))
        pattern = _Pattern(examples, lower_triangle)
        spent = time.perf_counter() - started
        self._unclocked += spent
        self._evaluator.calls.deadline += spent
        return pattern
