"""Calls a group of blocks as one function, and checks what each returns."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from rsqp._base.arrays import Array, Matrix, lazy
from rsqp._base.errors import EvaluationError, InputError
from rsqp._model import shapes
from rsqp._model.blocks import Block
from rsqp._model.calls import Calls
from rsqp._model.central import DifferenceError
from rsqp._model.differences import Differences, one_by_one
from rsqp._model.inputs import Function, limits
from rsqp._model.noise import Noise, ResidualNoise
from rsqp._model.residual_differences import ResidualDifferences
from rsqp._model.stencil import Box


class Guarded:
    """The objective, or constraints that get their derivatives in one way."""

    def __init__(
        self,
        blocks: tuple[Block, ...],
        calls: Calls,
        box: Callable[[], Box],
        is_objective: bool = False,
        workers: Function | None = None,
    ) -> None:
        self.blocks, self._calls, self._box, self._workers = blocks, calls, box, workers
        is_scalar = is_objective and not blocks[0].is_residuals
        self.sizes: list[int] = [1] if is_scalar else []  # of each block, once it has been called
        self.size = int(is_scalar)
        self._counter = "objective" if is_objective else None
        self.differences: Differences | None = None
        if not callable((first := blocks[0]).derivative):
            step = first.step
            if step is not None:
                step = shapes.positive(step, box().lower.size, "difference_step")
            method = first.derivative or "2-point"
            kind = ResidualDifferences if first.is_residuals else Differences
            self.differences = kind(self._probe, method, box(), first.sparsity, step, self.noise)

    @lazy
    def noise(self) -> Noise:
        kind = ResidualNoise if self.blocks[0].is_residuals else Noise
        return kind(self._probe, self._box())

    def values(self, x: Array) -> Array:
        if len(self.blocks) == 1:
            returned = self._calls.call(self._counter, self.blocks[0].function, x)
            is_plain = self.size == 1 and isinstance(returned, float) and x.dtype.kind == "f"
            if is_plain and math.isfinite(returned):
                return np.array([returned])
            return self._checked(returned, x)
        parts = self._calls.call(None, self._each, x)
        is_plain = set(map(type, parts)) <= {float, np.float64}
        values = np.array(parts) if is_plain else np.hstack(parts)
        if not self.sizes:
            self.sizes = [1] * len(parts) if is_plain else [*map(np.size, parts)]
            self.size = values.size
        return shapes.finite(values, "constraints", lambda row: f"in {self.row_name(row)}")

    def _each(self, x: Array) -> list[Any]:
        """Each result is copied at once, since the functions may share a buffer."""
        is_real, sizes = x.dtype.kind == "f", self.sizes or itertools.repeat(None)
        return [
            found
            if isinstance(found := block.function(x.copy()), float) and is_real and (size or 1) == 1
            else _vector(block, found, size, is_real)
            for block, size in zip(self.blocks, sizes, strict=False)
        ]

    def _checked(self, returned: Any, x: Array) -> Array:
        block, size = self.blocks[0], self.size if self.sizes else None
        if block.is_residuals and x.dtype.kind == "f":
            values = shapes.residuals(returned, size)
        elif x.dtype.kind == "f":
            values = shapes.vector(returned, size, block.name, False, block.is_flattened)
        else:
            values = _vector(block, returned, size, False)
        self.sizes, self.size = [values.size], values.size
        return shapes.finite(values, block.name, self._place)

    def _place(self, row: int) -> str:
        if self.blocks[0].is_residuals:
            return f"in entry {row}"
        names = self.blocks[0].names
        return "" if names is None or len(names) != self.size else f"in {names[row]}"

    def row_name(self, row: int) -> str:
        ends = np.cumsum(self.sizes)
        i = int(ends.searchsorted(row, side="right"))
        name, size = self.blocks[i].name, self.sizes[i]
        return name if size == 1 and name.endswith("]") else f"{name}[{row - ends[i] + size}]"

    def limits(self) -> tuple[Array, Array]:
        """Known once the functions have been called, since that tells their sizes."""
        ends = [(block.lower, block.upper) for block in self.blocks]
        if ends[1:] and all(type(end) is float for pair in ends for end in pair):
            lower, upper = np.array(ends).repeat(self.sizes, axis=0).T
            return limits(lower, upper, self.size, "constraint limit")
        pairs = [
            limits(block.lower, block.upper, size, "constraint limit", block.names)
            for block, size in zip(self.blocks, self.sizes, strict=True)
        ]
        lower, upper = zip(*pairs, strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def _probe(self, points: Iterable[Array]) -> Iterable[Array | None]:
        if self._workers is None:
            return one_by_one(self._counted)(points)
        points = list(points)
        attempt = functools.partial(_attempt, self.blocks[0].function)
        returned = self._calls.call_many("objective", self._workers, attempt, points)
        pairs = iter(zip(returned, points, strict=True))
        return one_by_one(lambda _: self._received(*next(pairs)))(points)

    def _received(self, returned: Any, x: Array) -> Array:
        if isinstance(returned, EvaluationError):
            raise returned
        return self._checked(returned, x)

    def _counted(self, x: Array) -> Array:
        self._calls.counts["constraints"] += self._counter is None
        return self.values(x)

    def derivative(
        self, x: Array, values: Callable[[], Array]
    ) -> tuple[Matrix, DifferenceError | None]:
        """It may share memory with what the user returned. Differences need the `values`."""
        first = self.blocks[0]
        if self.differences is not None:
            if first.sparsity is not None:
                name = "the residuals' sparsity" if first.is_residuals else "jacobian_sparsity"
                shapes.matrix(first.sparsity, (self.size, x.size), name)
            return self.differences(x, values())
        if len(self.blocks) > 1:
            return self._calls.call(None, self._derivatives, x), None
        assert callable(first.derivative)
        returned = self._calls.call(None, first.derivative, x)
        return shapes.matrix(returned, (self.size, x.size), first.derivative_name), None

    def _derivatives(self, x: Array) -> Matrix:
        parts = []
        for block, size in zip(self.blocks, self.sizes, strict=True):
            assert callable(block.derivative)
            found = shapes.matrix(block.derivative(x.copy()), (size, x.size), block.derivative_name)
            parts.append(found.copy() if type(found) is np.ndarray else shapes.owned(found))
        return stacked(parts)


def stacked(parts: list[Matrix]) -> Matrix:
    if set(map(type, parts)) == {np.ndarray}:
        return np.concatenate(parts)
    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def _vector(block: Block, returned: Any, size: int | None, is_real: bool) -> Array:
    if not (is_real or np.iscomplexobj(returned)):
        raise InputError(f"{block.name} drops the complex part, which 'cs' needs. Use '3-point'.")
    return shapes.vector(returned, size, block.name, not is_real, block.is_flattened)


def _attempt(function: Function, x: Array) -> Any:
    """In a worker: a failure is an answer like any other, and must not end the whole batch."""
    try:
        return function(x)
    except EvaluationError as error:
        return error
