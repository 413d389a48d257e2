"""What a cyipopt `Problem` holds. It is apart, so that a subclass may use any name for its own."""

from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._config.hooks import Iteration
from rsqp._engine.state import State
from rsqp._model.inputs import limits
from rsqp._model.problem import Problem
from rsqp._model.scaled import ScaledPoint
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.series import Series
from rsqp.frontends._cyipopt.callbacks import fields_of
from rsqp.frontends._cyipopt.info import Current
from rsqp.frontends._ipopt.figures import figures_of
from rsqp.frontends._ipopt.options import Options, read_options
from rsqp.frontends._ipopt.output import is_restoring

_LATER = ("obj_scaling_factor", "output_file", "option_file_name")  # they are read for the solve


class Setup:
    def __init__(self, owner: Any, size: int, count: int, ends: dict[str, Any]) -> None:
        _check_sizes(ends["lower"], ends["upper"], size, "bound")
        if count:
            lower, upper = ends["constraint_lower"], ends["constraint_upper"]
            _check_sizes(lower, upper, count, "constraint limit")
        else:
            ends = {"lower": ends["lower"], "upper": ends["upper"]}
        self.size, self.count = size, count
        self._fields = fields_of(owner, size, count) | ends
        self._intermediate = getattr(owner, "intermediate", None)
        self._options: dict[str, Any] = {}
        self._factors: dict[str, Any] = {}
        self._prepared: tuple[Series, Options] | None = None
        self.current: Current | None = None  # the latest iteration
        self._is_solving = False

    def change(self, options: dict[str, Any], factors: dict[str, Any]) -> None:
        read_options({k: v for k, v in options.items() if k not in _LATER}, reads_usual_file=False)
        self._options |= options
        self._factors |= factors
        self._prepared = None

    def solve(self, x: Array, multipliers: tuple[Array, Array]) -> Result:
        if self._prepared is None:
            self._prepared = self._prepare()
        series, options = self._prepared
        report = self._report if self._intermediate else None
        observers = Observers(options.with_log(), report=report)
        self._is_solving = True
        try:
            return series.solve(observers, x, multipliers=multipliers)
        finally:
            self._is_solving = False

    def require_solving(self, method: str) -> None:
        if not self._is_solving:
            raise RuntimeError(
                f"{method} can only be called during a call to solve, from `intermediate`"
            )

    def _prepare(self) -> tuple[Series, Options]:
        given, fields = dict(self._options), dict(self._fields)
        sign = float(given.pop("obj_scaling_factor", 1.0))
        if given.get("nlp_scaling_method") == "user-scaling":
            sign *= self._factors.get("objective", 1.0)
            for name, factors in self._factors.items():
                if factors is not None:
                    fields[f"{name}_scale"] = 1 / np.abs(factors)
        options = read_options(given, as_accurate=True)
        problem = Problem(x0=np.zeros(self.size), maximize=sign < 0, **fields)
        return Series(problem, options.config), options

    def _report(self, iteration: Iteration, point: ScaledPoint, state: State | None) -> bool:
        figures = figures_of(iteration, self.current.point.sample.x if self.current else None)
        self.current = Current(point, state)
        assert self._intermediate is not None
        mode, trials = int(is_restoring(iteration)), 0
        goes_on = self._intermediate(mode, iteration.number, *figures, trials)
        return not (goes_on is None or goes_on)


def _check_sizes(lower: Any, upper: Any, size: int, what: str) -> None:
    """cyipopt refuses a wrong size at once, but crossed limits only at the solve."""
    zeros = [None if ends is None else np.zeros(np.shape(ends)) for ends in (lower, upper)]
    limits(zeros[0], zeros[1], size, what)
