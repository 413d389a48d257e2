"""A Pyomo model's graph, kept for as long as only parameters, bounds and the start change."""

from collections.abc import Container
from typing import Any, NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._model.problem import Problem
from rsqp.frontends._expressions.callbacks import Callbacks
from rsqp.frontends._pyomo.model import Components, Layout, Names, Translation, pyomo
from rsqp.frontends._pyomo.walker import CONSTANT, NATIVE, PARAMETER, Unsupported, Walker, number
from rsqp.frontends._pyomo.watch import (
    EXPRESSION,
    IS_FIXED,
    Bounds,
    Leaves,
    are_same,
    outline,
    values_of,
)

# What an expression raises where it has no value. The writer then says why.
NO_VALUE = ArithmeticError, TypeError, ValueError


class Instance(NamedTuple):
    """The numbers for one solve."""

    x0: Array
    parameters: Array
    limits: dict[str, Any]  # as fields of a `Problem`


class Kept:
    """It raises `Unsupported`, or one of `NO_VALUE`, for a model that cannot be kept.

    The `problem`'s functions take the parameters last.
    """

    def __init__(self, translation: Translation, varying: Container[int]) -> None:
        self.block, self.objectives = translation.block, translation.objectives
        self._imported = translation.imported
        self.constraints = _all_constraints(translation)
        walker = Walker(translation.variables, varying, translation.link)
        rows = [constraint.to_bounded_expression() for constraint in self.constraints]
        objective = self.objectives[0].expr if self.objectives else 0.0
        graph = walker.graph([*(body for _, body, _ in rows), objective])
        self._read_limits(rows, walker)

        self.variables = Components(variable for _, variable in walker.variables.values())
        self._parameters = [expression for _, expression in walker.parameters.values()]
        leaves = walker.leaves.values()
        self.constants = Leaves(leaf for kind, leaf in leaves if kind == CONSTANT)
        self._varying = [leaf for kind, leaf in leaves if kind == PARAMETER]
        self._fixed = [leaf for _, leaf in leaves if leaf.is_variable_type()]
        self._named = list(walker.named.values())
        self._structure = self._current_structure()
        self._bounds = Bounds(self.variables)

        instance = self.instance()
        if instance is None:
            raise Unsupported("a value that is no number")
        self.problem = self._problem(translation.problem, Callbacks(graph), instance)
        self.first = instance

    def _read_limits(self, rows: list[tuple[Any, Any, Any]], walker: Walker) -> None:
        self._limits = np.repeat([[-np.inf], [np.inf]], len(rows), axis=1)
        self._varying_limits: list[tuple[int, int, Any]] = []
        for row, (lower, _, upper) in enumerate(rows):
            for side, limit in enumerate((lower, upper)):
                if limit is None:
                    continue
                visited = walker.visit(limit)
                if visited >= 0:
                    raise Unsupported("a limit with a free variable")
                self._limits[side, row] = number(limit)
                if visited == PARAMETER:
                    self._varying_limits.append((side, row, limit))

    def _current_structure(self) -> list[Any]:
        return [*outline(self.block), *map(EXPRESSION, self._named)]

    def instance(self) -> Instance | None:
        """None after any other change."""
        if any(map(IS_FIXED, self.variables)) or not all(map(IS_FIXED, self._fixed)):
            return None
        if self.constants.changed() or not are_same(self._current_structure(), self._structure):
            return None
        try:
            return self._numbers()
        except NO_VALUE:
            return None

    def _numbers(self) -> Instance | None:
        bounds = self._bounds.read()
        if bounds is None or not all(type(leaf.value) in NATIVE for leaf in self._varying):
            return None
        limits = {"lower": bounds[0], "upper": bounds[1]}
        if self.constraints:
            ends = self._limits.copy()
            for side, row, limit in self._varying_limits:
                ends[side, row] = number(limit)
            limits |= {"constraint_lower": ends[0], "constraint_upper": ends[1]}
        parameters = np.array([number(expression) for expression in self._parameters])
        if not np.isfinite(parameters).all():
            return None
        return Instance(values_of(self.variables), parameters, limits)

    def _problem(self, written: Problem, callbacks: Callbacks, instance: Instance) -> Problem:
        start = np.clip(instance.x0, instance.limits["lower"], instance.limits["upper"])
        return Problem(
            x0=instance.x0,
            **instance.limits,
            **callbacks.fields(start, instance.parameters),
            maximize=written.maximize,
            name=written.name,
            variable_names=Names(self.variables),
            constraint_names=Names(self.constraints) if self.constraints else None,
            objective_scale=written.objective_scale,
            variable_scale=_padded(written.variable_scale, len(self.variables)),
            constraint_scale=_padded(written.constraint_scale, len(self.constraints)),
        )

    def layout(self, instance: Instance) -> Layout:
        problem = attrs.evolve(self.problem, **instance.limits)
        members = self.variables, self.constraints, self.objectives
        return Layout(self.block, *members, problem, self._imported)


def _all_constraints(translation: Translation) -> Components:
    """The writer drops one whose limits are both infinite, as they may be only for now."""
    written = set(map(id, translation.constraints))
    active = translation.block.component_data_objects(pyomo.Constraint, active=True)
    return Components([*translation.constraints, *(c for c in active if id(c) not in written)])


def _padded(scales: Any, count: int) -> Array | None:
    if scales is None:
        return None
    return np.append(scales, np.full(count - np.size(scales), np.nan))
