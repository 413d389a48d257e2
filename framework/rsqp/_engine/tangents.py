"""Directions along the active constraints: from a basis, or from a KKT system."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from rsqp._base.arrays import Array, Matrix, independent_rows, lazy, transposed_times
from rsqp._engine.lagrangian import Lagrangian
from rsqp._engine.state import State
from rsqp._model.scaled import ScaledPoint
from rsqp._numerics.kkt_system import KKTSystem
from rsqp._strategy.hessian import WholeHessian

STIFF = 1e20  # the curvature that stands for an active constraint
SLIGHT = 1e-12  # keeps the matrix regular where nothing curves
SOFT = 1e-8  # and where rows are dependent
PINNED = 1e-6  # of a push: a variable that moves less is fixed by the constraints
SHIFTS = SLIGHT, 1e-9, 1e-6, 1e-3, 1.0


class Tangents(Protocol):
    rows: Array  # the bounds and inequalities that stay as they are
    dimension: int  # of the tangent space, or a bound on it
    is_newton: bool  # whether `descent` has the model's own Hessian
    is_shifted: bool  # whether that was made convex, so that the step may be far too short

    def descent(self, gradient: Array) -> Array:
        """The tangent p that minimises gradientᵀp + ½ pᵀM p, for some estimate M of W."""

    def projected(self, gradient: Array) -> Array:
        """The gradient without what multipliers can balance."""

    def resistance(self, direction: Array) -> Array:
        """What the bounds ahead add to W times a direction, so that Newton's step respects them."""

    def correction(self, trial: ScaledPoint) -> Array:
        """The move from a trial point back to the values that the constraints had."""

    def axes(self) -> Iterator[tuple[int, Array]]:
        """Each independent variable, and a tangent that moves it and few others."""


def tangents_of(state: State, lagrangian: Lagrangian, rows: Array) -> Tangents:
    if state.iterate.has_basis:
        return ReducedTangents(state, lagrangian, rows)
    return FullTangents(state, lagrangian, rows)


class ReducedTangents:
    """M is the step's B. A poor one costs products, but does not change what they show."""

    is_newton = is_shifted = False

    def __init__(self, state: State, lagrangian: Lagrangian, rows: Array) -> None:
        self._lagrangian = lagrangian
        self._basis = state.iterate.basis
        self._curvature = state.position.curvature
        self.rows = rows
        self._free: Array | None = (
            None  # orthonormal rows in the basis, if any bound or inequality is active
        )
        self.dimension = self._basis.dimension
        if self.rows.size:
            frame, rank = state.iterate.frame(self.rows)
            self._free = frame[rank:]
            self.dimension -= rank

    def descent(self, gradient: Array) -> Array:
        reduced = self._basis.reduce(gradient)
        if self._free is not None:
            reduced = self._inverse.dot(self._free.dot(reduced)).dot(self._free)
        elif self._curvature is not None:
            reduced = self._curvature.solve(reduced)
        return -self._basis.expand(reduced)

    def projected(self, gradient: Array) -> Array:
        reduced = self._basis.reduce(gradient)
        if self._free is not None:
            reduced = self._free.dot(reduced).dot(self._free)
        return self._basis.residual(reduced)

    def resistance(self, direction: Array) -> Array:
        return np.zeros(direction.size)

    def correction(self, trial: ScaledPoint) -> Array:
        point = self._lagrangian.point
        move = self._basis.range_step(trial.equalities - point.equalities)
        if not self.rows.size:
            return move
        left = (trial.rows - point.rows + self._lagrangian.row_changes(move))[self.rows]
        return move - self._basis.expand(self._normals_inverse.dot(left))

    def axes(self) -> Iterator[tuple[int, Array]]:
        if not self.dimension:
            return
        null_space = self._basis.matrix()
        if self._free is not None:
            null_space = null_space.dot(self._free.T)
        independent = independent_rows(null_space)
        directions = np.linalg.solve(null_space[independent].T, null_space.T)
        yield from zip(independent.tolist(), directions, strict=True)

    @lazy
    def _inverse(self) -> Array:
        assert self._free is not None
        if self._curvature is None:
            return np.eye(self.dimension)
        return np.linalg.inv(self._free.dot(self._curvature.matrix()).dot(self._free.T))

    @lazy
    def _normals_inverse(self) -> Array:
        return np.linalg.pinv(self._lagrangian.iterate.reduced_rows(self.rows), rcond=1e-10)


class FullTangents:
    """M is W if that is known as a matrix, and else each variable's usual slope over its size.

    Each bound adds its multiplier over its distance, as in Coleman and Li's (1996) affine scaling.
    """

    def __init__(
        self, state: State, lagrangian: Lagrangian, rows: Array, hessian: WholeHessian | None = None
    ) -> None:
        self._lagrangian = lagrangian
        self._point = state.point
        self.rows = rows
        point, active, held = state.point, state.iterate.active, lagrangian.held
        self.dimension = point.x.size
        stiffness = np.zeros(point.rows.size)
        stiffness[active.rows] = np.nan_to_num(abs(active.multipliers) / point.gaps(active))
        self._hessian = hessian.matrix if hessian else _measured_hessian(state, lagrangian)
        self._low_rank = hessian.low_rank if hessian else None
        self.is_newton = hessian is not None or self._hessian is not None
        if self.is_newton:
            # A shift by a multiple of I would all but freeze a huge variable.
            self._metric = np.maximum(1.0, abs(point.x)) ** -2
            stiffness[np.setdiff1d(rows, held.rows, assume_unique=True)] = STIFF
        else:
            stiffness[rows] = STIFF
            sizes = np.where(lagrangian.sizes > 0, lagrangian.sizes, 1.0)
            self._metric = np.maximum(lagrangian.slope_sizes / sizes, SLIGHT)
        self._stiffness = np.minimum(stiffness, STIFF)
        self._system = self._factorized()

    def _factorized(self) -> KKTSystem:
        """With the least shift of W that makes it convex along the constraints."""
        point, size = self._point, self._point.x.size
        of_inequalities = 1 / (self._stiffness[size:] + 1 / STIFF)
        bottom = np.concatenate([np.zeros(point.equalities.size), of_inequalities]) + SOFT
        for shift in SHIFTS if self.is_newton else (1.0,):
            top = self._stiffness[:size] + shift * self._metric
            system: KKTSystem = point.model.kkt.factorize(
                self._hessian, point.constraint_jacobian, top, bottom, self._low_rank
            )
            self.is_shifted = shift > SLIGHT
            if system.negative <= bottom.size:
                break
        return system

    def descent(self, gradient: Array) -> Array:
        count = self._point.constraint_jacobian.shape[0]
        return self._system.solve(np.concatenate([-gradient, np.zeros(count)]))[: gradient.size]

    def projected(self, gradient: Array) -> Array:
        ascent = -self.descent(gradient)
        return np.asarray(self._metric * ascent + self.resistance(ascent))

    def resistance(self, direction: Array) -> Array:
        terms: Array = self._stiffness * self._lagrangian.row_changes(direction)
        terms[self.rows] = 0.0
        size = direction.size
        if terms.size == size:
            return terms
        return terms[:size] + transposed_times(self._point.inequality_jacobian, terms[size:])

    def correction(self, trial: ScaledPoint) -> Array:
        point, size = self._point, self._point.x.size
        changes = np.zeros(point.rows.size)
        changes[self.rows] = (trial.rows - point.rows)[self.rows]
        residuals = trial.equalities - point.equalities
        right = np.concatenate([np.zeros(size), residuals, changes[size:]])
        return -self._system.solve(right)[:size]

    def axes(self) -> Iterator[tuple[int, Array]]:
        size = self._point.x.size
        for index in np.setdiff1d(np.arange(size), self.rows).tolist():
            direction = -self.descent(self._metric * np.eye(1, size, index)[0])
            if direction[index] > PINNED:
                yield index, direction


def _measured_hessian(state: State, lagrangian: Lagrangian) -> Matrix:
    if lagrangian.measured_hessian is not None:
        return lagrangian.measured_hessian.matrix
    if lagrangian.has_hessian:
        return state.point.hessian(state.iterate.multipliers, state.iterate.active)
    return None
