"""A user's functions, each with its derivative and its limits."""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._model.inputs import Function
from rsqp._model.problem import Problem
from rsqp._model.residuals import Residuals
from rsqp._model.shapes import JACOBIAN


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
    is_residuals: bool = False  # whether it is the vector behind a sum of squares


@attrs.frozen(eq=False)
class Stack:
    """Constraints in several blocks, which may each get their derivatives another way.

    The Hessian of a problem with such constraints gets its weights as a list, an array a block.
    """

    blocks: tuple[Block, ...]

    def __call__(self, x: Array) -> Array:
        return np.concatenate([np.ravel(block.function(x)) for block in self.blocks])


@attrs.frozen(eq=False)
class PartlyLinear:
    """Constraints from a front end that can tell which rows are linear."""

    function: Function
    offsets: Function  # each linear row's value at x = 0, and NaN for the other rows

    def __call__(self, *arguments: Array) -> Any:
        return self.function(*arguments)


def objective_block(problem: Problem) -> Block:
    residuals, step = residuals_of(problem), problem.difference_step
    if residuals is None:
        return Block("objective", problem.objective, "gradient", problem.gradient, step=step)
    is_by_differences = isinstance(problem.gradient, str)
    return Block(
        name="residuals",
        function=residuals.function,
        derivative_name=JACOBIAN,
        derivative=problem.gradient if is_by_differences else residuals.jacobian,
        sparsity=residuals.sparsity,
        step=step,
        is_residuals=True,
    )


def residuals_of(problem: Problem) -> Residuals | None:
    """None also if the problem has a gradient of its own, which is then the one to use."""
    objective, gradient = problem.objective, problem.gradient
    if not isinstance(objective, Residuals) or problem.maximize:
        return None
    if callable(gradient) and gradient != objective.gradient:
        return None
    return objective


def without_residuals(problem: Problem) -> Problem:
    """The same problem, with an objective that is only a number."""
    residuals = residuals_of(problem)
    if residuals is None:
        return problem
    gradient = residuals.gradient if callable(residuals.jacobian) else residuals.jacobian
    return attrs.evolve(
        problem, objective=residuals.__call__, gradient=problem.gradient or gradient
    )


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
