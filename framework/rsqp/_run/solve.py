"""`solve`: reads its arguments, and makes one run."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rsqp._base.errors import InputError
from rsqp._config.config import ConfigSource, parse
from rsqp._config.hooks import Iteration
from rsqp._engine.warm_start import WarmStart
from rsqp._model.problem import Problem
from rsqp._run.observers import Observers
from rsqp._run.result import Result, warm_start_of
from rsqp._run.run import Run
from rsqp._run.warm import load_warm_start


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
    return solve_for(Observers(observers, callback, checkpoint), problem, config, warm_start)


def solve_for(
    observers: Observers,
    problem: Problem,
    config: ConfigSource,
    warm_start: Any = None,
    spent: float = 0.0,
) -> Result:
    """`spent` is the seconds that reading the model took. They count against `max_time`."""
    run = Run(problem, parse(config), _read_warm_start(warm_start), observers, spent)
    result, _ = run.complete()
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
