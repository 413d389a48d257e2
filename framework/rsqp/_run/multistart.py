"""`multistart`: one problem, solved from many starts."""

import contextlib
import functools
import math
import operator
import os
import pickle
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import Array, clip
from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.config import ConfigSource, parse
from rsqp._model.evaluator import Evaluator
from rsqp._model.inputs import limits, numbers
from rsqp._model.problem import Problem
from rsqp._run.minima import Minima, Minimum, Outcome, grouped
from rsqp._run.result import Result, final_point
from rsqp._run.solve import solve
from rsqp._run.starts import drawn_starts

MAX_DRAWS = 10  # times the starts that are wanted
MAX_NUMBERS = 100_000_000  # in all starts together

Attempt: TypeAlias = Outcome | Exception  # the second says why the model is undefined there
Submit: TypeAlias = Callable[[Array], Any]  # gives a future of an `Attempt`


def multistart(
    problem: Problem,
    config: ConfigSource = None,
    *,
    starts: int | ArrayLike = 20,
    seed: int = 0,
    spread: float | None = None,
    workers: Any = 1,
    progress: bool | None = None,
) -> Minima:
    """Solve from x0 and from seeded starts, and return the distinct minima, the best first.

    `starts` is their number, or the starts themselves in rows. They lie between a variable's
    bounds, or within `spread` · |x0| of x0. `workers` is a number of processes, −1 for all cores,
    or an executor such as a Dask client. See docs/several-starts.md.
    """
    from tqdm.auto import tqdm  # it is slow to import

    if not isinstance(problem, Problem):
        raise InputError(f"multistart takes an rsqp.Problem, found {type(problem).__name__}")
    parse(config)  # so that its errors come before any run
    source = _Starts(problem, starts, seed, spread)
    outcomes: list[Outcome] = []
    errors: list[Exception] = []
    is_hidden = None if progress is None else not progress  # None: unless it is on a terminal
    with (
        tqdm(total=source.wanted, unit="start", disable=is_hidden) as bar,
        _submitting(workers, problem, config) as submit,
        contextlib.suppress(KeyboardInterrupt),  # as in one solve, Ctrl-C returns what is found
    ):
        while len(batch := source.more(source.wanted - len(outcomes))):
            for attempt in _attempts(batch, submit, problem, config):
                if isinstance(attempt, Exception):
                    errors.append(attempt)
                else:
                    outcomes.append(attempt)
                    bar.update()
    if errors and not outcomes:
        reason = f"{type(errors[0]).__name__}: {errors[0]}"
        raise InputError(f"The model fails at all {len(errors)} starts. {reason}") from errors[0]

    minima = [_minimum(group, problem, config) for group in grouped(outcomes, problem.maximize)]
    failures = [outcome.result for outcome in outcomes if not outcome.result.success]
    return Minima(tuple(minima), failures=tuple(failures), skipped=len(errors))


class _Starts:
    """A drawn start that was skipped is replaced by another. The user's own are not."""

    def __init__(self, problem: Problem, starts: Any, seed: int, spread: float | None) -> None:
        size = problem.x0.size
        lower, upper = limits(problem.lower, problem.upper, size, "bound", problem.variable_names)
        x0 = clip(problem.x0, lower, upper)
        if not (spread is None or (isinstance(spread, int | float) and 0 < spread < math.inf)):
            raise InputError(f"spread must be a positive number, found {spread!r}")
        random = np.random.default_rng(_whole(seed, "seed", least=0))
        self._draw = functools.partial(
            drawn_starts, random, x0=x0, lower=lower, upper=upper, spread=spread
        )

        if np.ndim(starts):
            self._given = numbers(starts, "starts")
            if self._given.shape[1:] != (size,) or not np.isfinite(self._given).all():
                raise InputError(f"starts: expected a count, or rows of {size} finite numbers")
            self.wanted, self._left = len(self._given), 0
        else:
            self._given = x0[None]
            self.wanted = _whole(starts, "starts", least=1)
            self._left = MAX_DRAWS * self.wanted
        if self.wanted * size > MAX_NUMBERS:
            raise InputError(f"{self.wanted:,} starts of {size:,} variables are too many")

    def more(self, count: int) -> Array:
        """So many, or as many as are left."""
        given, self._given = self._given, self._given[:0]
        count = min(count - len(given), self._left)
        if count <= 0:
            return given
        self._left -= count
        return np.concatenate([given, self._draw(count)])


def _whole(value: Any, name: str, least: int) -> int:
    with contextlib.suppress(TypeError):
        if operator.index(value) >= least:
            return operator.index(value)
    raise InputError(f"{name} must be a whole number of at least {least}, found {value!r}")


def _attempts(
    starts: Array, submit: Submit | None, problem: Problem, config: ConfigSource
) -> Generator[Attempt]:
    """In the order of the starts, so that the workers make no difference."""
    futures = [submit(start) for start in starts] if submit else []
    try:
        for index, start in enumerate(starts):
            attempt = futures[index].result() if submit else _attempt(problem, config, start)
            if isinstance(attempt, Outcome) and attempt.result.termination == "interrupted":
                raise KeyboardInterrupt
            yield attempt
    finally:
        for future in futures:
            future.cancel()


def _attempt(problem: Problem, config: ConfigSource, start: Array) -> Attempt:
    """A drawn start may lead where its author never meant the model to go, as to log(−1)."""
    problem = attrs.evolve(problem, x0=start)
    try:
        with np.errstate(all="ignore"):
            evaluator = Evaluator(problem)
            objective = evaluator.at(evaluator.start).objective
            return Outcome(start, objective, solve(problem, config))
    except InputError:
        raise
    except (EvaluationError, ArithmeticError, ValueError) as error:
        return error


def _minimum(group: list[Outcome], problem: Problem, config: ConfigSource) -> Minimum:
    result = _with_its_model(group[0].result, problem, config)
    starts = np.array([outcome.start for outcome in group])
    return Minimum(result=result, x=result.x, fun=result.fun, count=len(group), starts=starts)


def _with_its_model(result: Result, problem: Problem, config: ConfigSource) -> Result:
    """A result from another process has left that behind, and standard errors need it."""
    if final_point(result) is not None:
        return result
    again = solve(problem, config, warm_start=result)
    return again if again.success else result


@contextlib.contextmanager
def _submitting(workers: Any, problem: Problem, config: ConfigSource) -> Iterator[Submit | None]:
    """None stands for this process."""
    if hasattr(workers, "submit"):
        yield functools.partial(workers.submit, _attempt, problem, config)
        return
    is_all = isinstance(workers, int) and workers == -1
    count = (os.cpu_count() or 1) if is_all else _whole(workers, "workers", least=1)
    if count == 1:
        yield None
        return

    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    if multiprocessing.get_context().get_start_method() != "fork":
        _check_pickling(problem)
    # A forked worker inherits the problem, so its functions may be lambdas.
    pool = ProcessPoolExecutor(count, initializer=_adopt, initargs=(problem, config))
    try:
        yield lambda start: pool.submit(_attempt_in_worker, start)
    finally:
        pool.shutdown(cancel_futures=True)


def _check_pickling(problem: Problem) -> None:
    try:
        pickle.dumps(problem)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"workers: the problem cannot be sent to another process ({error}). "
            "Define its functions at the top of a module, or pass a Dask client."
        ) from None


_adopted: list[Any] = []  # only in a worker process: its problem and its config


def _adopt(problem: Problem, config: ConfigSource) -> None:
    _adopted[:] = problem, config


def _attempt_in_worker(start: Array) -> Attempt:
    problem, config = _adopted
    return _attempt(problem, config, start)
