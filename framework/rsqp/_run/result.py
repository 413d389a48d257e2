"""What a solve returns."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import EvaluationError, InputError
from rsqp._base.files import plain
from rsqp._engine.conflict import Conflict
from rsqp._engine.state import State
from rsqp._engine.warm_start import WarmStart
from rsqp._model.scaled import ScaledPoint
from rsqp._run.postsolve import own_multipliers, own_state, own_warm_start
from rsqp._run.uncertainty import Uncertainty, uncertainty_of
from rsqp._run.warm import save_warm_start

RESULT_VERSION = 1


@attrs.frozen(eq=False)
class Multipliers:
    """∇f = Jᵀ constraints + bounds.

    Each is the rate at which the optimal f changes with its limit: at least zero at a lower
    limit, and at most zero at an upper one.
    """

    constraints: Array
    bounds: Array


@attrs.frozen(eq=False, slots=False)
class Result:
    """The best point found, in the problem's own units. docs/results.md explains the statuses."""

    x: Array
    fun: float
    status_name: str
    message: str
    nit: int
    infeasibility: float
    optimality: float
    violated: tuple[str, ...]  # the constraints that do not hold, the worst first
    counts: Mapping[str, int]  # calls of each model function, and factorizations
    seconds: Mapping[str, float] = attrs.field(repr=False)  # total, model and linear_solver
    config: Mapping[str, Any] = attrs.field(repr=False)  # as resolved for this problem
    _point: ScaledPoint | None = attrs.field(default=None, repr=False)
    _state: State | None = attrs.field(default=None, repr=False)
    notices: tuple[str, ...] = ()  # what else the user should know; `message` ends with them
    termination: str = ""  # which kind of success or failure it was
    strategies: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict, repr=False)  # that ran
    conflict: tuple[Conflict, ...] = ()  # if infeasible: the limits that cannot all hold

    @property
    def success(self) -> bool:
        return self.status_name == "solved"

    @lazy
    def multipliers(self) -> Multipliers:
        """Computed on first use. They are estimates unless the problem was solved."""
        return multipliers_at(_last_state(self, "multipliers"))

    @lazy
    def standard_errors(self) -> Array:
        """Of a fit's parameters, or of the estimate if f is a negative log-likelihood.

        Computed on first use, with the active constraints held. See docs/standard-errors.md.
        """
        return self._uncertainty.standard_errors()

    @lazy
    def covariance(self) -> Array:
        """The matrix behind the `standard_errors`."""
        return self._uncertainty.covariance()

    @lazy
    def undetermined(self) -> tuple[str, ...]:
        """The variables that the data do not determine. Their standard errors are infinite."""
        return self._uncertainty.names

    @lazy
    def _uncertainty(self) -> Uncertainty:
        if not self.success:
            raise InputError(f"Standard errors need a solved result, found '{self.status_name}'")
        if self._state is None or self._state.point is not self._point:
            raise InputError(
                "This result was pickled before its standard errors were read. "
                "Solve again, with it as the warm_start."
            )
        with np.errstate(all="ignore"):
            return uncertainty_of(own_state(self._state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `solve(..., warm_start=path)` starts from."""
        save_warm_start(self._warm_start, path)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, with the format's version."""
        fields = [field.name for field in attrs.fields(Result) if not field.name.startswith("_")]
        values = {name: getattr(self, name) for name in ("success", *fields)}
        values["conflict"] = [*map(attrs.asdict, self.conflict)]
        return {"version": RESULT_VERSION, **plain(values)}

    @lazy
    def _warm_start(self) -> WarmStart:
        return own_warm_start(self._point, self._state) if self._point else WarmStart(self.x)

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result leaves the model behind, but keeps what was derived from it."""
        kept: dict[str, Any] = {"_warm_start": self._warm_start, "_point": None, "_state": None}
        with contextlib.suppress(InputError, EvaluationError):
            kept["multipliers"] = self.multipliers
        return self.__dict__ | kept

    def __setstate__(self, fields: dict[str, Any]) -> None:
        later = {"notices": (), "termination": fields["status_name"], "strategies": {}}
        self.__dict__.update(
            later | {"conflict": ()} | fields
        )  # a pickle from an earlier release lacks some


def multipliers_at(state: State) -> Multipliers:
    weights, bounds = own_multipliers(state)
    sign = state.point.model.evaluator.sign
    return Multipliers(0.0 - sign * weights, 0.0 + sign * bounds)


def warm_start_of(result: Result) -> WarmStart:
    return result._warm_start


def uncertainty(result: Result) -> Uncertainty:
    return result._uncertainty


def final_point(result: Result) -> ScaledPoint | None:
    """None if the model failed at the start, or the result was pickled."""
    return result._point


def final_state(result: Result, wanted: str) -> State:
    """At the result's point, in the user's own problem. `wanted` is for the error."""
    return own_state(_last_state(result, wanted))


def _last_state(result: Result, wanted: str) -> State:
    state = result._state
    if state is None or state.point is not result._point:
        raise InputError(
            f"This result has no {wanted}: it ended as '{result.status_name}', or was pickled"
        )
    if state.point.model.is_simulator:
        raise InputError(f"A simulator gives no {wanted}, which would take solves with Cᵀ")
    return state
