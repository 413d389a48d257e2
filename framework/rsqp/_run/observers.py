"""Those who watch a run: observing hooks, the callback and the checkpoint."""

import contextvars
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pluggy

from rsqp._base.errors import InputError
from rsqp._config.hooks import OBSERVING_HOOKS, Iteration, new_manager
from rsqp._config.registry import installed
from rsqp._engine.iteration_log import Report
from rsqp._engine.state import State
from rsqp._model.problem import Problem
from rsqp._model.scaled import ScaledPoint
from rsqp._run.postsolve import own_warm_start
from rsqp._run.warm import save_warm_start


class Observers:
    """Unlike a callback, `report` hears the start too, and sees the run's own point and state."""

    def __init__(
        self,
        observers: Iterable[Any] = (),
        callback: Callable[[Iteration], object] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        report: Report | None = None,
    ) -> None:
        self._observers = list(observers)
        self.hooks = _observing([*installed().observers, *self._observers])
        self._callback, self._checkpoint, self._report = callback, checkpoint, report
        self._host = contextvars.copy_context()  # holds the caller's np.errstate
        self.is_present = bool(self.hooks or callback or checkpoint or report)
        self._has_started = self.is_busy = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Observers, (self._observers, self._callback, self._checkpoint, self._report)

    def afresh(self) -> "Observers":
        """For another run."""
        self._has_started = self.is_busy = False
        return self

    def announce(self, problem: Problem, config: Callable[[], Mapping[str, Any]]) -> None:
        """Called before anything is reported. Only the first call counts."""
        if self.hooks and not self._has_started:
            self.hooks.rsqp_start(problem=problem, config=config())
        self._has_started = True

    def report(self, iteration: Iteration, point: ScaledPoint, state: State | None) -> bool:
        """True if the callback asks for the run to stop."""
        if self._checkpoint is not None:
            save_warm_start(own_warm_start(point, state), self._checkpoint)
        in_host_context, self.is_busy = self._host.copy().run, True
        stops = self._report is not None and in_host_context(self._report, iteration, point, state)
        if self.hooks:
            in_host_context(self.hooks.rsqp_iteration, iteration=iteration)
        if iteration.number and self._callback:
            try:
                answer = in_host_context(self._callback, iteration)
            except StopIteration:
                answer = True
            stops = stops or answer is True or answer is np.True_
        self.is_busy = False
        return stops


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
