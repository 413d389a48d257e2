"""What the reduced space tells of a solution: its curvature, its accuracy, and how it moves."""

from collections.abc import Callable, Sequence

import numpy as np

from rsqp._base.arrays import DENSE_LIMIT, EPSILON, Array, clip, largest, lazy
from rsqp._base.errors import InputError
from rsqp._model.differences import central_slopes
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.stencil import Box
from rsqp._run.result import Result, final_state

__all__ = ["Sensitivity"]


def _check_size(size: int, freedom: int) -> None:
    if size * freedom > DENSE_LIMIT // 4:
        raise InputError(f"{freedom:,} degrees of freedom are too many for sensitivities")


class Sensitivity:
    """The second-order view of a solved result, all in the problem's own units.

    It costs two gradients for each free direction, or one call of the problem's Hessian.
    """

    def __init__(self, result: Result) -> None:
        if not result.success:
            raise InputError(f"Sensitivities need a solved result, found '{result.status_name}'")
        state = final_state(result, "sensitivities")
        size, rows = state.point.x.size, state.point.equalities.size
        if not state.iterate.has_basis:  # before one is built
            _check_size(size, size - rows)
        self._iterate = iterate = state.algorithm.tools.with_basis(state.iterate)
        self._model, self._sample = state.point.model, state.point.sample
        self._evaluator, self._units = self._model.evaluator, self._model.units
        _check_size(size, iterate.basis.dimension)
        self._weights = self._units.own_weights(iterate.multipliers, iterate.active)

    @lazy
    def directions(self) -> Array:
        """Orthonormal columns that span the moves which keep every binding constraint."""
        frame, held = self._iterate.frame(self._rows, 1e-9)
        scaled = self._iterate.basis.matrix() @ frame[held:].T
        rows = self._rows
        scaled[rows[rows < self._model.size]] = 0.0  # exactly, so that no probe leaves a bound
        own = self._units.own_moves(scaled)
        return np.asarray(own @ np.linalg.inv(np.linalg.qr(own, mode="r")))

    @lazy
    def reduced_hessian(self) -> Array:
        """DᵀWD, for the `directions` D and the Lagrangian's Hessian W (negated, if maximising)."""
        reduced = self.directions.T @ self._products
        return np.asarray((reduced + reduced.T) / 2)

    @property
    def second_order(self) -> str:
        """'minimum' if it is a strict one, 'saddle' if it is none, and else 'inconclusive'."""
        values = np.linalg.eigvalsh(self.reduced_hessian)
        if not values.size or values[0] > self._noise:
            return "minimum"
        # A limit that holds with a zero multiplier may forbid the way down.
        model, point = self._model, self._iterate.point
        rows = np.concatenate([point.x, point.inequalities])
        touching = np.minimum(rows - model.row_lower, model.row_upper - rows) <= 1e-7
        return (
            "saddle"
            if values[0] < -self._noise and touching.sum() <= self._rows.size
            else "inconclusive"
        )

    def covariance(self, variables: Sequence[int], variance: float = 1.0) -> Array:
        """Of some variables, if f is half a sum of squared errors that each have this variance."""
        indices, size = np.asarray(variables), self._sample.x.size
        if indices.ndim != 1 or indices.dtype.kind not in "iu" or (abs(indices + 0.5) > size).any():
            raise InputError(
                f"variables must be a list of indices below {size}, found {variables!r}"
            )
        rows = self.directions[indices]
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
        along = self._solve(keep @ self._products + gradient @ self.directions)
        return np.asarray(moved + keep - self.directions @ along)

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
        return sample.x, values - limit, sample.lagrangian_gradient(self._weights)

    @lazy
    def _rows(self) -> Array:
        return self._iterate.firm_rows()

    @lazy
    def _products(self) -> Array:
        """W D."""
        evaluator, x, directions = self._evaluator, self._sample.x, self.directions
        if evaluator.problem.hessian or evaluator.problem.hessian_product:
            return evaluator.hessian_times(x, self._weights, directions)
        # Differences along each direction, within the room that the bounds leave on it.
        size = np.maximum(np.abs(x), evaluator.box.typical)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = [
                (bound - x)[:, None] / directions for bound in (evaluator.lower, evaluator.upper)
            ]
            moving = directions != 0
            typical = (size / np.abs(directions)).min(axis=0, initial=np.inf, where=moving)
        lower = np.minimum(*ends).max(axis=0, initial=-np.inf, where=moving)
        upper = np.maximum(*ends).min(axis=0, initial=np.inf, where=moving)
        if (lower == upper).any():
            raise InputError(
                "Bounds with zero multipliers leave no room for differences. Give the Hessian."
            )

        def gradient(shares: Array) -> Array:
            probe = clip(x + directions @ shares, evaluator.lower, evaluator.upper)
            return evaluator.at(probe).lagrangian_gradient(self._weights)

        step = 1e-3 if evaluator.differences else 1e-5
        return central_slopes(gradient, np.zeros(typical.size), Box(lower, upper, typical), step)

    @lazy
    def _noise(self) -> float:
        """An eigenvalue this small cannot be told from zero."""
        relative = 1e-5 if self._evaluator.differences else 1e-9
        slope = largest(self._sample.gradient) / (1 + largest(self._sample.x))
        stationarity = largest(self._sample.lagrangian_gradient(self._weights) @ self.directions)
        return relative * (largest(self.reduced_hessian) + slope) + 1e3 * stationarity + EPSILON

    def _solve(self, right: Array) -> Array:
        if (verdict := self.second_order) != "minimum":
            raise InputError(
                f"The reduced Hessian is not clearly positive definite ({verdict}), so the "
                "solution is not unique. Fix a variable that the data do not determine."
            )
        return np.linalg.solve(self.reduced_hessian, right)
