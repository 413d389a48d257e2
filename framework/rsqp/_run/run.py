"""One run: its set-up, the engine's verdict, and the result."""

import contextlib
import math
import time
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import keep_freed_memory
from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._config.plan import make_plan
from rsqp._config.presets import Parsed
from rsqp._engine.conflict import violated
from rsqp._engine.findings import without_objective
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.loop import Engine
from rsqp._engine.progress import Progress
from rsqp._engine.ranges import Ranges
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
from rsqp._run.memory import Memory, continued
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.start import first_sample, structure_of
from rsqp._run.warm import check_fit
from rsqp._strategy.meter import Meter
from rsqp._strategy.scaling import Scaling

GRACE = 0.1  # seconds past any `max_time`, so that the result for a small model has its values
NO_MEMORY = (
    "Free some memory, make the model coarser, or choose strategies that need less: "
    "the manual's page on limits says which."
)


class Run:
    def __init__(
        self,
        problem: Problem,
        parsed: Parsed,
        warm: WarmStart | None,
        observers: Observers,
        spent: float = 0.0,
        memory: Memory | None = None,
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
        self._memory = memory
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
            builder, engine = self._set_up()
            return engine.run(self._first_state(builder, engine))
        except Halt as halt:
            return Verdict(halt.status, halt.message)
        except KeyboardInterrupt:
            return Verdict("interrupted", "Interrupted. Pass this result as warm_start to go on.")
        except MemoryError as error:
            if self._observers.is_busy:  # what a callback raises is the caller's to handle
                raise
            cause = f": {error}" if error.args else ""
            return Verdict("memory_limit", f"Out of memory{cause}. {NO_MEMORY}")
        except EvaluationError as error:
            advice = "Start where the model is defined, or add bounds that keep it there."
            return Verdict("evaluation_error", f"The model fails at the start: {error}. {advice}")
        except BreakdownError as error:
            advice = "Try another start or another basis."
            return Verdict("no_progress", f"No first step: {error}. {advice}")
        finally:
            self._evaluator.close()

    def memory(self) -> Memory | None:
        """After the run. A state of the other step would not suit the next run's first."""
        if self._builder is None or self._engine is None:
            return None
        best, evaluator = self._engine.progress.best, self._evaluator
        is_own = best and best.algorithm is self._builder.algorithm
        state = best if is_own and best and best.point is self._engine.progress.point else None
        parts = evaluator.split, evaluator.hessian_entries, self._builder.kkt, self._builder.plan
        return Memory(*parts, state)

    def _set_up(self) -> tuple[Builder, Engine]:
        evaluator, settings, memory = self._evaluator, self._parsed.settings, self._memory
        if evaluator.start.size > 10_000:
            keep_freed_memory()
        evaluator.calls.limit_model(max(self._deadline, self._started + GRACE))
        sample = first_sample(evaluator)
        if memory and not memory.lend(evaluator):
            self._warm = self._warm or memory.multipliers()
            memory = self._memory = None
        if self._warm:
            check_fit(self._warm, sample.x.size, sample.constraints.size)
        plan = memory.plan if memory else make_plan(self._parsed, structure_of(evaluator, sample))
        builder = self._builder = Builder(plan, self._meter, self._log.note)
        evaluator.kkt = builder.kkt
        if memory:
            builder.kkt.continue_from(memory.kkt)
        model = self._scaled_model(builder.algorithm.scaling, Snapshot(evaluator, sample))
        start = model.of(sample)
        ranges = Ranges(sample, is_warm=bool(self._warm or memory))
        progress = Progress(settings, start, self._log, ranges)
        termination = Termination(settings, start, ranges)
        fallback = builder.fallback if plan.has_fallback else None
        self._engine = Engine(termination, progress, Recoveries(termination, progress, fallback))
        evaluator.calls.max_evaluations = settings.max_evaluations
        evaluator.calls.deadline = self._deadline
        return builder, self._engine

    def _scaled_model(self, scaling: Scaling, snapshot: Snapshot) -> ScaledModel:
        """In the last run's units. If the data has outgrown them, its estimates go too."""
        memory = self._memory
        if memory is None or memory.state is None:
            return ScaledModel(self._evaluator, scaling.start(snapshot))
        last = memory.state.point.model
        if (scales := scaling.update(last.scales, snapshot)) is None:
            return ScaledModel(self._evaluator, last.scales, last.units)
        self._memory = attrs.evolve(memory, state=None)
        return ScaledModel(self._evaluator, scales)

    def _first_state(self, builder: Builder, engine: Engine) -> State | Verdict:
        start, algorithm, progress = engine.termination.start, builder.algorithm, engine.progress
        restoration, settings = algorithm.restoration, self._parsed.settings
        last = self._memory.state if self._memory else None
        leads = not last and restoration.leads(builder.plan.structure)
        if leads and not engine.termination.is_feasible(start):
            self._announce()
            way = restoration.restore(start, settings.feasibility_tolerance, algorithm.tools)
            if verdict := engine.recoveries.follow(way, None):
                return verdict
        try:
            if last:
                return progress.keep(continued(last, start, self._warm, algorithm))
            if found := without_objective(progress.point, algorithm, engine.termination):
                return progress.keep(found)
            warm = self._warm or WarmStart(start.sample.x)
            warm.offer_columns(start.model)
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
