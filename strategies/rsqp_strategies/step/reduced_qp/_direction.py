"""The search direction: the range step, then the null-space step or the reduced QP."""

import copy

import numpy as np

from rsqp.strategy import (
    ActiveSet,
    Array,
    BreakdownError,
    Curvature,
    Estimate,
    Iterate,
    Point,
    Step,
    clip,
    is_finite,
    largest,
    norm,
    solve_dense_qp,
    times,
)
from rsqp_strategies._numerics import unforeseen_slope
from rsqp_strategies.step.reduced_qp._qp import solve_reduced_qp

ILL_CONDITIONED = 1e3  # the range step over the violation
RANGE_SHARE = 0.8  # of a radius, for the range step: the rest is for the null-space step


class Direction:
    """The linearised problem at one iterate, which can be solved for several cross terms.

    A finite `radius` bounds the change in every variable.
    """

    def __init__(
        self, iterate: Iterate, curvature: Curvature, negligible: float, radius: float = np.inf
    ) -> None:
        point, model = iterate.point, iterate.point.model
        self._iterate = iterate
        self._point = point
        self._model = model
        self._basis = iterate.basis
        self.take(curvature)
        self._products = curvature.products()
        self._radius = radius
        self.range_step = self._basis.range_step(point.equalities)  # (2.44)
        self._waits = point.largest_violation < negligible and self._can_wait(negligible)
        if self._waits:
            self.range_step = np.zeros(model.size)
        self._bounded = model.limited  # the rows of the QP
        if radius < np.inf:
            self._bounded = np.union1d(np.arange(model.size), model.limited)
        if self._bounded.size:
            self._slacks = self._room()
            self._rows = iterate.reduced_rows(self._bounded)
            self._plain_gradient = self._basis.reduce(point.gradient)

    def with_curvature(self, curvature: Curvature) -> "Direction":
        """A copy that shares the range step and the rows of the QP."""
        twin = copy.copy(self)
        twin.take(curvature)
        return twin

    def take(self, curvature: Curvature) -> None:
        self._curvature = curvature
        self._step: Step | None = None

    def _room(self) -> tuple[Array, Array]:
        """The least and the most by which each row of the QP may change."""
        model, values, radius = self._model, self._point.rows, self._radius
        lower, upper = model.row_lower - values, model.row_upper - values
        if radius < np.inf:
            lower[: model.size] = clip(lower[: model.size], -radius, radius)
            upper[: model.size] = clip(upper[: model.size], -radius, radius)
        return lower[self._bounded], upper[self._bounded]

    def _can_wait(self, negligible: float) -> bool:
        """Whether to leave the violation as it is, while the reduced gradient is the larger error.

        At a cusp each range step turns Z, so that the reduced gradient would never vanish.
        """
        least = ILL_CONDITIONED * self._point.largest_violation
        is_long = least < largest(self.range_step) < 10 * largest(self._iterate.reduced_gradient)
        return is_long and self._point.is_feasible(negligible)

    def solve(self, cross_term: Estimate) -> Step:
        if self._step is not None and self._step.cross_term is cross_term:
            return self._step
        relaxation, active = 0.0, self._iterate.active
        shift = cross_term.damping * cross_term.vector
        if self._bounded.size:
            null_step, active, relaxation = self._qp_step(shift)
            curvature = self._along(null_step)
        else:
            linear = self._iterate.reduced_gradient + shift
            null_step = -self._curvature.solve(linear)  # (2.45)
            curvature = -linear.dot(null_step)
        range_step = (1 - relaxation) * self.range_step if relaxation else self.range_step
        direction = range_step + self._basis.expand(null_step)
        if not is_finite(direction):
            raise BreakdownError("the step is not finite")
        decrease = 0.0 if self._waits else (1 - relaxation) * self._point.violation
        if decrease and self._basis.dimension + self._point.equalities.size > self._model.size:
            decrease -= self._unmet(range_step, relaxation)
        self._step = Step(
            direction=direction,
            range_step=range_step,
            null_step=null_step,
            cross_term=cross_term,
            active=active,
            relaxation=relaxation,
            decrease=decrease,
            curvature=float(curvature),
        )
        return self._step

    def correction(self, trial: Point) -> Array | None:
        """What to add to the last step, so that it allows for the curvature seen at `trial`."""
        step, point = self._step, self._point
        if step is None or step.relaxation:
            return None
        values = trial.equalities - point.equalities if self._waits else trial.equalities
        extra = self._basis.range_step(values)
        shift = step.cross_term.damping * step.cross_term.vector
        unforeseen = unforeseen_slope(point, trial)
        if unforeseen is not None:
            unforeseen = self._basis.reduce(unforeseen)
            if (products := self._products) is not None:
                unforeseen = unforeseen + products.dot(extra)
            if not self._bounded.size:
                return extra - self._basis.expand(self._curvature.solve(unforeseen))
            shift = shift + unforeseen
        if not self._bounded.size:
            return extra
        moved = self._change(self.range_step + extra)
        if point.inequalities.size:
            change = times(point.inequality_jacobian, step.direction)
            bend = trial.inequalities - point.inequalities - change
            moved += np.concatenate([np.zeros(point.x.size), bend])[self._bounded]
        found = self._solve_qp(shift, moved, step.active)
        return None if found is None else extra + self._basis.expand(found[0] - step.null_step)

    def _along(self, null_step: Array) -> float:
        """pZᵀ B pZ."""
        factor = self._curvature.upper_factor()
        if factor is None:
            return float(self._curvature.matrix().dot(null_step).dot(null_step))
        return norm(factor.dot(null_step)) ** 2

    def _unmet(self, range_step: Array, relaxation: float) -> float:
        """The violation left on dependent rows that contradict the others."""
        point = self._point
        left = np.abs(point.equalities + point.jacobian @ range_step).sum()
        return float(left - relaxation * np.abs(point.equalities).sum())

    def _qp_step(self, shift: Array) -> tuple[Array, ActiveSet, float]:
        moved, guess = self._change(self.range_step), self._iterate.active
        most = 1.0
        if self._radius < np.inf:
            most = min(1.0, RANGE_SHARE * self._radius / (largest(self.range_step) or 1e-300))
        if most == 1 and (found := self._solve_qp(shift, moved, guess)):
            null_step, active = found
            return null_step, active, 0.0
        # The elastic form: scale the range step and the violated rows by 1 − ξ.
        lower, upper = self._slacks
        relief = clip(np.zeros(moved.size), lower, upper) - moved
        least = max(1 - most, self._least_relaxation(moved, relief))
        # At the least ξ the feasible set is a point and the multipliers are huge, so go beyond it.
        shares = [0.0]
        if least < 0.9999:
            shares = [0.99 * (1 - least), 0.5 * (1 - least), 0.0]
        for kept in shares:
            if found := self._solve_qp(kept * shift, moved + (1 - kept) * relief, guess):
                null_step, active = found
                return null_step, active, 1 - kept
        raise BreakdownError("the QP is too ill-conditioned to solve")

    def _least_relaxation(self, moved: Array, relief: Array) -> float:
        """The least ξ in [0, 1] for which the rows can hold, with pZ not far beyond x's size."""
        lower, upper = self._slacks
        count, size = self._rows.shape
        rows = np.zeros((count + 1, size + 1))  # in [pZ; ξ]
        rows[:count, :size] = self._rows
        rows[:count, size] = relief
        rows[count, size] = 1.0
        radius = 10 * (1 + largest(self._point.x))
        found = solve_dense_qp(
            hessian=np.diag(np.append(np.full(size, 1e-2 / radius**2), 1.0)),
            gradient=rows[count].copy(),
            rows=rows,
            lower=np.append(lower - moved, 0.0),
            upper=np.append(upper - moved, 1.0),
            model=self._model,
        )
        return 1.0 if found is None else float(clip(found[0][size], 0.0, 1.0))

    def _solve_qp(
        self, shift: Array, moved: Array, guess: ActiveSet
    ) -> tuple[Array, ActiveSet] | None:
        bounded = self._bounded
        lower, upper = self._slacks
        start = np.zeros(bounded.size)
        start[bounded.searchsorted(guess.rows)] = guess.multipliers
        found = solve_reduced_qp(
            self._curvature,
            gradient=self._plain_gradient + shift,
            rows=self._rows,
            lower=lower - moved,
            upper=upper - moved,
            guess=start,
            model=self._model,
        )
        if found is None:
            return None
        null_step, multipliers = found
        if self._radius < np.inf:  # the radius is no bound of the problem's
            is_inside = np.where(multipliers > 0, upper, -lower) < self._radius
            multipliers = np.where(is_inside | (bounded >= self._model.size), multipliers, 0.0)
        binding = multipliers.nonzero()[0]
        return null_step, ActiveSet(bounded[binding], multipliers[binding])

    def _change(self, move: Array) -> Array:
        """The linearised change in each row of the QP."""
        if self._point.inequalities.size:
            move = np.concatenate([move, times(self._point.inequality_jacobian, move)])
        return np.asarray(move[self._bounded])
