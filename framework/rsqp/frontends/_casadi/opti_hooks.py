"""What an `Opti` would ask its own solver, or tell only that solver.

Importing this wraps five of its methods. They do as before for an Opti that rsqp has not solved.
"""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rsqp.frontends._casadi.function import NlpFunction
from rsqp.frontends._casadi.values import casadi

# Our stats go among the stored outputs, as the bytes of their JSON. So they reach each copy, such
# as `opti.debug`, and go with the next solve by any solver.
_STATS = "rsqp_stats"
_CALLBACK = "_rsqp_callback"


def store_solution(opti: Any, outputs: Mapping[str, Any], stats: Mapping[str, Any]) -> None:
    """`outputs` are in the Opti's scaled units."""
    encoded = np.frombuffer(json.dumps(stats).encode(), dtype=np.uint8).astype(float)
    casadi.OptiAdvanced(opti).res({**outputs, _STATS: casadi.DM(encoded)})


def callback_of(opti: Any) -> Any:
    """Its `OptiCallback`, or None. `_cb` is one that was set before this module was imported."""
    return vars(opti).get(_CALLBACK, vars(opti).get("_cb"))


def _stored_stats(opti: Any) -> dict[str, Any] | None:
    shared = casadi.OptiAdvanced(opti)
    if not shared.solved() or (encoded := shared.res().get(_STATS)) is None:
        return None
    stats: dict[str, Any] = json.loads(bytes(map(int, encoded.nonzeros())))
    return stats


def _show_infeasibilities(opti: Any, _: Any, tolerance: float = 0.0, *options: Any) -> None:
    lower, values, upper = (np.ravel(opti.value(own)) for own in (opti.lbg, opti.g, opti.ubg))
    violations = np.maximum(lower - values, values - upper)
    print(f"Constraints that are violated by at least {tolerance:g}:")
    for i in (violations >= tolerance).nonzero()[0].tolist():
        print(f"g[{i}]: {lower[i]:g} <= {values[i]:g} <= {upper[i]:g}, off by {violations[i]:g}")
        print(opti.g_describe(i, *options))


def _solver_of(opti: Any, _: Any) -> NlpFunction:
    """Programs ask it for the model's derivatives."""
    nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    return NlpFunction("solver", "ipopt", nlp, {})


def _answer(owner: Any, name: str, ours: Callable[..., Any]) -> None:
    """`ours` gets the Opti, our stats and the arguments, if the last solve was ours."""
    theirs = getattr(owner, name)

    @functools.wraps(theirs)
    def method(opti: Any, *arguments: Any) -> Any:
        stats = _stored_stats(opti)
        return theirs(opti, *arguments) if stats is None else ours(opti, stats, *arguments)

    setattr(owner, name, method)


def _note_callbacks() -> None:
    theirs = casadi.Opti.callback_class

    @functools.wraps(theirs)
    def callback_class(opti: Any, *callback: Any) -> None:
        theirs(opti, *callback)
        vars(opti)[_CALLBACK] = callback[0] if callback else None

    casadi.Opti.callback_class = callback_class


_answer(casadi.Opti, "stats", lambda opti, stats: stats)
_answer(casadi.Opti, "return_status", lambda opti, stats: stats["return_status"])
_answer(casadi.OptiAdvanced, "_casadi_solver", _solver_of)
_answer(casadi.OptiAdvanced, "show_infeasibilities", _show_infeasibilities)
_note_callbacks()
