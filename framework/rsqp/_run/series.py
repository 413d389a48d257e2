"""A series of solves of one problem, each of which may go on from the last."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import Array, read_only
from rsqp._base.errors import InputError
from rsqp._config.config import ConfigSource, parse
from rsqp._engine.warm_start import WarmStart
from rsqp._model.blocks import PartlyLinear, residuals_of
from rsqp._model.inputs import Function, broadcast, numbers
from rsqp._model.problem import Problem
from rsqp._run.memory import Memory
from rsqp._run.observers import Observers
from rsqp._run.result import Result, warm_start_of
from rsqp._run.run import Run

_FUNCTIONS = "objective", "gradient", "constraints", "jacobian", "hessian", "hessian_product"
FAILURES = "infeasible", "unbounded", "stalled", "evaluation_error", "memory_limit"


class Series:
    """`last` is a result on the same variables and constraints, for the first solve."""

    def __init__(
        self,
        problem: Problem,
        config: ConfigSource,
        parameters: ArrayLike | None = None,
        last: Result | None = None,
    ) -> None:
        self._problem, self._parsed = problem, parse(config)
        self._parameters = None if parameters is None else _checked(parameters, None)
        self._limits: dict[str, Any] = {}
        self._memory: Memory | None = None
        self._last = last

    def __getstate__(self) -> dict[str, Any]:
        """Factorizations can be neither pickled nor shared, so a copy goes on by a warm start."""
        return vars(self) | {"_memory": None}

    def solve(
        self,
        observers: Observers,
        x0: ArrayLike | None,
        *,
        parameters: ArrayLike | None = None,
        limits: Mapping[str, ArrayLike | None] | None = None,
        multipliers: tuple[ArrayLike, ArrayLike] | None = None,
        spent: float = 0.0,
    ) -> Result:
        """As `Solver.solve`. The seconds that are `spent` count against `max_time`."""
        given = {name: own for name, own in (limits or {}).items() if own is not None}
        all_limits = self._limits | {name: numbers(own, name) for name, own in given.items()}
        values = self._parameters if parameters is None else self._new_values(parameters)
        if x0 is not None:
            start = broadcast(x0, self._problem.x0.size, "x0")
        else:
            start = self._last.x if self._last else self._problem.x0
        problem = self._instance(start, all_limits, values)

        memory, warm = self._what_holds(problem, multipliers)
        run = Run(problem, self._parsed, warm, observers, spent, memory=memory)
        result, setup = run.complete()
        self._limits, self._parameters = all_limits, values
        if result.status_name not in FAILURES:
            self._memory = setup.memory() if setup else None
            self._last = result
        return result

    def _what_holds(
        self, problem: Problem, multipliers: tuple[ArrayLike, ArrayLike] | None
    ) -> tuple[Memory | None, WarmStart | None]:
        """Of the last solve, for one from this problem's start."""
        memory, last = self._memory, self._last
        if last is not None and not np.array_equal(problem.x0, last.x):
            last = None
        has_estimates = multipliers is not None and any(map(np.any, multipliers))
        if multipliers and has_estimates and not (last and _are_those_of(last, multipliers[0])):
            return memory, _given(problem, *multipliers)
        if last is None:
            return memory and attrs.evolve(memory, state=None), None
        if memory is None:
            return None, warm_start_of(last)
        return memory, None

    def _new_values(self, parameters: ArrayLike) -> Array:
        if self._parameters is None:
            raise InputError("This solver has no parameters. Give their first values to Solver.")
        return _checked(parameters, self._parameters.shape)

    def _instance(self, x0: Array, limits: dict[str, Any], parameters: Array | None) -> Problem:
        """Each result keeps a problem of its own, since it may call the functions later."""
        problem, fields = self._problem, dict(limits)
        has_no_ends = problem.constraint_lower is None and problem.constraint_upper is None
        if has_no_ends and problem.constraints is not None:  # so both are 0
            fields = {"constraint_lower": 0.0, "constraint_upper": 0.0} | fields
        if parameters is not None:
            fields |= with_parameters(problem, parameters)
        return attrs.evolve(problem, x0=x0, **fields)


def with_parameters(problem: Problem, parameters: Array) -> dict[str, Any]:
    """Its functions, with these values for their last argument."""
    found = {name: getattr(problem, name) for name in (*_FUNCTIONS, "factors")}
    bound: dict[str, Any] = {
        name: _Bound(own, parameters) for name, own in found.items() if callable(own)
    }
    if isinstance(problem.constraints, PartlyLinear):
        offsets = _Bound(problem.constraints.offsets, parameters)
        bound["constraints"] = PartlyLinear(bound["constraints"], offsets)
    if residuals := residuals_of(problem):
        jacobian = residuals.jacobian
        bound["objective"] = attrs.evolve(
            residuals,
            function=_Bound(residuals.function, parameters),
            jacobian=_Bound(jacobian, parameters) if callable(jacobian) else jacobian,
        )
        if callable(problem.gradient):
            bound["gradient"] = bound["objective"].gradient
    return bound


@attrs.frozen(eq=False)
class _Bound:
    function: Function
    parameters: Array

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, self.parameters)


def _checked(parameters: ArrayLike, shape: tuple[int, ...] | None) -> Array:
    values = numbers(parameters, "parameters")
    if shape is not None and values.shape != shape:
        raise InputError(f"parameters: expected shape {shape}, found shape {values.shape}")
    if np.isnan(values).any():
        raise InputError("parameters: one is NaN")
    return read_only(values)


def _are_those_of(last: Result, constraints: ArrayLike) -> bool:
    return last.success and np.array_equal(constraints, last.multipliers.constraints)


def _given(problem: Problem, constraints: ArrayLike, bounds: ArrayLike) -> WarmStart:
    rows = numbers(constraints, "multipliers").ravel()
    both = np.append(broadcast(bounds, problem.x0.size, "The bounds' multipliers"), rows)
    if not np.isfinite(both).all():
        raise InputError("multipliers: one is not a finite number")
    return WarmStart(problem.x0, rows.size, multipliers=both if problem.maximize else -both)
