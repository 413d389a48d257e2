"""What the large problems share."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp import InputError, Problem, Residuals
from rsqp.strategy import Array, Matrix

MAX_VARIABLES = 20_000_000  # a solve takes about 1.4 GB for each million


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_size(name: str, variables: int) -> None:
    require(
        variables <= MAX_VARIABLES,
        f"{name} would have {variables:,} variables, and the limit is {MAX_VARIABLES:,}",
    )


class Pattern:
    """A fixed sparsity pattern in groups of entries, which turns their values into a CSR array."""

    def __init__(self, shape: tuple[int, int], *groups: tuple[Any, Any]) -> None:
        pairs = [np.broadcast_arrays(rows, columns) for rows, columns in groups]
        rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        indices = rows.astype(np.int32), columns.astype(np.int32)
        self._layout = sparse.csr_array((np.arange(rows.size), indices), shape=shape)
        assert self._layout.nnz == rows.size, "two groups share an entry"
        ends = np.cumsum([rows.size for rows, _ in pairs])
        places = np.split(np.argsort(self._layout.data), ends[:-1])
        self._places = [own.reshape(pair[0].shape) for own, pair in zip(places, pairs, strict=True)]

    def __call__(self, *values: Any) -> Matrix:
        layout, entries = self._layout, np.empty(self._layout.nnz)
        for places, value in zip(self._places, values, strict=True):
            entries[places] = value
        return sparse.csr_array((entries, layout.indices, layout.indptr), layout.shape)


def shuffled(problem: Problem, seed: int) -> Problem:
    """The same equality-constrained problem with its variables and rows in a random order."""
    require(seed >= 0, f"shuffle is a seed, or 0 for none, found {seed}")
    if not seed:
        return problem
    functions: Sequence[Any] = (
        problem.gradient,
        problem.constraints,
        problem.jacobian,
        problem.hessian,
    )
    gradient, constraints, jacobian, hessian = functions
    random, pattern = np.random.default_rng(seed), jacobian(problem.x0)
    rows, columns = (random.permutation(size) for size in pattern.shape)
    back, rows_back = np.argsort(columns), np.argsort(rows)
    numbers = sparse.csr_array(
        (np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
    )
    numbers = numbers[rows][:, columns]
    numbers.sort_indices()

    def shuffled_jacobian(x: Array) -> Matrix:
        entries = jacobian(x[back]).data.take(numbers.data)
        return sparse.csr_array((entries, numbers.indices, numbers.indptr), numbers.shape)

    def bounds(values: Any) -> Array | None:
        return None if values is None else np.broadcast_to(values, columns.size)[columns]

    def shuffled_gradient(x: Array) -> Array:
        return np.asarray(gradient(x[back])[columns])

    objective = _shuffled_objective(problem.objective, columns, back)
    return attrs.evolve(
        problem,
        objective=objective,
        x0=problem.x0[columns],
        gradient=objective.gradient if isinstance(objective, Residuals) else shuffled_gradient,
        constraints=lambda x: constraints(x[back])[rows],
        jacobian=shuffled_jacobian,
        hessian=lambda x, weights: hessian(x[back], weights[rows_back])[columns][:, columns],
        lower=bounds(problem.lower),
        upper=bounds(problem.upper),
    )


def _shuffled_objective(objective: Any, columns: Array, back: Array) -> Any:
    if not isinstance(objective, Residuals):
        return lambda x: objective(x[back])
    function, jacobian = objective.function, objective.jacobian
    assert callable(jacobian)
    return Residuals(lambda x: function(x[back]), jacobian=lambda x: jacobian(x[back])[:, columns])
