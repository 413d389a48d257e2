"""A problem's functions for one run, with their limits read and their results checked."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rsqp._base.arrays import EPSILON, Array, Matrix, clip, dense, is_finite, lazy, with_entries
from rsqp._base.errors import EvaluationError, InputError
from rsqp._base.patterns import rows_of
from rsqp._model import shapes
from rsqp._model.blocks import (
    PartlyLinear,
    Stack,
    constraint_groups,
    objective_block,
    residuals_of,
)
from rsqp._model.calls import Calls
from rsqp._model.guarded import Guarded
from rsqp._model.inputs import Function, limits
from rsqp._model.presolved import Presolved
from rsqp._model.problem import Factors, Problem
from rsqp._model.stencil import Box


class Functions:
    def __init__(self, problem: Problem, x0: Array | None = None) -> None:
        self.problem, self.calls = problem, Calls()
        self.failures = 0  # the points at which the model has failed
        self.sign = -1.0 if problem.maximize else 1.0  # samples hold the objective to minimise
        self.lower, self.upper = limits(
            problem.lower, problem.upper, problem.x0.size, "bound", problem.variable_names
        )
        self.start = clip(problem.x0 if x0 is None else x0, self.lower, self.upper)
        self.has_hessian = problem.hessian is not None or problem.hessian_product is not None
        self.residuals = residuals_of(problem)
        objective = objective_block(problem)
        self.objective = Guarded((objective,), self.calls, lambda: self.box, True, problem.workers)
        self.groups = [
            Guarded(blocks, self.calls, lambda: self.box) for blocks in constraint_groups(problem)
        ]
        parts = (self.objective, *self.groups)
        self.differences = [part.differences for part in parts if part.differences is not None]
        self.is_fixed = self.lower == self.upper
        self.presolved = Presolved(self.lower, self.upper)  # only what strategies see rests on it

    @lazy
    def box(self) -> Box:
        typical = np.minimum(1.0, self.upper - self.lower)
        given = shapes.scales(self.problem.variable_scale, typical.size, "variable_scale")
        return Box(self.lower, self.upper, np.where(np.isnan(given), typical, given))

    @lazy
    def constraint_limits(self) -> tuple[Array, Array]:
        """Known once the constraints have been evaluated, since that tells their number."""
        count, names = sum(group.size for group in self.groups), self.problem.constraint_names
        if names is not None and len(names) != count:
            raise InputError(f"constraint_names: expected {count} names, found {len(names)}")
        pairs = [group.limits() for group in self.groups] or [(np.zeros(0), np.zeros(0))]
        lower, upper = zip(*pairs, strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def linear_offsets(self) -> Array | None:
        """Each linear row's value at x = 0, and NaN for the others. None if none is known."""
        blocks = [block for group in self.groups for block in group.blocks]
        constraints = self.problem.constraints
        if isinstance(constraints, PartlyLinear) and callable(self.problem.jacobian):
            offsets = np.asarray(constraints.offsets())
            return offsets if np.isfinite(offsets).any() else None
        if not any(block.is_linear for block in blocks):
            return None
        sizes = [size for group in self.groups for size in group.sizes]
        return np.repeat([0.0 if block.is_linear else np.nan for block in blocks], sizes)

    def by_block(self, rows: Array) -> list[Array]:
        """A value for each constraint, cut into the blocks that the user gave."""
        ends = [0, *itertools.accumulate(size for group in self.groups for size in group.sizes)]
        return [rows[start:end] for start, end in itertools.pairwise(ends)]

    @property
    def has_derivatives(self) -> bool:
        """Whether the user gives any, which may then be wrong."""
        parts = (block for group in (self.objective, *self.groups) for block in group.blocks)
        return any(callable(block.derivative) and not block.is_linear for block in parts)

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the Jacobian."""
        found = [part.differences.accuracy for part in self.groups if part.differences]
        return max(found, default=EPSILON)

    @property
    def noise(self) -> Array | None:
        """Of f or of each residual, as last measured; None if it never was."""
        known = vars(self.objective).get("noise")
        return None if known is None else known.level

    def sharpen(self) -> bool:
        """Switch forward differences to central ones. False if there are none."""
        sharpened = [differences.sharpen() for differences in self.differences]
        return any(sharpened)

    @contextlib.contextmanager
    def probing(self) -> Iterator[None]:
        """Meanwhile, derivatives serve only to measure curvature, and may take half the calls."""
        for differences in self.differences:
            differences.is_probing = True
        try:
            yield
        finally:
            for differences in self.differences:
                differences.is_probing = False

    def variable_name(self, column: int) -> str:
        names = self.problem.variable_names
        return f"x[{column}]" if names is None else str(names[column])

    def row_name(self, row: int) -> str:
        return self.row_names(np.array([row]))[0]

    def row_names(self, rows: Array) -> list[str]:
        if self.problem.constraint_names is not None:
            return [str(self.problem.constraint_names[row]) for row in rows]
        starts = np.cumsum([0, *(group.size for group in self.groups)])
        owners = starts.searchsorted(rows, side="right") - 1
        return [
            self.groups[i].row_name(row - starts[i]) for i, row in zip(owners, rows, strict=True)
        ]

    def _second(self, function: Function, x: Array, weights: Array, *vector: Array) -> Any:
        def by_block(x: Array, weights: Array, *vector: Array) -> Any:
            return function(x, self.by_block(weights), *vector)

        called = by_block if isinstance(self.problem.constraints, Stack) else function
        return self.calls.call("hessian", called, x, self.sign * weights, *vector)

    def hessian(self, x: Array, weights: Array) -> Matrix:
        assert self.problem.hessian is not None
        returned = self._second(self.problem.hessian, x, weights)
        matrix = shapes.matrix(returned, (x.size, x.size), "hessian")
        if not isinstance(matrix, LinearOperator):
            matrix = self.finite(shapes.owned(matrix), "hessian")
        return matrix if self.sign > 0 else -matrix

    def finite(
        self, matrix: Matrix, name: str, row_name: Callable[[int], str] | None = None
    ) -> Matrix:
        """A private derivative, checked. A fixed variable's entries may be NaN."""
        entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if is_finite(entries):
            return matrix
        places = np.flatnonzero(~np.isfinite(entries))
        if isinstance(matrix, np.ndarray):
            rows, columns = np.divmod(places, matrix.shape[-1])
        else:
            rows, columns = rows_of(matrix)[places], matrix.indices[places]
        is_unseen = self.is_fixed[columns]
        if name == "hessian":  # no multiplier rests on it, so a presolve may have fixed them
            is_fixed = self.presolved.lower == self.presolved.upper
            is_unseen = is_fixed[columns] | is_fixed[rows]
        if not is_unseen.all():
            first = is_unseen.argmin()
            where = f"for {self.variable_name(columns[first])}"
            where += f" in {row_name(rows[first])}" if row_name else ""
            raise EvaluationError(f"{name} returned NaN or infinity {where}")
        entries.flat[places] = 0.0
        return matrix

    def hessian_pattern(self) -> Matrix:
        """With both triangles, whichever were given."""
        given, size = self.problem.hessian_sparsity, self.start.size
        if (given := given() if callable(given) else given) is None:
            return None
        given = shapes.matrix(given, (size, size), "hessian_sparsity")
        pattern = sparse.csr_array(given, dtype=float)
        pattern = with_entries(pattern, np.ones(pattern.data.size))
        return pattern + pattern.T

    def hessian_times(self, x: Array, weights: Array, vectors: Array) -> Array:
        """(∇²f + Σ weights[i] ∇²c[i]) times each column of `vectors`."""
        product = self.problem.hessian_product
        if self.problem.hessian is not None or product is None:
            return shapes.finite(np.asarray(self.hessian(x, weights) @ vectors), "hessian")
        result = np.empty_like(vectors)
        for j, column in enumerate(vectors.T):
            returned = self._second(product, x, weights, column)
            result[:, j] = self.sign * shapes.vector(returned, x.size, "hessian_product")
        return shapes.finite(result, "hessian_product")

    def factors(self, x: Array, m: int) -> Factors:
        assert self.problem.factors is not None
        own = self.calls.call("jacobian", self.problem.factors, x)
        if not isinstance(own, Factors):
            raise InputError(f"factors must return rsqp.Factors, found {type(own).__name__}")
        self._factored = x, own
        sensitivity = shapes.matrix(own.sensitivity, (m, x.size - m), "sensitivity")

        def solve(values: Array) -> Array:
            # A simulator may hold one set of factors at a time, so only the newest are trusted.
            if self._factored[0] is not x:
                self.factors(x, m)
            return shapes.vector(self.calls.call(None, self._factored[1].solve, values), m, "solve")

        return Factors(solve, shapes.finite(dense(sensitivity).copy(), "sensitivity"))
