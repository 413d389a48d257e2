"""`Solver`: one problem, solved again and again with other starts, limits or parameters."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import Array, read_only
from rsqp._base.errors import InputError
from rsqp._config.config import ConfigSource, parse
from rsqp._config.hooks import Iteration
from rsqp._engine.warm_start import WarmStart
from rsqp._model.blocks import residuals_of
from rsqp._model.inputs import Function, broadcast, numbers
from rsqp._model.problem import Problem
from rsqp._run.memory import Memory
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.run import Run

_FUNCTIONS = "objective", "gradient", "constraints", "jacobian", "hessian", "hessian_product"
_FAILURES = "infeasible", "unbounded", "stalled", "evaluation_error", "memory_limit"


class Solver:
    """Keeps what does not change between solves, and starts each from the last solution.

    With `parameters`, each function of the problem gets their current values as a further, last
    argument. One solver makes one solve at a time. See docs/solving-again.md.
    """

    def __init__(
        self,
        problem: Problem,
        config: ConfigSource = None,
        *,
        parameters: ArrayLike | None = None,
        callback: Callable[[Iteration], object] | None = None,
        observers: Iterable[Any] = (),
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Solver takes an rsqp.Problem, found {type(problem).__name__}")
        self._problem, self._parsed = problem, parse(config)
        self._parameters = None if parameters is None else _checked(parameters, None)
        self._observers = Observers(observers, callback)
        self._limits: dict[str, Any] = {}
        self._memory: Memory | None = None
        self._last: Result | None = None

    def solve(
        self,
        x0: ArrayLike | None = None,
        *,
        parameters: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        constraint_lower: ArrayLike | None = None,
        constraint_upper: ArrayLike | None = None,
        multipliers: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Result:
        """Parameters and limits that are given stay for later solves, unless they are refused.

        Without `x0`, or with the last solution, it goes on from all that the last solve has
        learned. Any other `x0` is a new start. `multipliers` are estimates for it: those of the
        constraints and of the bounds, with the signs of `Result.multipliers`.
        """
        given = {"lower": lower, "upper": upper}
        given |= {"constraint_lower": constraint_lower, "constraint_upper": constraint_upper}
        limits = self._limits | {k: numbers(v, k) for k, v in given.items() if v is not None}
        values = self._parameters if parameters is None else self._new_values(parameters)
        last, size = self._last, self._problem.x0.size
        start = (last.x if last else self._problem.x0) if x0 is None else broadcast(x0, size, "x0")
        problem = self._instance(start, limits, values)
        is_same = last is not None and (x0 is None or bool((start == last.x).all()))
        memory, warm = self._memory, None
        if multipliers and any(map(np.any, multipliers)):
            if not (is_same and last and _are_those_of(last, multipliers[0])):
                warm = _given(problem, *multipliers)
        elif memory and not is_same:
            memory = attrs.evolve(memory, state=None)
        run = Run(problem, self._parsed, warm, self._observers.afresh(), memory=memory)
        result, setup = run.complete()
        self._limits, self._parameters = limits, values
        if result.status_name not in _FAILURES:
            self._memory = setup.memory() if setup else None
            self._last = result
        return result

    __call__ = solve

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
