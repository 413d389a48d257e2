"""The reduced Hessian at a solution, and which of its eigenvalues can be told from zero.

No threshold here has a unit. An eigenvalue counts if it stays much the same when it is measured
again: with other steps, and at the end of Newton's step, as Kantorovich's theorem asks.
"""

from typing import NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array, clip, largest, lazy
from rsqp._base.errors import EvaluationError, InputError
from rsqp._engine.state import State
from rsqp._model.differences import central_slopes
from rsqp._model.evaluator import Evaluator
from rsqp._model.stencil import Box
from rsqp._run.free_directions import FreeDirections

EXACT_STEP, DIFFERENCED_STEP = 1e-5, 1e-3  # the first, relative to a direction's size
RATIO = 4.0  # between two steps
AGREED = 1e-5  # a relative change in a curvature, at which the search for its step ends
MAX_STEPS = 15
LONGEST = 0.1  # of a direction's size
FARTHEST = 1e-2  # of a direction's size, for Newton's step
SLIGHT = 1e-3  # a relative step, over the least eigenvalue, that cannot change it
SIGMAS = 4.0  # times its change, that an eigenvalue must be
ROUNDING = 1e-12  # an eigenvalue, where the diagonal is 1


class Spectrum(NamedTuple):
    """Of the reduced Hessian, after its rows and columns are divided by `lengths`."""

    lengths: Array
    values: Array
    vectors: Array  # as columns
    is_resolved: Array


class _Measured(NamedTuple):
    products: Array  # W D
    others: Array  # the same, by the neighbouring steps
    steps: Array


class SecondOrder:
    """It is all in the user's units."""

    def __init__(self, state: State, free: FreeDirections) -> None:
        point, iterate = state.point, free.iterate
        problem = point.model.evaluator.problem
        self._x = point.sample.x
        self._directions = free.matrix
        self.weights = point.units.own_weights(iterate.multipliers, iterate.active)
        self._has_hessian = bool(problem.hessian or problem.hessian_product)

        # A variable that ends near zero may have come a long way, which then tells its size.
        travelled = abs(self._x - point.model.evaluator.start)
        self._typical = np.maximum(point.model.evaluator.box.typical, travelled)
        typical = np.where(self._typical > 0, self._typical, 1.0)
        self._evaluator = Evaluator(attrs.evolve(problem, variable_scale=typical), self._x)
        self._evaluator.sharpen()
        self._evaluator.at(self._x).evaluate()

    @property
    def products(self) -> Array:
        """W D, for the free directions D."""
        return self._measured.products

    @lazy
    def matrix(self) -> Array:
        """DᵀWD. Each entry is measured twice, and the steadier measurement counts."""
        return self._symmetric(self.products)

    def _symmetric(self, products: Array) -> Array:
        entries = self._directions.T @ products
        doubts = abs(self._directions.T @ (self.products - self._measured.others))
        steadier = np.where(doubts < doubts.T, entries, entries.T)
        return np.where(doubts == doubts.T, (entries + entries.T) / 2, steadier)

    @lazy
    def spectrum(self) -> Spectrum:
        lengths = np.sqrt(abs(self.matrix.diagonal()))
        lengths[lengths == 0] = 1.0
        values, vectors = np.linalg.eigh(self.matrix / lengths / lengths[:, None])
        eigenvectors = vectors / lengths[:, None]

        changes = np.zeros(values.size)
        for products in self._measured.others, self._after_newton_step(values, eigenvectors):
            others = (eigenvectors * (self._symmetric(products) @ eigenvectors)).sum(axis=0)
            changes = np.maximum(changes, abs(others - values))
        is_resolved = abs(values) > SIGMAS * changes + ROUNDING * max(1.0, largest(values))
        return Spectrum(lengths, values, vectors, is_resolved)

    def _after_newton_step(self, values: Array, eigenvectors: Array) -> Array:
        """W D there. At the minimum of x⁴, say, the curvature fades along that step."""
        evaluator = self._evaluator
        slopes = self._slope(self._x) @ self._directions @ eigenvectors
        farthest = FARTHEST / (abs(eigenvectors) / self._sizes[:, None]).max(axis=0, initial=0.0)
        lengths = np.divide(-slopes, values, out=np.zeros(values.size), where=values != 0)
        step = eigenvectors @ clip(lengths, -farthest, farthest)
        is_slight = largest(step / self._sizes) <= SLIGHT * abs(values).min(initial=1.0)
        if is_slight and not self._has_hessian and (abs(step) <= self._measured.steps).all():
            return self.products
        x = clip(self._x + self._directions @ step, evaluator.lower, evaluator.upper)
        try:
            if self._has_hessian:
                return evaluator.hessian_times(x, self.weights, self._directions)
            steps = enumerate(self._measured.steps)
            return np.array([self._product(x, index, own) for index, own in steps]).T
        except (EvaluationError, InputError):
            return 0 * self.products

    @lazy
    def _measured(self) -> _Measured:
        count = self._directions.shape[1]
        if self._has_hessian and count:
            products = self._evaluator.hessian_times(self._x, self.weights, self._directions)
            return _Measured(products, products, np.zeros(count))
        products, others = np.zeros((2, *self._directions.shape))
        steps = np.zeros(count)
        for index in range(count):
            products[:, index], others[:, index], steps[index] = self._by_differences(index)
        return _Measured(products, others, steps)

    def _by_differences(self, index: int) -> _Measured:
        """Of one direction. The step shrinks, or else grows, while two neighbours agree better."""
        direction, size = self._directions[:, index], self._sizes[index]
        first = size * (DIFFERENCED_STEP if self._evaluator.differences else EXACT_STEP)
        known: dict[int, Array] = {}

        def product(rung: int) -> Array:
            if rung not in known:
                known[rung] = self._product(self._x, index, first * RATIO**rung)
            return known[rung]

        def disagreement(rung: int) -> float:
            own, other = direction.dot(product(rung)), direction.dot(product(rung + 1))
            return float(abs(own - other) / max(abs(own), abs(other))) if own or other else 1.0

        best = 0
        for way in -1, 1:
            rung = 0
            while disagreement(best) > AGREED and abs(rung) < MAX_STEPS:
                rung += way
                if first * RATIO ** (rung + 1) > LONGEST * size:
                    break
                if disagreement(rung) < disagreement(best):
                    best = rung
                elif disagreement(best) < 0.1:  # beyond that, the steps may still be far off
                    break
        return _Measured(product(best), product(best + 1), np.array(first * RATIO**best))

    def _product(self, x: Array, index: int, step: float) -> Array:
        """By a central difference, within the room that the bounds leave."""
        evaluator, direction = self._evaluator, self._directions[:, index]
        moving = direction != 0
        ends = [
            (bound - x)[moving] / direction[moving] for bound in (evaluator.lower, evaluator.upper)
        ]
        lower, upper = np.minimum(*ends).max(), np.maximum(*ends).min()
        if lower == upper:
            raise InputError(
                "Bounds with zero multipliers leave no room for differences. Give the Hessian."
            )

        def slope(share: Array) -> Array:
            return self._slope(clip(x + share * direction, evaluator.lower, evaluator.upper))

        box = Box(np.array([lower]), np.array([upper]), typical=np.array([step]))
        try:
            return np.asarray(central_slopes(slope, np.zeros(1), box, step=1.0)[:, 0])
        except EvaluationError:
            return np.zeros(x.size)  # which agrees with no other step's

    def _slope(self, x: Array) -> Array:
        return self._evaluator.at(x).lagrangian_gradient(self.weights)

    @lazy
    def _sizes(self) -> Array:
        """The multiple of each direction that changes some variable by its own size."""
        sizes = np.maximum(abs(self._x), self._typical)[:, None]
        moving = self._directions != 0
        shares = np.divide(abs(self._directions), sizes, out=0 * self._directions, where=moving)
        return np.asarray(1 / shares.max(axis=0, initial=0.0))
