"""What the reduced space tells of a solution: its curvature, its accuracy, and how it moves."""

from collections.abc import Callable, Sequence

import numpy as np

from rsqp._base.arrays import Array, clip, largest, lazy
from rsqp._base.errors import InputError
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._run.free_directions import FreeDirections
from rsqp._run.result import Result, final_state
from rsqp._run.second_order import SecondOrder

__all__ = ["Sensitivity"]


class Sensitivity:
    """The second-order view of a solved result, all in the problem's own units.

    It costs about four gradients for each free direction, or two calls of the problem's Hessian.
    """

    def __init__(self, result: Result) -> None:
        if not result.success:
            raise InputError(f"Sensitivities need a solved result, found '{result.status_name}'")
        state = final_state(result, "sensitivities")
        free = FreeDirections(state, "sensitivities")
        self._iterate, self._rows, self._free = free.iterate, free.rows, free.matrix
        self._second = SecondOrder(state, free)
        self._model, self._sample = state.point.model, state.point.sample
        self._units = self._model.units

    @lazy
    def directions(self) -> Array:
        """Orthonormal columns that span the moves which keep every binding constraint."""
        return np.asarray(self._free @ self._to_orthonormal)

    @lazy
    def reduced_hessian(self) -> Array:
        """DᵀWD, for the `directions` D and the Lagrangian's Hessian W (negated, if maximising)."""
        reduced = self._to_orthonormal.T @ self._second.matrix @ self._to_orthonormal
        return np.asarray((reduced + reduced.T) / 2)

    @property
    def second_order(self) -> str:
        """'minimum' if it is a strict one, 'saddle' if it is none, and else 'inconclusive'."""
        _, values, _, is_resolved = self._second.spectrum
        if (is_resolved & (values > 0)).all():
            return "minimum"
        # A limit that holds with a zero multiplier may forbid the way down.
        model, point = self._model, self._iterate.point
        touching = np.minimum(point.rows - model.row_lower, model.row_upper - point.rows) <= 1e-7
        if (is_resolved & (values < 0)).any() and touching.sum() <= self._rows.size:
            return "saddle"
        return "inconclusive"

    def covariance(self, variables: Sequence[int], variance: float = 1.0) -> Array:
        """Of some variables, if f is half a sum of squared errors that each have this variance."""
        indices, size = np.asarray(variables), self._sample.x.size
        if indices.ndim != 1 or indices.dtype.kind not in "iu" or (abs(indices + 0.5) > size).any():
            raise InputError(
                f"variables must be a list of indices below {size}, found {variables!r}"
            )
        rows = self._free[indices]
        return np.asarray(variance * rows @ self._solve(rows.T))

    def derivative(self, problem_at: Callable[[float], Problem], value: float) -> Array:
        """dx/dp at p = value, where `problem_at(value)` is the problem that was solved.

        p may enter any function, bound or limit. The active set is taken to stay as it is.
        """
        basis, step = self._iterate.basis, 1e-5 * (abs(value) or 1.0)
        above, below = (self._conditions(problem_at(value + sign * step)) for sign in (1, -1))
        if largest(above[1] + below[1]) > 1e-4 + 1e-2 * largest(above[1] - below[1]):
            raise InputError(f"problem_at({value}) is not the problem that this result solves")
        moved, residual, gradient = (
            (a - b) / (2 * step) for a, b in zip(above, below, strict=True)
        )
        residual /= self._units.constraints
        # First a move that keeps the binding constraints, then one along them that keeps ∇L = 0.
        keep = basis.range_step(residual[self._units.equal])
        change = np.append(
            keep, self._iterate.point.inequality_jacobian @ keep + residual[self._units.unequal]
        )
        rows = self._iterate.reduced_rows(self._rows)
        keep = self._units.own_moves(
            keep + basis.expand(np.linalg.lstsq(rows, -change[self._rows])[0])
        )
        along = self._solve(keep @ self._second.products + gradient @ self._free)
        return np.asarray(moved + keep - self._free @ along)

    def _conditions(self, problem: Problem) -> tuple[Array, Array, Array]:
        """In a nearby problem: x on its binding bounds, the binding rows' residuals, and ∇L."""
        model, active, x = self._model, self._iterate.active, self._sample.x.copy()
        if problem.x0.size != x.size:
            raise InputError(f"problem_at: expected {x.size} variables, found {problem.x0.size}")
        evaluator, side = Evaluator(problem), np.zeros(model.row_lower.size)
        evaluator.sharpen()
        side[self._rows] = active.multipliers[active.rows.searchsorted(self._rows)]
        for chosen, bound in ((side > 0, evaluator.upper), (side < 0, evaluator.lower)):
            columns = self._units.free[chosen[: model.size]]
            x[columns] = bound[columns]
        sample = evaluator.at(clip(x, evaluator.lower, evaluator.upper))
        values, (low, high) = sample.constraints, evaluator.constraint_limits
        limit = np.where(low == high, low, values)
        general = side[model.size :]
        limit[self._units.unequal] = np.select(
            [general > 0, general < 0],
            [high[self._units.unequal], low[self._units.unequal]],
            values[self._units.unequal],
        )
        return sample.x, values - limit, sample.lagrangian_gradient(self._second.weights)

    @lazy
    def _to_orthonormal(self) -> Array:
        return np.linalg.inv(np.linalg.qr(self._free, mode="r"))

    def _solve(self, right: Array) -> Array:
        if (verdict := self.second_order) != "minimum":
            raise InputError(
                f"The reduced Hessian is not clearly positive definite ({verdict}), so the "
                "solution is not unique. Fix a variable that the data do not determine."
            )
        lengths, values, vectors, _ = self._second.spectrum
        root = vectors / np.sqrt(values) / lengths[:, None]
        return np.asarray(root @ (root.T @ right))
