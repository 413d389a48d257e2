"""`solve`: sets up a run, and turns its end into a result."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pluggy

from rsqp._arrays import Array, clip
from rsqp._config import Config, ConfigSource
from rsqp._engine.loop import Engine
from rsqp._engine.monitor import Monitor
from rsqp._engine.optimality import measure
from rsqp._engine.parts import State, Strategies
from rsqp._engine.recovery import violated_constraints
from rsqp._errors import BreakdownError, EvaluationError, Halt, InputError
from rsqp._hooks import OBSERVING_HOOKS, Iteration, new_manager
from rsqp._interfaces import Basis, Structure
from rsqp._model.evaluator import Evaluator
from rsqp._model.model import Model, Point
from rsqp._model.sample import Sample
from rsqp._model.scaling import choose_scaling
from rsqp._problem import Problem
from rsqp._registry import installed
from rsqp._result import Result
from rsqp._warm import WarmStart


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
    hooks = _observing([*installed().observers, *observers])
    run = _Run(problem, Config(config), _read_warm_start(warm_start), hooks, callback, checkpoint)
    with np.errstate(all="ignore"):  # our own overflows are handled; the model keeps its settings
        result = run.result(run.verdict())
    if hooks:
        hooks.rsqp_end(result=result)
    return result


def _read_warm_start(source: Any) -> WarmStart | None:
    if isinstance(source, Mapping):  # what `minimize` returns
        source = source.get("result", source)
    if isinstance(source, Result):
        return source._warm_start
    if isinstance(source, str | os.PathLike):
        return WarmStart.load(source)
    if source is not None:
        raise InputError(f"warm_start must be a result or a path, found {type(source).__name__}")
    return None


def _observing(observers: list[Any]) -> pluggy.HookRelay | None:
    if not observers:
        return None
    manager = new_manager()
    for number, observer in enumerate(observers):
        manager.register(observer, f"observer {number}")
        if not any(
            caller.name in OBSERVING_HOOKS for caller in manager.get_hookcallers(observer) or ()
        ):
            hooks = ", ".join(OBSERVING_HOOKS)
            raise InputError(
                f"{observer!r} observes nothing. Put @rsqp.hookimpl on one of: {hooks}"
            )
    return manager.hook


class _Run:
    def __init__(
        self,
        problem: Problem,
        config: Config,
        warm: WarmStart | None,
        hooks: pluggy.HookRelay | None,
        callback: Callable[[Iteration], object] | None,
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        self._started = time.perf_counter()
        if warm:
            warm.check(problem.x0.size)
        self._evaluator = Evaluator(problem, warm.x if warm else None)
        self._parsed, self._warm = config._parsed, warm
        self._hooks, self._callback, self._checkpoint = hooks, callback, checkpoint
        self._resolved: dict[str, Any] = self._parsed.header()
        self._monitor: Monitor | None = None
        self._strategies: Strategies | None = None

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
        evaluator, settings = self._evaluator, self._parsed.built
        if evaluator.start.size > 10_000:
            _keep_freed_memory()
        sample = _first_sample(evaluator)
        model = Model(evaluator, choose_scaling(evaluator, sample, settings.scaling == "automatic"))
        point = Point(model, sample.x[model._free] / model._sizes, sample)
        watched = self._hooks or self._callback or self._checkpoint
        self._monitor = Monitor(settings, point, self._report if watched else None)
        evaluator.max_evaluations = settings.max_evaluations
        evaluator.deadline = self._started + settings.max_time
        warm = self._warm or WarmStart(sample.x)
        warm.check(sample.x.size, sample.constraints.size)
        warm.offer_columns(model)
        strategies, basis = self._choose(point)
        if self._hooks:
            self._hooks.rsqp_start(problem=evaluator.problem, config=self._resolved)
        self._monitor.state = warm.resume(point, basis, strategies)
        del basis  # on a large model it holds hundreds of megabytes
        Engine(strategies, self._monitor).run()

    def _choose(self, point: Point) -> tuple[Strategies, Basis]:
        """The strategies and the first basis. Redundant rows hide freedom until it is built."""
        structure = _structure(point)
        chosen, self._resolved = self._parsed.resolve(structure)
        self._strategies = Strategies(**chosen)
        basis = self._strategies.decompose(point, None)
        if basis.dimension > structure.freedom:
            structure = attrs.evolve(structure, equalities=basis.size - basis.dimension)
            again, self._resolved = self._parsed.resolve(structure)
            if again != chosen:
                self._strategies = Strategies(**again)
                basis = self._strategies.decompose(point, None)
        return self._strategies, basis

    def _report(self, iteration: Iteration, state: State) -> None:
        if self._checkpoint is not None:
            WarmStart.capture(state.iterate.point, state).save(self._checkpoint)
        in_host_context = self._evaluator.host.copy().run
        if self._hooks:
            in_host_context(self._hooks.rsqp_iteration, iteration=iteration)
        try:
            answer = (
                iteration.number and self._callback and in_host_context(self._callback, iteration)
            )
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            raise Halt(
                "stopped", "The callback stopped the run. Pass this result as warm_start to go on."
            )

    def result(self, verdict: Halt) -> Result:
        evaluator, monitor = self._evaluator, self._monitor
        x, fun, infeasibility, optimality = evaluator.start, math.nan, math.nan, math.nan
        point = state = None
        violated: list[str] = []
        if monitor is not None:
            point, state = monitor.point, monitor.state
            x, infeasibility = point._sample.x, point._infeasibility
            fun = evaluator.sign * point._sample.objective
            if not monitor.is_feasible(point):
                violated = violated_constraints(point, monitor.settings.acceptable_feasibility)
            if state is not None and state.iterate.point is point:
                with contextlib.suppress(BreakdownError):
                    optimality = measure(state.iterate).optimality
        meter = self._strategies.linear_solver if self._strategies else None
        return Result(
            x=x.copy(),
            fun=fun,
            status_name=verdict.status,
            message=verdict.message,
            nit=monitor.iterations if monitor else 0,
            infeasibility=infeasibility,
            optimality=optimality,
            violated=tuple(violated),
            counts={**evaluator.counts, "factorizations": meter.count if meter else 0},
            seconds={
                "total": time.perf_counter() - self._started,
                "model": evaluator.seconds,
                "linear_solver": meter.seconds if meter else 0.0,
            },
            config=self._resolved,
            point=point,
            state=state,
        )


def _keep_freed_memory() -> None:
    """Allocate and free one block of nearly 32 MB, without touching it.

    glibc then recycles blocks up to that size, as it would after any such array. Until then it
    hands each back to the system, and the page faults cost a large solve a fifth of its time.
    """
    np.empty(32 * 2**20 - 2**16, dtype=np.uint8)


def _first_sample(evaluator: Evaluator) -> Sample:
    """The start, or a point just inside the bounds if the model fails on them, as log(0) does."""
    try:
        return _evaluated(evaluator, evaluator.start)
    except EvaluationError:
        start, lower, upper = evaluator.start, evaluator.lower, evaluator.upper
        margin = 1e-2 * np.minimum(upper - lower, np.maximum(1.0, np.abs(start)))
        return _evaluated(evaluator, clip(start, lower + margin, upper - margin))


def _evaluated(evaluator: Evaluator, x: Array) -> Sample:
    sample = evaluator.at(x)
    derivative = "jacobian" if evaluator.problem.factors is None else "factors"
    for name in ("objective", "constraints", "gradient", derivative):
        getattr(sample, name)
    return sample


def _structure(point: Point) -> Structure:
    model, problem = point.model, point.model._evaluator.problem
    return Structure(
        variables=model.size,
        equalities=model._equal.size,
        limits=model._limited.size,
        sparse=not model.is_simulator and not isinstance(point.jacobian, np.ndarray),
        has_hessian=problem.hessian is not None or problem.hessian_product is not None,
        is_simulator=model.is_simulator,
    )
