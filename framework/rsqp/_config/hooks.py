"""The pluggy hooks: four that register things, and three that observe a run."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import pluggy

from rsqp._base.arrays import Array
from rsqp._model.problem import Problem
from rsqp._strategy.base import Strategy

hookimpl = pluggy.HookimplMarker("rsqp")
_hookspec = pluggy.HookspecMarker("rsqp")
OBSERVING_HOOKS = ("rsqp_start", "rsqp_iteration", "rsqp_end")


@attrs.frozen(eq=False)
class Iteration:
    """A point in the user's units, and the step that led to it. The start has number 0."""

    number: int
    x: Array
    objective: float
    infeasibility: float
    optimality: float
    step_length: float  # NaN if no line search led here
    penalty: float
    cross_term: str
    notes: tuple[str, ...]
    details: Mapping[str, float] = attrs.field(factory=dict)  # the strategies' own figures

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in {"details": {}, **fields}.items():  # a pickle from 0.1.0 has none
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)


class Hooks:
    @_hookspec
    def rsqp_strategies(self) -> Iterable[type[Strategy]]:
        """Return strategy classes."""
        raise NotImplementedError

    @_hookspec
    def rsqp_presets(self) -> Mapping[str, Any]:
        """Return configs by name, each a mapping or the path of a TOML file."""
        raise NotImplementedError

    @_hookspec
    def rsqp_problems(self) -> Mapping[str, Callable[..., Problem]]:
        """Return functions by name. `name:a=1` calls one with keyword arguments."""
        raise NotImplementedError

    @_hookspec
    def rsqp_peers(self) -> Mapping[str, type]:
        """Return subclasses of `rsqp.peer.Peer` by name, for studies to compare with."""
        raise NotImplementedError

    @_hookspec
    def rsqp_start(self, problem: Problem, config: Mapping[str, Any]) -> None:
        """Called before the first iteration, with the resolved config."""

    @_hookspec
    def rsqp_iteration(self, iteration: Iteration) -> None:
        """Called at the start point, and after each step."""

    @_hookspec
    def rsqp_end(self, result: Any) -> None:
        """Called with the `rsqp.Result`, whatever its status."""


def new_manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("rsqp")
    manager.add_hookspecs(Hooks)
    return manager
