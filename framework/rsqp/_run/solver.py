"""`Solver`: one problem, solved again and again with other starts, limits or parameters."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from rsqp._base.errors import InputError
from rsqp._config.config import ConfigSource
from rsqp._config.hooks import Iteration
from rsqp._model.problem import Problem
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.series import Series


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
        self._series = Series(problem, config, parameters)
        self._observers = Observers(observers, callback)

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
        limits = {
            "lower": lower,
            "upper": upper,
            "constraint_lower": constraint_lower,
            "constraint_upper": constraint_upper,
        }
        return self._series.solve(
            self._observers.afresh(),
            x0,
            parameters=parameters,
            limits=limits,
            multipliers=multipliers,
        )

    __call__ = solve

    def __copy__(self) -> "Solver":
        """It shares the problem, and solves on its own."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _series=copy.copy(self._series))
        other._observers = copy.copy(self._observers)
        return other
