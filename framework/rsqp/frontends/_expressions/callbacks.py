"""A graph as the functions of a `Problem`."""

import contextlib
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, Matrix, is_finite, lazy, with_entries
from rsqp._base.errors import EvaluationError, InputError
from rsqp._model.blocks import PartlyLinear
from rsqp.frontends._expressions import hessian
from rsqp.frontends._expressions.evaluation import Evaluation
from rsqp.frontends._expressions.graph import Graph
from rsqp.frontends._expressions.jacobian import Jacobian
from rsqp.frontends._expressions.tape import Tape

_quietly = np.errstate(all="ignore")  # the solver looks for NaN, and names the row
NONE = np.zeros(0)  # the parameters of a graph that has none


class Callbacks:
    """The patterns of the derivatives are worked out on first use."""

    @_quietly
    def __init__(self, graph: Graph) -> None:
        self._tape = Tape(graph)
        self._latest: tuple[bytes, Evaluation] | None = None
        self._differentiated: tuple[bytes, Evaluation, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_tape": self._tape, "_latest": None, "_differentiated": None}

    def fields(self, start: Array, parameters: Array = NONE) -> dict[str, Any]:
        """Without the derivatives that an external function cannot give."""
        fields: dict[str, Any] = {"objective": self.objective, "gradient": self.gradient}
        fields |= {"hessian": self.hessian, "hessian_sparsity": self.hessian_pattern}
        if has_rows := self._tape.row_count > 1:
            fields["constraints"] = PartlyLinear(self.constraints, self.linear_offsets)
            fields["jacobian"] = self.jacobian
        if self._tape.externals and self._order(start, parameters) < 2:
            del fields["hessian"]
            lacking = self._tape.rows_with(
                [e.operator for e in self._tape.externals if not e.order]
            )
            if lacking[-1]:
                del fields["gradient"]
            if has_rows and lacking[:-1].any():
                fields |= {"jacobian": None, "jacobian_sparsity": self._first.pattern}
        return fields

    @_quietly
    def _order(self, start: Array, parameters: Array) -> int:
        """Some functions tell only when they are asked."""
        with contextlib.suppress(EvaluationError):
            self._at(start, parameters).curvatures(np.ones(self._tape.row_count))
        return min(external.order for external in self._tape.externals)

    @lazy
    def _first(self) -> Jacobian:
        return Jacobian(self._tape)

    @lazy
    def _second(self) -> hessian.Assembly | None:
        return hessian.assembly(self._tape, self._first.forward)

    @_quietly
    def _at(self, x: Array, parameters: Array) -> Evaluation:
        x = np.asarray(x, dtype=float)
        if x.shape != (self._tape.size,):
            raise InputError(f"x: expected shape ({self._tape.size},), found shape {x.shape}")
        key, latest = x.tobytes() + parameters.tobytes(), self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, Evaluation(self._tape, x, parameters)
        return latest[1]

    @_quietly
    def _gradients(self, x: Array, parameters: Array) -> tuple[Evaluation, Array]:
        """They are kept apart, since a line search may lie between the Jacobian and the Hessian."""
        key = np.asarray(x, dtype=float).tobytes() + parameters.tobytes()
        known = self._differentiated
        if known is None or known[0] != key:
            point = self._at(x, parameters)
            known = self._differentiated = key, point, self._first.entries(point.partials)
        return known[1:]

    def _checked(self, values: Array) -> Array:
        if self._tape.externals and not is_finite(values):
            for external in self._tape.externals:
                if external.failure:
                    raise EvaluationError(external.failure)
        return values

    def objective(self, x: Array, parameters: Array = NONE) -> Array:
        return self._checked(self._at(x, parameters).rows[-1:].copy())

    def constraints(self, x: Array, parameters: Array = NONE) -> Array:
        return self._checked(self._at(x, parameters).rows[:-1].copy())

    def linear_offsets(self, parameters: Array = NONE) -> Array:
        return self._tape.linear_offsets()[:-1]

    def gradient(self, x: Array, parameters: Array = NONE) -> Array:
        return self._checked(self._first.gradient(self._gradients(x, parameters)[1]))

    def jacobian(self, x: Array, parameters: Array = NONE) -> Matrix:
        matrix = self._first.matrix(self._gradients(x, parameters)[1])
        self._checked(matrix.data)
        return matrix

    @_quietly
    def hessian(self, x: Array, weights: Array, parameters: Array = NONE) -> Matrix:
        """A sparse matrix, or an operator if that would be large and dense."""
        point, gradients = self._gradients(x, parameters)
        curvatures = self._checked(point.curvatures(np.append(weights, 1.0)))
        if self._second is None:
            return hessian.operator(self._tape, point, curvatures)
        return with_entries(self._second.pattern, self._second.entries(gradients, curvatures))

    def hessian_pattern(self) -> Matrix:
        return None if self._second is None else self._second.pattern
