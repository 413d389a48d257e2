"""The Lagrangian near a point, with only those multipliers whose bounds have been reached.

A row is a variable or an inequality, and either can have bounds.
"""

from collections.abc import Callable

import numpy as np

from rsqp._base.arrays import (
    EPSILON,
    Array,
    largest,
    lazy,
    magnitudes,
    norm,
    times,
    transposed_times,
)
from rsqp._engine.ranges import Ranges
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._model.view import ActiveSet

ROUNDING = 4 * EPSILON  # of the terms of a sum
EXACT_PROBE, DIFFERENCED_PROBE = 1e-4, 1e-2  # of the sizes: noisy gradients need a longer way
VALUE_PROBE, CLEAR = 1e-3, 1e3  # of the sizes, and the rise needed there, in roundings
MAX_SOLVES = 100  # for one product with W, where the run computes no multipliers
TOUCHING = 1e-13  # a scaled distance from a bound that is only the rounding of a step
CANCELLED = 1e-2  # of the constraints' terms, which cancel each other at every point
LEAK = 1e-9  # of a direction: a smaller entry is the rounding error of a zero


class Lagrangian:
    """A bound counts as reached within `nearness` of its row's size."""

    def __init__(self, state: State, ranges: Ranges, nearness: float) -> None:
        point, active = state.point, state.iterate.active
        sizes = ranges.variable_sizes(point)
        self.objective_size = ranges.objective_size(point)
        self.objective_slopes = ranges.slope_sizes(point)
        self.point = point
        self.iterate = state.iterate
        self.sizes = sizes
        self.multipliers = state.errors.multipliers  # None where the run computes none
        if not state.iterate.has_basis:
            self.multipliers = state.iterate.multipliers
        evaluator = point.model.evaluator
        has_multipliers = self.multipliers is not None
        # A user who chose a secant method expects no call of the Hessian.
        uses_hessian = evaluator.has_hessian and evaluator.calls.counts["hessian"] > 0
        self.has_hessian = uses_hessian and has_multipliers
        self.has_products = has_multipliers or (
            not point.model.is_simulator and state.iterate.basis.dimension <= MAX_SOLVES
        )
        whole = state.position.whole_hessian
        self.measured_hessian = whole if whole is not None and whole.is_measured else None
        self.has_newton_steps = self.has_hessian or self.measured_hessian is not None
        self.row_sizes = sizes
        if point.inequalities.size:
            of_inequalities = times(magnitudes(point.inequality_jacobian), sizes)
            self.row_sizes = np.concatenate([sizes, of_inequalities])
        is_reached = point.gaps(active) <= nearness * self.row_sizes[active.rows] + TOUCHING
        is_held = is_reached & (active.multipliers != 0)
        self.held = ActiveSet(active.rows[is_held], active.multipliers[is_held])
        self._adjusted_gradient = point.adjusted_gradient(self.held)

    @lazy
    def gradient(self) -> Array:
        if self.multipliers is None:
            basis = self.iterate.basis
            return basis.residual(basis.reduce(self._adjusted_gradient))
        return self._adjusted_gradient + transposed_times(self.point.jacobian, self.multipliers)

    @lazy
    def constraint_terms(self) -> Array:
        """Σᵢ |λᵢ Jᵢⱼ| over the equalities and the held inequalities."""
        point, size = self.point, self.point.x.size
        if self.multipliers is None:
            return np.asarray(abs(self.gradient - self._adjusted_gradient))
        weights = np.zeros(point.rows.size)
        weights[self.held.rows] = self.held.multipliers
        weights = np.concatenate([self.multipliers, weights[size:]])
        return transposed_times(magnitudes(point.constraint_jacobian), abs(weights))

    @lazy
    def slope_sizes(self) -> Array:
        """What each entry of the gradient is large or small beside."""
        return self.objective_slopes + CANCELLED * self.constraint_terms

    def rounding(self, x: Array) -> float:
        """A change in L that rounding or noise alone can cause, on a move to x."""
        terms = (abs(self.point.gradient) + self.constraint_terms).dot(abs(x))
        return ROUNDING * (self.objective_size + float(terms)) + self.point.rounding

    def change(self, trial: ScaledPoint) -> float:
        """On a move to a trial point: to second order, f's change at the nearest feasible one."""
        point = self.point
        change = trial.objective - point.objective
        change += self.change_by_active_rows(trial)
        residuals = trial.equalities - point.equalities
        if self.multipliers is None:  # λᵀc = gᵀY pY (2.25)
            change += self._adjusted_gradient.dot(self.iterate.basis.range_step(residuals))
        else:
            change += self.multipliers.dot(residuals)
        return float(change)

    def change_by_active_rows(self, trial: ScaledPoint) -> float:
        """Their part of the change. It is negative where the trial has left their bounds."""
        return float(self.held.multipliers.dot((trial.rows - self.point.rows)[self.held.rows]))

    def row_changes(self, move: Array) -> Array:
        """Of the variables and the inequalities, to first order."""
        if not self.point.inequalities.size:
            return move
        return np.concatenate([move, times(self.point.inequality_jacobian, move)])

    def lengths_to_bounds(self, direction: Array, kept: Array) -> Array:
        """The multiple of a direction at which each row meets a bound. Kept rows meet none."""
        point, model = self.point, self.point.model
        changes = self.row_changes(direction)
        room = np.where(changes > 0, model.row_upper - point.rows, point.rows - model.row_lower)
        may_block = abs(changes) > LEAK * largest(changes)
        may_block[kept] = False
        return np.where(may_block, np.maximum(0.0, room) / abs(changes), np.inf)

    def length(self, direction: Array) -> float:
        """The multiple of a direction that is as long as its variables are large."""
        unit = direction / norm(direction)
        return (float(self.sizes.dot(abs(unit))) or 1.0) / norm(direction)

    def hessian_times(self, direction: Array) -> Array:
        """W times a direction, from the model's Hessian or else from its gradients."""
        point, units = self.point, self.point.units
        evaluator = point.model.evaluator
        if not self.has_hessian:
            return self._by_differences(direction)
        move = units.own_moves(direction)
        if evaluator.problem.hessian is None:
            product = evaluator.hessian_times(point.sample.x, self._weights, move[:, None])[:, 0]
        else:
            product = self._own_hessian @ move
        return units.scaled_gradient(np.asarray(product))

    def curvature_by_values(self, direction: Array) -> float | None:
        """dᵀW d from one value of L, which spares a gradient. None unless plainly positive."""
        point, model = self.point, self.point.model
        length = VALUE_PROBE * self.length(direction)
        x = point.x + length * direction
        if self.has_hessian or (x < model.lower).any() or (x > model.upper).any():
            return None
        trial = model.at(x)
        if not trial.is_defined:
            return None
        rise = self.change(trial) - float(self.gradient.dot(x - point.x))
        return 2 * rise / length**2 if rise > CLEAR * self.rounding(x) else None

    @lazy
    def _weights(self) -> Array:
        assert self.multipliers is not None
        return self.point.units.own_weights(self.multipliers, self.iterate.active)

    @lazy
    def _own_hessian(self) -> Array:
        own: Array = self.point.model.evaluator.hessian(self.point.sample.x, self._weights)
        return own

    def _by_differences(self, direction: Array) -> Array:
        """Entries that a bound blocks go backward, which takes a second gradient."""
        point, model = self.point, self.point.model
        slope: Callable[[ScaledPoint], Array] = self._slope_without_multipliers
        if self.multipliers is not None:
            slope = model.lagrangian_gradient(self.multipliers, self.iterate.active)
        share = DIFFERENCED_PROBE if model.evaluator.differences else EXACT_PROBE
        length = share * self.length(direction)
        move = length * direction
        ahead = model.at(point.x + move)
        rest = move - (ahead.x - point.x)
        is_blocked = (ahead.x == model.lower) | (ahead.x == model.upper)
        behind = point
        if largest(rest[is_blocked]) > LEAK * largest(move):
            behind = model.at(point.x - rest)
        here = slope(behind) if behind is point else None
        with model.evaluator.probing():
            change = slope(ahead) - (slope(behind) if here is None else here)
        for probe in ahead, behind:
            if probe.sample is not point.sample:  # a step to there needs better ones
                probe.sample.forget_differences()
        return np.asarray(change / length)

    def _slope_without_multipliers(self, trial: ScaledPoint) -> Array:
        """∇L at a trial point, along Z only. Each λᵀJz takes a range step, as in `change`."""
        basis = self.iterate.basis
        null_space = basis.matrix()
        reduced = trial.adjusted_gradient(self.iterate.active).dot(null_space)
        for index, column in enumerate(null_space.T):
            residuals = times(trial.jacobian, column)
            reduced[index] += self._adjusted_gradient.dot(basis.range_step(residuals))
        return basis.residual(reduced)
