"""One run: its set-up, the engine's verdict, and the result."""

import contextlib
import math
import time
from typing import Any

import numpy as np

from rsqp._base.arrays import keep_freed_memory
from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._config.presets import Parsed
from rsqp._engine.conflict import violated
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.loop import Engine
from rsqp._engine.progress import Progress
from rsqp._engine.recovery import Recoveries
from rsqp._engine.state import State
from rsqp._engine.termination import Termination
from rsqp._engine.verdicts import Verdict
from rsqp._engine.warm_start import WarmStart
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.scaled import ScaledModel, ScaledPoint
from rsqp._model.snapshot import Snapshot
from rsqp._run.builder import Builder
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.start import first_sample, structure_of
from rsqp._run.warm import check_fit
from rsqp._strategy.meter import Meter

GRACE = 0.1  # seconds past any `max_time`, so that the result for a small model has its values
NO_MEMORY = (
    "Free some memory, make the model coarser, or choose strategies that need less: "
    "docs/limits.md says which."
)


class Run:
    def __init__(
        self,
        problem: Problem,
        parsed: Parsed,
        warm: WarmStart | None,
        observers: Observers,
        spent: float = 0.0,
    ) -> None:
        self._started = time.perf_counter()
        self._deadline = self._started - spent + parsed.settings.max_time
        if warm:
            check_fit(warm, problem.x0.size)
        evaluator = self._evaluator = Evaluator(problem, warm.x if warm else None)
        evaluator.has_hessian &= parsed.settings.second_derivatives
        self._parsed, self._warm, self._observers = parsed, warm, observers
        self._log = IterationLog(observers.report if observers.is_present else None, evaluator.sign)
        self._meter = Meter(evaluator.calls.aside)
        self._builder: Builder | None = None
        self._engine: Engine | None = None

    def result(self) -> Result:
        with np.errstate(all="ignore"):  # we handle our overflows; the model keeps its settings
            result = self._result(self._verdict())
        if self._observers.hooks:
            self._observers.hooks.rsqp_end(result=result)
        return result

    def _verdict(self) -> Verdict:
        try:
            builder, engine, warm = self._set_up()
            return engine.run(self._first_state(builder, engine, warm))
        except Halt as halt:
            return Verdict(halt.status, halt.message)
        except KeyboardInterrupt:
            return Verdict("interrupted", "Interrupted. Pass this result as warm_start to go on.")
        except MemoryError as error:
            if self._observers.is_busy:  # what a callback raises is the caller's to handle
                raise
            return Verdict(
                "memory_limit", f"Out of memory{f': {error}' * bool(error.args)}. {NO_MEMORY}"
            )
        except EvaluationError as error:
            advice = "Start where the model is defined, or add bounds that keep it there."
            return Verdict("evaluation_error", f"The model fails at the start: {error}. {advice}")
        except BreakdownError as error:
            return Verdict(
                "no_progress", f"No first step: {error}. Try another start or another basis."
            )
        finally:
            self._evaluator.close()

    def _set_up(self) -> tuple[Builder, Engine, WarmStart]:
        evaluator, settings = self._evaluator, self._parsed.settings
        if evaluator.start.size > 10_000:
            keep_freed_memory()
        evaluator.calls.limit_model(max(self._deadline, self._started + GRACE))
        sample = first_sample(evaluator)
        warm = self._warm or WarmStart(sample.x)
        check_fit(warm, sample.x.size, sample.constraints.size)
        structure = structure_of(evaluator, sample)
        builder = self._builder = Builder(self._parsed, structure, self._meter, self._log.note)
        evaluator.kkt = builder.kkt
        model = ScaledModel(evaluator, builder.algorithm.scaling.start(Snapshot(evaluator, sample)))
        warm.offer_columns(model)
        termination = Termination(settings, start := model.of(sample))
        progress = Progress(settings, start, self._log)
        fallback = builder.fallback if builder.plan.has_fallback else None
        self._engine = Engine(termination, progress, Recoveries(termination, progress, fallback))
        evaluator.calls.max_evaluations = settings.max_evaluations
        evaluator.calls.deadline = self._deadline
        return builder, self._engine, warm

    def _first_state(self, builder: Builder, engine: Engine, warm: WarmStart) -> State | Verdict:
        start, algorithm, progress = engine.termination.start, builder.algorithm, engine.progress
        restoration, settings = algorithm.restoration, self._parsed.settings
        leads = restoration.leads(builder.plan.structure)
        if leads and not start.is_feasible(settings.acceptable_feasibility):
            self._announce()
            way = restoration.restore(start, settings.feasibility_tolerance, algorithm.tools)
            if verdict := engine.recoveries.follow(way, None):
                return verdict
        try:
            near = builder.first_iterate(progress.point, progress.restored_basis)
            return progress.keep(warm.resume(progress.point, near, builder.algorithm))
        except (BreakdownError, EvaluationError):
            if (state := engine.recoveries.other_step(start)) is None:
                raise
            return engine.progress.jump(state, "hand-over")
        finally:
            self._announce()

    def _announce(self) -> None:
        self._observers.announce(self._evaluator.problem, lambda: self._config(False)[0])

    def _config(self, is_final: bool) -> tuple[dict[str, Any], list[str]]:
        return self._builder.config(is_final) if self._builder else (self._parsed.header(), [])

    def _ending(self, engine: Engine, verdict: Verdict) -> tuple[ScaledPoint, State | None]:
        """Without a verdict on the point, the better of those that the two steps reached."""
        tolerance, own = self._parsed.settings.acceptable_feasibility, engine.progress

        def rank(pair: tuple[ScaledPoint, State | None]) -> tuple[float, float]:
            point = pair[0]
            return point.own_violation * (not point.is_feasible(tolerance)), point.sample.objective

        other = engine.recoveries.abandoned
        if other is None or verdict.status in ("solved", "infeasible", "unbounded"):
            return own.point, own.best
        return min((own.point, own.best), other, key=rank)

    def _result(self, verdict: Verdict) -> Result:
        evaluator, tolerance = self._evaluator, self._parsed.settings.acceptable_feasibility
        x, fun, infeasibility, optimality = evaluator.start, math.nan, math.nan, math.nan
        point, state = self._ending(self._engine, verdict) if self._engine else (None, None)
        if point is not None:
            x, infeasibility = point.sample.x, point.own_violation
            fun = evaluator.sign * point.sample.objective
        if state is not None and state.point is point:
            with contextlib.suppress(BreakdownError):
                optimality = state.errors.optimality
        config, notices = self._config(True)
        return Result(
            x=x.copy(),
            fun=fun,
            status_name=verdict.status,
            message=" ".join([verdict.message, *notices]),
            nit=self._log.iterations,
            infeasibility=infeasibility,
            optimality=optimality,
            violated=tuple(
                violated(evaluator, point.sample, tolerance)
                if point and infeasibility > tolerance
                else ()
            ),
            counts={**evaluator.calls.counts, "factorizations": self._meter.factorizations},
            seconds={
                "total": time.perf_counter() - self._started,
                "model": evaluator.calls.seconds,
                "linear_solver": self._meter.seconds,
            },
            config=config,
            point=point,
            state=state,
            notices=tuple(notices),
            termination=verdict.termination,
            conflict=verdict.conflict,
            strategies=self._builder.strategies() if self._builder else {},
        )
