"""One run, in its phases: the set-up, the solves, and the result."""

import contextlib
import math
import time
from typing import Any

import numpy as np

from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._config.presets import Parsed
from rsqp._engine.conflict import violated
from rsqp._engine.iteration_log import IterationLog
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._engine.warm_start import WarmStart
from rsqp._model.blocks import without_residuals
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.scaled import ScaledPoint
from rsqp._numerics.meter import Meter
from rsqp._run import postsolve
from rsqp._run.builder import Builder
from rsqp._run.hand_over import Solves
from rsqp._run.memory import Memory
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.set_up import Beginning, SetUp, begin, first_state, restore_first, set_up
from rsqp._run.warm import check_fit
from rsqp._strategy.details import collecting_details

GRACE = 0.1  # seconds past any `max_time`, so that the result for a small model has its values
NO_MEMORY = (
    "Free some memory, make the model coarser, or choose strategies that need less: "
    "the manual's page on limits says which."
)
ENDINGS = (Halt, KeyboardInterrupt, MemoryError, EvaluationError, BreakdownError)


class Run:
    def __init__(
        self,
        problem: Problem,
        parsed: Parsed,
        warm: WarmStart | None,
        observers: Observers,
        spent: float = 0.0,
        memory: Memory | None = None,
        max_points: float = math.inf,
    ) -> None:
        self._started = time.perf_counter()
        self._deadline = self._started - spent + parsed.settings.max_time
        if warm:
            check_fit(warm, problem.x0.size)
        if not parsed.settings.use_residuals:
            problem = without_residuals(problem)
        evaluator = Evaluator(problem, warm.x if warm else None)
        evaluator.has_hessian &= parsed.settings.second_derivatives
        self._evaluator = evaluator
        self._parsed = parsed
        self._warm = warm
        self._memory = memory
        self._max_points = max_points  # SciPy's max_nfev
        self._observers = observers
        self._log = IterationLog(observers.report if observers.is_present else None, evaluator.sign)
        self._meter = Meter(evaluator.calls.aside)

    def complete(self) -> tuple[Result, SetUp | None]:
        """The result, and the set-up unless the run ended before that was done."""
        builder = setup = point = state = None
        # We handle our overflows. The model keeps its settings.
        with np.errstate(all="ignore"), collecting_details(self._log.add_details):
            with contextlib.closing(self._evaluator):
                try:
                    beginning = self._begin()
                    builder = beginning.builder
                    setup = set_up(beginning, self._log)
                except ENDINGS as error:
                    verdict = self._verdict_of(error)
                else:
                    verdict, point, state = self._solve(setup)
            result = self._result(verdict, builder, point, state)
        if self._observers.hooks:
            self._observers.hooks.rsqp_end(result=result)
        return result, setup

    def _begin(self) -> Beginning:
        self._evaluator.calls.limit_model(max(self._deadline, self._started + GRACE))
        return begin(
            self._evaluator,
            self._parsed,
            warm=self._warm,
            memory=self._memory,
            meter=self._meter,
            log=self._log,
        )

    def _solve(self, setup: SetUp) -> tuple[Verdict, ScaledPoint, State | None]:
        self._evaluator.calls.max_evaluations = self._parsed.settings.max_evaluations
        self._evaluator.calls.max_points = self._max_points
        self._evaluator.calls.deadline = self._deadline
        solves = Solves(setup.context, setup.builder)
        try:
            verdict = solves.run(lambda: self._first_event(setup))
        except ENDINGS as error:
            verdict = self._verdict_of(error)
        point, state = solves.reached(verdict)
        return postsolve.checked(verdict, state, self._parsed.settings), point, state

    def _first_event(self, setup: SetUp) -> State | Verdict:
        if setup.restoration_leads:
            self._announce(setup)
            if verdict := restore_first(setup):
                return verdict
        try:
            return first_state(setup)
        finally:  # only the first basis shows which strategies will run
            self._announce(setup)

    def _announce(self, setup: SetUp) -> None:
        problem = self._evaluator.problem
        self._observers.announce(problem, lambda: setup.builder.expected_usage().config())

    def _verdict_of(self, error: BaseException) -> Verdict:
        """For one of `ENDINGS`."""
        if isinstance(error, Halt):
            return Verdict(error.status, error.message)
        if isinstance(error, KeyboardInterrupt):
            return Verdict("interrupted", "Interrupted. Pass this result as warm_start to go on.")
        if isinstance(error, MemoryError):
            if self._observers.is_busy:  # what a callback raises is the caller's to handle
                raise error
            cause = f": {error}" if error.args else ""
            return Verdict("memory_limit", f"Out of memory{cause}. {NO_MEMORY}")
        if isinstance(error, EvaluationError):
            advice = "Start where the model is defined, or add bounds that keep it there."
            return Verdict("evaluation_error", f"The model fails at the start: {error}. {advice}")
        advice = "Try another start or another basis."
        return Verdict("no_progress", f"No first step: {error}. {advice}")

    def _result(
        self,
        verdict: Verdict,
        builder: Builder | None,
        point: ScaledPoint | None,
        state: State | None,
    ) -> Result:
        calls = self._evaluator.calls
        config, strategies, notices = self._parsed.header(), {}, []
        if builder is not None:
            usage = builder.usage()
            config = usage.config()
            strategies = usage.strategies()
            notices = usage.notices() + builder.notices()
        return Result(
            **self._values(point, state),
            status_name=verdict.status,
            termination=verdict.termination,
            message=" ".join([verdict.message, *notices]),
            conflict=verdict.conflict,
            nit=self._log.iterations,
            counts={**calls.counts, "factorizations": self._meter.factorizations},
            seconds={
                "total": time.perf_counter() - self._started,
                "model": calls.seconds,
                "linear_solver": self._meter.seconds,
            },
            config=config,
            strategies=strategies,
            notices=tuple(notices),
            point=point,
            state=state,
        )

    def _values(self, point: ScaledPoint | None, state: State | None) -> dict[str, Any]:
        """The fields of a result that describe its point."""
        evaluator, tolerance = self._evaluator, self._parsed.settings.acceptable_feasibility
        values: dict[str, Any] = {"optimality": math.nan, "violated": ()}
        if point is None:
            return values | {
                "x": evaluator.start.copy(),
                "fun": math.nan,
                "infeasibility": math.nan,
            }
        values["x"] = point.sample.x.copy()
        values["fun"] = evaluator.sign * point.sample.objective
        values["infeasibility"] = point.own_violation
        if state is not None and state.point is point:
            with contextlib.suppress(BreakdownError):
                values["optimality"] = state.errors.optimality
        if point.own_violation > tolerance:
            values["violated"] = tuple(violated(evaluator, point.sample, tolerance))
        return values
