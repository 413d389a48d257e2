"""What `nlpsol` returns."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp._config.hooks import Iteration
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.series import Series
from rsqp.frontends._casadi.expansion import expanded
from rsqp.frontends._casadi.nlp import INPUTS, Arguments, Nlp, as_dict
from rsqp.frontends._casadi.options import split_options
from rsqp.frontends._casadi.outputs import OUTPUTS, Call
from rsqp.frontends._casadi.simple_rows import Tightened
from rsqp.frontends._casadi.stats import stats_of
from rsqp.frontends._ipopt.figures import Figures, figures_of
from rsqp.frontends._ipopt.options import read_options
from rsqp.frontends._ipopt.solution import solution_at, solution_of

Relay = Callable[[int, Mapping[str, Any]], None]  # gets each iteration's number and outputs


class NlpSolver:
    """Is called as CasADi's solver is, with numbers. `result` is rsqp's last result."""

    def __init__(
        self,
        name: str,
        plugin: str,
        nlp: Any,
        options: Mapping[str, Any],
        scales: Mapping[str, Any] | None = None,
    ) -> None:
        keys, self._own = split_options(options)
        self._name, self._plugin = name, plugin
        self._given, self._scales = dict(options), dict(scales or {})
        self._nlp = Nlp(expanded(as_dict(nlp), self._own.get("expand")))
        self._options = read_options(keys, as_accurate=plugin == "ipopt")
        self._series: dict[bytes, tuple[Series, Array, _Origins]] = {}
        self.result: Result | None = None
        self._history: list[Figures] = []
        self._seconds = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return NlpSolver, (self._name, self._plugin, self._nlp.function, self._given, self._scales)

    def name(self) -> str:
        return self._name

    def name_in(self) -> list[str]:
        return list(INPUTS)

    def name_out(self) -> list[str]:
        return list(OUTPUTS)

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if ordered and (named or len(ordered) != len(INPUTS)):
            raise InputError(f"Give the arguments by name, or all in order: {', '.join(INPUTS)}")
        return tuple(self.call(ordered)) if ordered else self.call(named)

    def call(self, given: Any) -> Any:
        """A dict for a dict, and a list for a list."""
        if not isinstance(given, Mapping):
            return list(self.call(dict(zip(INPUTS, given, strict=True))).values())
        outputs = self._solve(given, None)
        assert self.result is not None
        if self._own.get("error_on_fail") and not self.result.success:
            raise RuntimeError(f"nlpsol failed: {self.result.message}")
        return outputs

    def _solve(self, given: Mapping[str, Any], relay: Relay | None) -> dict[str, Any]:
        started = time.process_time()
        arguments = self._nlp.arguments(given)
        tight = self._nlp.tightened(arguments)
        series, rows, origins = self._series_for(arguments, tight)
        origins.tight = tight
        call = Call(self._nlp, arguments, tight, rows)

        watcher = _Watcher(call, self._own, relay)
        result = series.solve(
            Observers(self._options.with_log(), report=watcher.report),
            arguments.x0,
            parameters=arguments.p,
            limits=call.limits(),
            multipliers=call.estimates(),
        )
        with_lam_p = self._own.get("calc_lam_p", True)
        outputs = call.outputs(solution_of(result, rows.size), with_lam_p=with_lam_p)
        self.result, self._history = result, watcher.history
        self._seconds = time.process_time() - started
        return outputs

    def _series_for(self, given: Arguments, tight: Tightened) -> tuple[Series, Array, "_Origins"]:
        """With the rows that stay rows. One that contradicts a bound does, to be named."""
        key = tight.fits.tobytes()
        if key not in self._series:
            rows = np.delete(np.arange(given.lbg.size), self._nlp.simple.rows[tight.fits])
            origins = _Origins(self._nlp)
            problem = self._nlp.problem(given, rows, tight.lower, tight.upper, self._scales)
            problem = attrs.evolve(problem, bound_origins=origins)
            series = Series(problem, self._options.config, given.p)
            usual = dict([*self._series.items()][:1])
            self._series = usual | {key: (series, rows, origins)}
        return self._series[key]

    def stats(self) -> dict[str, Any]:
        """Of the last call. `iterations` begins with the first step."""
        stats = stats_from_start(self)
        stats["iterations"] = {name: own[1:] for name, own in stats["iterations"].items()}
        return stats


def solve_nlp(solver: NlpSolver, given: Mapping[str, Any], relay: Relay | None) -> dict[str, Any]:
    """The outputs, whatever the verdict."""
    return solver._solve(given, relay)


def stats_from_start(solver: NlpSolver) -> dict[str, Any]:
    """As CasADi has them: `iterations` begins with the start."""
    if solver.result is None:
        raise RuntimeError("There are no stats before the first solve")
    return stats_of(solver.result, solver._history, solver._seconds)


def nlp_of_solver(solver: NlpSolver) -> Nlp:
    return solver._nlp


class _Watcher:
    """Keeps the figures of each iteration, and calls the `iteration_callback`."""

    def __init__(self, call: Call, options: Mapping[str, Any], relay: Relay | None) -> None:
        self._call, self._options, self._relay = call, options, relay
        self.history: list[Figures] = []
        self._last_x: Array | None = None

    def report(self, iteration: Iteration, point: ScaledPoint, state: State | None) -> bool:
        self.history.append(figures_of(iteration, self._last_x))
        self._last_x = iteration.x
        callback = self._options.get("iteration_callback")
        is_due = not iteration.number % self._options.get("iteration_callback_step", 1)
        if not is_due or (callback is None and self._relay is None):
            return False
        outputs = self._call.outputs(solution_at(point, state), with_lam_p=False)
        if self._relay is not None:
            self._relay(iteration.number, outputs)
        return callback is not None and self._asks_to_stop(callback, [*outputs.values()])

    def _asks_to_stop(self, callback: Any, outputs: list[Any]) -> bool:
        """Its inputs go by their places, and an empty one asks for nothing."""
        names = callback.name_in()
        if set(names) <= OUTPUTS.keys():  # then it may have only some of them
            outputs = [outputs[list(OUTPUTS).index(name)] for name in names]
        inputs: list[Any] = [outputs[i] if callback.numel_in(i) else [] for i in range(len(names))]
        try:
            answers = callback.call(inputs)
        except RuntimeError:
            if self._options.get("iteration_callback_ignore_errors"):
                return False
            raise
        return any(any(answer.nonzeros()) for answer in answers)


class _Origins(dict[tuple[int, str], tuple[str, float]]):
    """`Problem.bound_origins` for the call that is under way. Only a conflict reads them."""

    tight: Tightened

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp

    def items(self) -> Any:
        return self._nlp.origins(self.tight).items()
