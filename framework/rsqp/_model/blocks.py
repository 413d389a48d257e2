"""A user's functions, each with its derivative, and the guard that checks what they return."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array, Matrix
from rsqp._base.errors import InputError
from rsqp._model import shapes
from rsqp._model.calls import Calls
from rsqp._model.differences import Box, Differences
from rsqp._model.problem import Function, Problem


@attrs.frozen(eq=False)
class Block:
    """A function with its derivative and its limits."""

    name: str
    function: Function
    derivative_name: str
    derivative: Function | str | None
    lower: Any = None
    upper: Any = None
    sparsity: Any = None
    step: Any = None
    names: Sequence[str] | None = None  # of its rows


@attrs.frozen(eq=False)
class Stack:
    """Constraints in several blocks, which may each get their derivatives another way.

    The Hessian of a problem with such constraints gets its weights as a list, an array a block.
    """

    blocks: tuple[Block, ...]

    def __call__(self, x: Array) -> Array:
        return np.concatenate([np.ravel(block.function(x)) for block in self.blocks])


class Guarded:
    """A block whose results have been checked for shape and for NaN."""

    def __init__(
        self, block: Block, calls: Calls, box: Callable[[], Box], size: int | None = None
    ) -> None:
        self.block, self.size, self._calls = block, size, calls
        self.differences: Differences | None = None
        self._counter = "objective" if size else None
        if not callable(block.derivative):
            step = block.step
            if step is not None:
                step = shapes.positive(step, box().lower.size, "difference_step")
            method = block.derivative or "2-point"
            self.differences = Differences(self._probe, method, box(), block.sparsity, step)

    def values(self, x: Array) -> Array:
        returned = self._calls.call(self._counter, self.block.function, x)
        if x.dtype.kind == "c" and not np.iscomplexobj(returned):
            raise InputError(
                f"{self.block.name} drops the complex part, which 'cs' needs. Use '3-point'."
            )
        values = shapes.vector(returned, self.size, self.block.name, complex_ok=x.dtype.kind == "c")
        self.size = values.size
        return shapes.finite(values, self.block.name, self._row_name)

    def _row_name(self, row: int) -> str:
        names = self.block.names
        return "" if names is None or len(names) != self.size else f"in {names[row]}"

    def _probe(self, x: Array) -> Array:
        if self._counter is None:
            self._calls.counts["constraints"] += 1
        return self.values(x)

    def derivative(self, x: Array, values: Callable[[], Array]) -> Matrix:
        """Dense, or sparse and still sharing memory with whatever the user returned."""
        name, size = self.block.derivative_name, self.size or 0
        if self.differences is not None:
            if self.block.sparsity is not None:
                shapes.matrix(self.block.sparsity, (size, x.size), "jacobian_sparsity")
            return self.differences(x, values())
        assert callable(self.block.derivative)
        returned = self._calls.call(None, self.block.derivative, x)
        return shapes.matrix(returned, (size, x.size), name)


def constraint_blocks(problem: Problem) -> tuple[Block, ...]:
    if problem.constraints is None:
        return ()
    if isinstance(problem.constraints, Stack):
        return problem.constraints.blocks
    lower, upper = problem.constraint_lower, problem.constraint_upper
    if lower is None and upper is None:
        lower = upper = 0.0
    sparsity, step = problem.jacobian_sparsity, problem.difference_step
    function, derivative = problem.constraints, problem.jacobian
    rest = lower, upper, sparsity, step, problem.constraint_names
    return (Block("constraints", function, "jacobian", derivative, *rest),)
