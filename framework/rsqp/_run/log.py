"""The run's log, as structlog events. The host's logging set-up is neither read nor changed."""

import json
import math
import sys
import textwrap
from collections.abc import Mapping, MutableMapping
from typing import Any, TextIO

import attrs

from rsqp._base.files import plain
from rsqp._config.hooks import Iteration, hookimpl
from rsqp._model.problem import Problem
from rsqp._run.result import Result
from rsqp._strategy.kinds import KINDS, LISTED

LOG_VERSION = 1
WIDTH = 80
OLDER_NAMES = {"weight": "mu", "shift": "delta_w"}  # of details, which the table leaves out
_HEADER = "iter      objective  infeas optimal    step penalty  how"
_INDENT = " " * _HEADER.index("how")


class Log:
    """An observer that logs the events `start`, `iteration` and `end`.

    It writes a table, or JSON lines if `json`, to `stream` (standard output by default).
    Given a structlog `logger`, it sends the events there instead.
    """

    def __init__(
        self, stream: TextIO | None = None, *, json: bool = False, logger: Any = None
    ) -> None:
        if logger is None:
            import structlog  # only here, because it takes longer to import than a small solve

            logger = structlog.BoundLogger(
                structlog.WriteLogger(stream or sys.stdout), [_as_json if json else _as_table], {}
            )
        self._logger = logger

    @hookimpl
    def rsqp_start(self, problem: Problem, config: Mapping[str, Any]) -> None:
        self._logger.info("start", problem=problem.name, variables=problem.x0.size, config=config)

    @hookimpl
    def rsqp_iteration(self, iteration: Iteration) -> None:
        self._logger.info("iteration", **attrs.asdict(iteration, filter=attrs.filters.exclude("x")))

    @hookimpl
    def rsqp_end(self, result: Result) -> None:
        names = ("status_name", "message", "fun", "nit", "infeasibility", "optimality")
        more = "counts", "seconds", "termination", "strategies"
        fields = {name: getattr(result, name) for name in (*names, *more)}
        self._logger.info("end", **fields)


def _as_json(_logger: Any, _level: str, event: MutableMapping[str, Any]) -> str:
    return json.dumps({"version": LOG_VERSION, "event": event["event"], **plain(event)})


def _name(entry: Any) -> str:
    return str(entry["name"] if isinstance(entry, Mapping) else entry).lower()


def _as_table(_logger: Any, _level: str, event: MutableMapping[str, Any]) -> str:
    if event["event"] == "start":
        config = event["config"]
        # A restoration or the entries of a list may never be needed, so only the end names those.
        kinds = (kind for kind in KINDS if kind not in (*config["unused"], "restoration", *LISTED))
        used = ", ".join(f"{kind} {_name(config[kind])}" for kind in kinds if kind in config)
        title = f"{event['problem']}: {event['variables']:,} variables, preset {config['preset']}"
        return f"{_wrapped(title)}\n{_wrapped(used)}\n\n{_HEADER}"
    if event["event"] == "end":
        counts = ", ".join(f"{name} {count}" for name, count in event["counts"].items() if count)
        cost = f"after {event['nit']} iterations in {event['seconds']['total']:.3g} s"
        parts = f"{event['status_name']}: {event['message']}", f"f = {event['fun']:.10g} {cost}"
        ran = ", ".join(f"{kind} {' '.join(names)}" for kind, names in event["strategies"].items())
        return "\n".join(["", *map(_wrapped, (*parts, f"calls: {counts}", f"strategies: {ran}"))])
    columns = (event[name] for name in ("infeasibility", "optimality", "step_length", "penalty"))
    numbers = " ".join("      -" if math.isnan(value) else f"{value:7.1e}" for value in columns)
    front = f"{event['number']:4d} {event['objective']:14.7e} {numbers}"
    figures = event["details"]
    shown = [name for name in figures if OLDER_NAMES.get(name) not in figures]
    details = [_figure(name, figures[name]) for name in shown]
    words = " ".join([event["cross_term"], *event["notes"], *details]).strip()
    return _wrapped(words, initial_indent=f"{front}  ", subsequent_indent=_INDENT) or front


def _figure(name: str, value: float) -> str:
    """Of the barrier's own, only the order of magnitude matters."""
    return f"{name}={value:.0e}" if name in OLDER_NAMES.values() else f"{name}={value:.3g}"


def _wrapped(text: str, **indents: Any) -> str:
    return textwrap.fill(text, WIDTH, break_on_hyphens=False, **indents)
