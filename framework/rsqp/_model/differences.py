"""Finite differences that stay inside the bounds: forward ones first, and central ones at need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsqp._base.arrays import DENSE_LIMIT, EPSILON, Array, Matrix, largest
from rsqp._base.errors import EvaluationError, InputError
from rsqp._model.central import DifferenceError, Estimate, Ladder, estimate
from rsqp._model.noise import Noise
from rsqp._model.stencil import Box, Probe, SparseStencil, Stencil

RELATIVE_STEPS = {"2-point": 2.0**-26, "3-point": 2.0**-17, "cs": 1e-30}
ACCURACY = {"2-point": 1e-8, "3-point": 1e-10, "cs": EPSILON}
COARSEST = 1e-5  # accuracy, below which the differences would say nothing of a rank


def one_by_one(function: Callable[[Array], Array]) -> Probe:
    def attempt(x: Array) -> Array | None:
        try:
            return function(x)
        except EvaluationError:
            return None

    return lambda points: map(attempt, points)


def central_slopes(function: Callable[[Array], Array], x: Array, box: Box, step: float) -> Array:
    """The Jacobian from one relative step, as it is."""
    stencil, values = Stencil(one_by_one(function), box), function(x)
    with np.errstate(all="ignore"):
        found = estimate(stencil, x, values, step * box.sizes(x), stencil.free)
    return np.asarray(_checked(stencil, found.slopes, values.size))


def _checked(stencil: Stencil, slopes: Array, rows: int) -> Matrix:
    if np.isnan(slopes).any():
        raise EvaluationError("the model fails on both sides of a finite difference")
    return stencil.matrix(slopes, rows)


class _Forward(NamedTuple):
    x: Array
    steps: Array
    changes: Array


class Differences:
    """The Jacobian of one function. `method` may sharpen during a run."""

    def __init__(
        self, probe: Probe, method: str, box: Box, pattern: Matrix, step: Array | None, noise: Noise
    ) -> None:
        self.method, self.accuracy = method, ACCURACY[method]  # of the last Jacobian
        self._is_dense, self._given, self._noise = pattern is None, step, noise
        self._stencil = (
            Stencil(probe, box) if pattern is None else SparseStencil(probe, box, pattern)
        )
        self._steps: Array | None = None  # the last central ones, relative to the sizes
        self._steepest: Array | float = 0.0  # each row's slope so far
        self._last_forward: _Forward | None = None
        self._last_clean: tuple[Array, Estimate] | None = None  # central ones, and their point
        self.is_probing = False  # for curvature, near that point

    def sharpen(self) -> bool:
        """Move from forward to central differences. False if there is nothing to gain."""
        if forward := self.method == "2-point":
            self.method, self.accuracy = "3-point", ACCURACY["3-point"]
            if self._given is not None:  # a user who asks for long steps has a noisy model
                self._given = np.maximum(self._given, RELATIVE_STEPS[self.method])
        return forward

    def start_afresh(self) -> None:
        """Choose the steps and measure the noise anew, at the next point."""
        self._steps = None
        self._noise.forget()

    def __call__(self, x: Array, values: Array) -> tuple[Matrix, DifferenceError | None]:
        if self._is_dense and values.size * x.size > DENSE_LIMIT:
            raise InputError(
                f"Finite differences would fill a dense {values.size:,}×{x.size:,} Jacobian. "
                "Give the Jacobian, or its sparsity pattern."
            )
        stencil, sizes, error = self._stencil, self._stencil.box.sizes(x), None
        self.accuracy = ACCURACY[self.method]
        with np.errstate(all="ignore"):
            if self.method == "cs":
                changes, moved = stencil.changes(x, values, 1j * self._first(sizes), stencil.free)
                slopes = changes.imag / stencil.by_column(moved.imag)
                slopes = np.where(np.isnan(changes), np.nan, slopes)
            else:
                if self.method == "2-point":
                    cheap = self._forward(x, values, sizes)
                else:
                    cheap = self._one_sided(x, values)
                slopes, error = cheap or self._central(x, values, sizes)
            if not stencil.free.all():
                slopes = np.where(stencil.by_column(stencil.free), slopes, 0.0)
        matrix = _checked(stencil, slopes, values.size)
        self._steepest = np.maximum(self._steepest, stencil.row_maxima(abs(slopes), values.size))
        return matrix, error

    def _first(self, sizes: Array) -> Array:
        return sizes * (RELATIVE_STEPS[self.method] if self._given is None else self._given)

    def _forward_slopes(
        self, x: Array, values: Array, steps: Array, chosen: Array
    ) -> tuple[Array, Array]:
        """With the changes behind them. A column goes backward where the model fails ahead."""
        stencil = self._stencil
        (offsets,) = stencil.box.offsets(x, steps, 1)
        changes, moved = stencil.changes(x, values, offsets, chosen)
        if (failed := stencil.column_maxima(np.isnan(changes)) & chosen).any():
            other, back = stencil.changes(x, values, -offsets, failed)
            changes = np.where(stencil.by_column(failed), other, changes)
            moved = np.where(failed, back, moved)
        if not chosen.all():
            changes = np.where(stencil.by_column(chosen), changes, 0.0)
        return changes / stencil.by_column(np.where(chosen, moved, 1.0)), changes

    def _forward(
        self, x: Array, values: Array, sizes: Array
    ) -> tuple[Array, DifferenceError | None] | None:
        """None where the usual step is clearly too short or too long."""
        stencil, steps = self._stencil, self._first(sizes)
        slopes, changes = self._forward_slopes(x, values, steps, stencil.free)
        if np.isnan(steepest := largest(slopes.ravel())):
            return None
        probed = changes + stencil.by_row(values)
        is_single = ((changes == 0) | (probed.astype(np.float32) == probed)).all()
        is_drowned = EPSILON * largest(values) > 1e-5 * max(1.0, steepest) * steps.min()
        # A variable that is hardly larger than its step, and yet has a hold on the values.
        is_tiny = (x != 0) & (abs(x) < 1e3 * steps)
        if is_tiny.any():
            is_tiny &= stencil.column_maxima(
                abs(changes) > stencil.by_row(1e-6 * (1 + abs(values)))
            )
        if self._given is None and (is_single or is_drowned or is_tiny.any()):
            return None
        self._last_forward = _Forward(x, steps, changes)
        return slopes, None

    def _central(self, x: Array, values: Array, sizes: Array) -> tuple[Array, DifferenceError]:
        usual = RELATIVE_STEPS["3-point"] if self._given is None else self._given
        steps = sizes * (usual if self._steps is None else self._steps)
        # A slope of 1 counts as steep, unless the function has never been that steep.
        floors = np.minimum(1.0, self._steepest + np.zeros(values.size))
        first = estimate(self._stencil, x, values, steps, self._stencil.free)
        self._compare_with_forward(x, values, first)
        ladder = Ladder(self._stencil, x, values, self._noise.at(x, values), floors)
        found, error = ladder.climb(first, None if self._given is None else sizes * usual)
        slopes, steps = found.slopes, found.steps
        self._steps = np.where(error.doubts > 0, usual, steps / sizes)
        steepest = np.maximum(floors, self._stencil.row_maxima(abs(slopes), values.size))
        errors = error.noise[steepest > 0] / steepest[steepest > 0] * np.median(error.gains)
        self.accuracy = min(max(ACCURACY["3-point"], largest(errors)), COARSEST)
        is_clean = self.accuracy <= ACCURACY["2-point"] and not error.doubts.any()
        self._last_clean = (x, found) if is_clean else None
        return slopes, error

    def _compare_with_forward(self, x: Array, values: Array, central: Estimate) -> None:
        """If central differences predict the forward ones to rounding, there is no noise."""
        forward, self._last_forward = self._last_forward, None
        if forward is None or not np.array_equal(forward.x, x):
            return
        stencil, rows = self._stencil, values.size
        far = stencil.by_column(stencil.box.offsets(x, central.steps, 2)[0])
        near = stencil.by_column(stencil.box.offsets(x, forward.steps, 1)[0])
        predicted = near * (central.slopes + (central.one_sided - central.slopes) * near / far)
        missed = np.where(stencil.by_column(stencil.free), abs(forward.changes - predicted), 0.0)
        changes = stencil.row_maxima(abs(forward.changes), rows)
        self._noise.infer(x, values, missed=stencil.row_maxima(missed, rows), changes=changes)

    def _one_sided(self, x: Array, values: Array) -> tuple[Array, None] | None:
        """With the last central steps, less the bias that those have shown (Stewart, 1967)."""
        if not self.is_probing or self._last_clean is None:
            return None
        stencil, (origin, last) = self._stencil, self._last_clean
        before, now = (stencil.box.offsets(own, last.steps, 2)[0] for own in (origin, x))
        changes, moved = stencil.changes(x, values, now, stencil.free)
        bias = (last.one_sided - last.slopes) * stencil.by_column(moved / before)
        slopes = changes / stencil.by_column(moved) - bias
        slopes = np.where(stencil.by_column(stencil.free), slopes, 0.0)
        return (slopes, None) if np.isfinite(slopes).all() else None
