"""What a solve returns."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._arrays import Array, lazy
from rsqp._engine.parts import State
from rsqp._errors import EvaluationError, InputError
from rsqp._files import plain
from rsqp._model.model import Point
from rsqp._values import Iterate
from rsqp._warm import WarmStart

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
    _point: Point | None = attrs.field(default=None, repr=False)
    _state: State | None = attrs.field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status_name == "solved"

    @lazy
    def multipliers(self) -> Multipliers:
        """Computed on first use. They are estimates unless the problem was solved."""
        iterate = self._iterate("multipliers")
        point, active, model = iterate.point, iterate.active, iterate.point.model
        weights, sign = model._weights(iterate.multipliers, active), model._evaluator.sign
        bounds = point._sample.gradient + weights @ point._sample.jacobian
        binding = np.zeros(model.row_lower.size)
        binding[active.rows] = active.multipliers
        bounds[model._free] = -binding[: model.size] * model._scaling.objective / model._sizes
        return Multipliers(0.0 - sign * weights, 0.0 + sign * bounds)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `solve(..., warm_start=path)` starts from."""
        self._warm_start.save(path)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, with the format's version."""
        fields = [field.name for field in attrs.fields(Result) if not field.name.startswith("_")]
        values = {name: getattr(self, name) for name in ("success", *fields)}
        return {"version": RESULT_VERSION, **plain(values)}

    @lazy
    def _warm_start(self) -> WarmStart:
        return WarmStart.capture(self._point, self._state) if self._point else WarmStart(self.x)

    def _iterate(self, wanted: str) -> Iterate:
        if self._state is None or self._state.iterate.point is not self._point:
            raise InputError(
                f"This result has no {wanted}: it ended as '{self.status_name}', or was pickled"
            )
        if self._point.model.is_simulator:
            raise InputError(f"A simulator gives no {wanted}, which would take solves with Cᵀ")
        return self._state.iterate

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result leaves the model behind, but keeps what was derived from it."""
        kept: dict[str, Any] = {"_warm_start": self._warm_start, "_point": None, "_state": None}
        with contextlib.suppress(InputError, EvaluationError):
            kept["multipliers"] = self.multipliers
        return self.__dict__ | kept
