"""A user's functions, each with its derivative and its limits."""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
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
    is_flattened: bool = False  # whether its values may come in any shape
    is_linear: bool = False  # if so, its derivative is ours


@attrs.frozen(eq=False)
class Stack:
    """Constraints in several blocks, which may each get their derivatives another way.

    The Hessian of a problem with such constraints gets its weights as a list, an array a block.
    """

    blocks: tuple[Block, ...]

    def __call__(self, x: Array) -> Array:
        return np.concatenate([np.ravel(block.function(x)) for block in self.blocks])


def constraint_groups(problem: Problem) -> list[tuple[Block, ...]]:
    """The blocks, with neighbours together that get their derivatives in the same way."""
    if problem.constraints is None:
        return []
    if isinstance(problem.constraints, Stack):
        return [tuple(run) for _, run in itertools.groupby(problem.constraints.blocks, _way)]
    lower, upper = problem.constraint_lower, problem.constraint_upper
    if lower is None and upper is None:
        lower = upper = 0.0
    sparsity, step = problem.jacobian_sparsity, problem.difference_step
    rest = lower, upper, sparsity, step, problem.constraint_names
    return [(Block("constraints", problem.constraints, "jacobian", problem.jacobian, *rest),)]


def _way(block: Block) -> object:
    if callable(block.derivative):
        return None
    return block if block.sparsity is not None else (block.derivative or "2-point", id(block.step))
