"""The search direction: the range step, then the null-space step or the reduced QP."""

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
    times,
)
from rsqp_strategies.step.reduced_qp._qp import least_relaxation, solve_qp

ILL_CONDITIONED = 1e3  # the range step over the violation
RANGE_SHARE = 0.8  # of a radius, for the range step: the rest is for the null-space step


class Direction:
    """The linearised problem at one iterate, which can be solved for several cross terms.

    A finite `radius` bounds the change in every variable.
    """

    def __init__(
        self, iterate: Iterate, curvature: Curvature, negligible: float, radius: float = np.inf
    ) -> None:
        self._iterate, self._curvature, self._radius = iterate, curvature, radius
        self._point, self._basis = iterate.point, iterate.basis
        self._model = iterate.point.model
        self._limited = self._model.limited
        if radius < np.inf:
            self._limited = np.union1d(np.arange(self._model.size), self._limited)
        self._step: Step | None = None
        self.range_step = self._basis.range_step(self._point.equalities)  # (2.44)
        self._waits = self._point.largest_violation < negligible and self._can_wait(negligible)
        if self._waits:
            self.range_step = np.zeros(self._model.size)
        if self._limited.size:
            model, values = self._model, self._point.rows
            lower, upper = model.row_lower - values, model.row_upper - values
            for slacks in (lower[: model.size], upper[: model.size]) if radius < np.inf else ():
                slacks[:] = clip(slacks, -radius, radius)
            self._slacks = lower[self._limited], upper[self._limited]
            self._rows = iterate.reduced_rows(self._limited)
            self._plain_gradient = self._basis.reduce(self._point.gradient)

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
        if self._limited.size:
            null_step, active, relaxation = self._limited_step(shift)
            curvature = self._curvature.matrix().dot(null_step).dot(null_step)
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
            direction,
            range_step,
            null_step,
            cross_term,
            active,
            relaxation,
            decrease,
            float(curvature),
        )
        return self._step

    def correction(self, trial: Point) -> Array | None:
        """What to add to the last step, so that it allows for the curvature seen at `trial`."""
        step, point = self._step, self._point
        if step is None or step.relaxation:
            return None
        values = trial.equalities - point.equalities if self._waits else trial.equalities
        extra = self._basis.range_step(values)
        if not self._limited.size:
            return extra
        moved = self._change(self.range_step + extra)
        if point.inequalities.size:
            change = times(point.inequality_jacobian, step.direction)
            bend = trial.inequalities - point.inequalities - change
            moved += np.concatenate([np.zeros(point.x.size), bend])[self._limited]
        shift = step.cross_term.damping * step.cross_term.vector
        found = self._solve_qp(shift, moved, step.active)
        return None if found is None else extra + self._basis.expand(found[0] - step.null_step)

    def _unmet(self, range_step: Array, relaxation: float) -> float:
        """The violation left on dependent rows that contradict the others."""
        point = self._point
        left = np.abs(point.equalities + point.jacobian @ range_step).sum()
        return float(left - relaxation * np.abs(point.equalities).sum())

    def _limited_step(self, shift: Array) -> tuple[Array, ActiveSet, float]:
        moved, guess = self._change(self.range_step), self._iterate.active
        most = 1.0
        if self._radius < np.inf:
            most = min(1.0, RANGE_SHARE * self._radius / (largest(self.range_step) or 1e-300))
        if most == 1 and (found := self._solve_qp(shift, moved, guess)):
            return *found, 0.0
        # The elastic form: scale the range step and the violated rows by 1 − ξ.
        lower, upper = self._slacks
        relief = clip(np.zeros(moved.size), lower, upper) - moved
        radius = 10 * (1 + largest(self._point.x))
        least = max(
            1 - most,
            least_relaxation(self._rows, lower - moved, upper - moved, relief, radius, self._model),
        )
        # At the least ξ the feasible set is a point and the multipliers are huge, so go beyond it.
        for kept in (0.99 * (1 - least), 0.5 * (1 - least), 0.0) if least < 0.9999 else (0.0,):
            if found := self._solve_qp(kept * shift, moved + (1 - kept) * relief, guess):
                return *found, 1 - kept
        raise BreakdownError("the QP is too ill-conditioned to solve")

    def _solve_qp(
        self, shift: Array, moved: Array, guess: ActiveSet
    ) -> tuple[Array, ActiveSet] | None:
        limited, (lower, upper) = self._limited, self._slacks
        start = np.zeros(limited.size)
        start[limited.searchsorted(guess.rows)] = guess.multipliers
        linear = self._plain_gradient + shift
        found = solve_qp(
            self._curvature.matrix(),
            linear,
            self._rows,
            lower - moved,
            upper - moved,
            start,
            self._model,
        )
        if found is None:
            return None
        multipliers = found[1]
        if self._radius < np.inf:  # the radius is no limit of the problem's
            own = np.where(multipliers > 0, upper, -lower) < self._radius
            multipliers = multipliers * (own | (limited >= self._model.size))
        binding = multipliers.nonzero()[0]
        return found[0], ActiveSet(limited[binding], multipliers[binding])

    def _change(self, move: Array) -> Array:
        """The linearised change in each limited row."""
        if self._point.inequalities.size:
            move = np.concatenate([move, times(self._point.inequality_jacobian, move)])
        return np.asarray(move[self._limited])
