"""`solve`: sets up a run, and turns its end into a result."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from rsqp._base.arrays import keep_freed_memory
from rsqp._base.errors import BreakdownError, EvaluationError, Halt, InputError
from rsqp._config.config import ConfigSource, parse
from rsqp._config.hooks import Iteration
from rsqp._config.presets import Parsed
from rsqp._engine.journal import Journal
from rsqp._engine.loop import Engine
from rsqp._engine.monitor import Standing
from rsqp._engine.verdicts import Referee
from rsqp._engine.warm_start import WarmStart
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.scaled import ScaledModel, as_scaled
from rsqp._model.snapshot import Snapshot
from rsqp._run.casting import Casting
from rsqp._run.observers import Audience
from rsqp._run.result import Result, warm_start_of
from rsqp._run.start import first_sample, structure_of
from rsqp._run.warm import check_fit, load_warm_start
from rsqp._strategy.restoration import Restored
from rsqp._strategy.toolkit import Meter

GRACE = 0.1  # seconds past any `max_time`, so that the result for a small model has its values


def solve(
    problem: Problem,
    config: ConfigSource = None,
    *,
    callback: Callable[[Iteration], object] | None = None,
    observers: Iterable[Any] = (),
    warm_start: Result | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Solve a problem with a preset's name, a TOML file, a mapping or a `Config`.

    `callback` is called after each step, and stops the run by returning True or raising
    StopIteration. `observers` are objects with observing hooks, such as `rsqp.Log()`.
    `warm_start` is an earlier result, or a file from `Result.save` or from `checkpoint`,
    which is rewritten after each step. Ctrl-C returns the best point, as `stopped`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes an rsqp.Problem, found {type(problem).__name__}")
    return solve_for(Audience(observers, callback, checkpoint), problem, config, warm_start)


def solve_for(
    audience: Audience,
    problem: Problem,
    config: ConfigSource,
    warm_start: Any = None,
    spent: float = 0.0,
) -> Result:
    """`spent` is the seconds that reading the model took. They count against `max_time`."""
    run = _Run(problem, parse(config), _read_warm_start(warm_start), audience, spent)
    with np.errstate(all="ignore"):  # our own overflows are handled; the model keeps its settings
        result = run.result(run.verdict())
    if audience.hooks:
        audience.hooks.rsqp_end(result=result)
    return result


def _read_warm_start(source: Any) -> WarmStart | None:
    if isinstance(source, Mapping):  # what `minimize` returns
        source = source.get("result", source)
    if isinstance(source, Result):
        return warm_start_of(source)
    if isinstance(source, str | os.PathLike):
        return load_warm_start(source)
    if source is not None:
        raise InputError(f"warm_start must be a result or a path, found {type(source).__name__}")
    return None


class _Run:
    def __init__(
        self,
        problem: Problem,
        parsed: Parsed,
        warm: WarmStart | None,
        audience: Audience,
        spent: float,
    ) -> None:
        self._started = time.perf_counter()
        self._deadline = self._started - spent + parsed.settings.max_time
        if warm:
            check_fit(warm, problem.x0.size)
        self._evaluator = Evaluator(problem, warm.x if warm else None)
        self._evaluator.has_hessian &= parsed.settings.second_derivatives
        self._parsed, self._warm, self._audience = parsed, warm, audience
        self._journal = Journal(
            audience.report if audience.is_present else None, self._evaluator.sign
        )
        self._meter = Meter(self._evaluator.calls.aside)
        self._casting: Casting | None = None
        self._engine: Engine | None = None

    def verdict(self) -> Halt:
        try:
            self._iterate()
        except Halt as halt:
            return halt.with_traceback(None)
        except KeyboardInterrupt:
            return Halt("stopped", "Interrupted. Pass this result as warm_start to go on.")
        except EvaluationError as error:
            advice = "Start where the model is defined, or add bounds that keep it there."
            return Halt("evaluation_error", f"The model fails at the start: {error}. {advice}")
        except BreakdownError as error:
            return Halt("stalled", f"No first step: {error}. Try another start or another basis.")
        finally:
            self._evaluator.close()
        raise AssertionError("the engine ends by raising its verdict")

    def _iterate(self) -> None:
        evaluator, settings = self._evaluator, self._parsed.settings
        if evaluator.start.size > 10_000:
            keep_freed_memory()
        evaluator.calls.limit_model(max(self._deadline, self._started + GRACE))
        sample = first_sample(evaluator)
        warm = self._warm or WarmStart(sample.x)
        check_fit(warm, sample.x.size, sample.constraints.size)
        structure = structure_of(evaluator, sample)
        casting = self._casting = Casting(self._parsed, structure, self._meter)
        model = ScaledModel(evaluator, casting.team.scaling.start(Snapshot(evaluator, sample)))
        warm.offer_columns(model)
        referee = Referee(settings, evaluator, model.of(sample))
        successor = casting.successor if casting.plan.has_successor else None
        engine = self._engine = Engine.of(referee, self._journal, successor, structure.freedom)
        evaluator.calls.max_evaluations = settings.max_evaluations
        evaluator.calls.deadline = self._deadline
        self._begin(casting, engine, warm)
        engine.run()

    def _begin(self, casting: Casting, engine: Engine, warm: WarmStart) -> None:
        """Give the monitor its first state."""
        start, restoration = engine.referee.start, casting.team.restoration
        first = Restored(start)
        if restoration.leads(casting.plan.structure) and not engine.referee.is_feasible(start):
            self._announce()
            first = engine.recovery.lead(casting.team)
        try:
            near = casting.first_iterate(first.point, first.basis)
            self._announce()
            engine.monitor.keep(Standing(warm.resume(as_scaled(first.point), near, casting.team)))
        except (BreakdownError, EvaluationError):
            self._announce()
            if not engine.relay.hand_over(None):
                raise

    def _announce(self) -> None:
        self._audience.announce(self._evaluator.problem, self._config)

    def _config(self) -> dict[str, Any]:
        return self._casting.plan.record() if self._casting else self._parsed.header()

    def result(self, verdict: Halt) -> Result:
        evaluator = self._evaluator
        x, fun, infeasibility, optimality = evaluator.start, math.nan, math.nan, math.nan
        point = best = None
        violated: list[str] = []
        if self._engine is not None:
            referee, monitor = self._engine.referee, self._engine.monitor
            if verdict.status not in ("solved", "infeasible", "unbounded"):
                self._engine.relay.keep_the_better()
            point, best = monitor.point, monitor.best
            x, infeasibility = point.sample.x, point.own_violation
            fun = evaluator.sign * point.sample.objective
            if not referee.is_feasible(point):
                violated = referee.violated(point, referee.settings.acceptable_feasibility)
            if best is not None and best.state.point is point:
                with contextlib.suppress(BreakdownError):
                    optimality = best.errors.optimality
        notices = self._casting.notices if self._casting else ()
        return Result(
            x=x.copy(),
            fun=fun,
            status_name=verdict.status,
            message=" ".join([verdict.message, *notices]),
            nit=self._journal.iterations,
            infeasibility=infeasibility,
            optimality=optimality,
            violated=tuple(violated),
            counts={**evaluator.calls.counts, "factorizations": self._meter.factorizations},
            seconds={
                "total": time.perf_counter() - self._started,
                "model": evaluator.calls.seconds,
                "linear_solver": self._meter.seconds,
            },
            config=self._config(),
            point=point,
            state=best.state if best else None,
            notices=notices,
        )
