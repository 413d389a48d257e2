"""Newton's equations for a barrier problem, with the slacks and the limits' duals condensed out."""

import contextlib

import attrs
import numpy as np

from rsqp.strategy import Array, BreakdownError, Meter
from rsqp_strategies._saddle_system import STATIC, Layout, SaddleSystem
from rsqp_strategies.step._full_hessian import FullHessian
from rsqp_strategies.step._interior import Interior

FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-12, 1e20
LEAST_STATIC, MOST_STATIC = 1e-13, 1e-7
BLUR = 1e-13  # over the static term: the error in a pivot, and so the least shift to believe
GIVE = 1e-6  # times the violation: how far a row may yield, for each unit that its λ changes


@attrs.frozen(eq=False)
class History:
    """What one factorization tells the next."""

    layout: Layout | None = None
    shift: float = 0.0  # the last one that was needed
    streak: int = 0  # iterations in a row that needed one
    static: float = STATIC  # on the rows' diagonal


class PrimalDual:
    """[W + Σ + shift · I, Aᵀ; A, −give · I], where A is the Jacobian in the variables and slacks.

    The give keeps λ bounded where rows are dependent, or where the limits block them.
    """

    def __init__(
        self,
        here: Interior,
        hessian: FullHessian,
        shift: float,
        layout: Layout | None,
        static: float,
        meter: Meter,
    ) -> None:
        (self._count, self._size), self.shift, self._hessian = here.jacobian.shape, shift, hessian
        self._stiffness = here.stiffness + shift
        self._compliance = 1 / (self._stiffness[self._size :] + 1e-20)  # of the slacks
        self._first_slack = self._size + self._count - self._compliance.size  # its row
        top = self._stiffness[: self._size] + hessian.scale
        bottom = np.full(self._count, GIVE * min(1.0, here.point.largest_violation))
        bottom[self._first_slack - self._size :] += self._compliance
        self._is_plainly_convex = hessian.matrix is None or bool(
            (top + hessian.dominance >= 0).all()
        )
        low_rank = hessian.low_rank if hessian.pairs else None
        self.system = SaddleSystem(
            hessian.matrix, here.jacobian, top, bottom, layout, meter, low_rank, static
        )

    @property
    def is_convex(self) -> bool:
        """Whether W + Σ + shift · I is positive definite on the null space of A."""
        return self._is_plainly_convex or self.system.layout.negative_pivots() == self._count

    def solve(self, gradient: Array, values: Array) -> tuple[Array, Array]:
        """The changes in [x; s] and in λ that take this ∇L and these constraints to zero."""
        size, right = self._size, -np.concatenate([gradient[: self._size], values])
        right[self._first_slack :] -= self._compliance * gradient[size:]
        solution = self.system.solve(right)
        slacks = self._compliance * (solution[self._first_slack :] - gradient[size:])
        return np.concatenate([solution[:size], slacks]), solution[size:]

    def tuned(self, history: History) -> History:
        """After a solve. A large static term slows refinement; a small one blurs the inertia."""
        static = history.static
        if 0 < self.shift < BLUR / static:
            return attrs.evolve(history, static=min(30 * static, MOST_STATIC))
        if self.system.sweeps > 2:
            return attrs.evolve(history, static=max(static / 30, LEAST_STATIC))
        return history

    def curvature(self, direction: Array) -> float:
        moved = direction[: self._size]
        return float(
            moved.dot(self._hessian.times(moved)) + direction.dot(self._stiffness * direction)
        )


def convexified(
    here: Interior, hessian: FullHessian, history: History, meter: Meter
) -> tuple[PrimalDual, History]:
    """The system with no shift if that is convex, and else with one near the last."""
    layout, last = history.layout, history.shift
    resumed = max(last / 3, LEAST_SHIFT) if last else FIRST_SHIFT
    # In a run of shifts, trying without one each time would waste every other factorization.
    shift = resumed if history.streak >= 2 and history.streak % 3 else 0.0
    while shift < MOST_SHIFT:
        here.limits.model.check_time()
        with contextlib.suppress(BreakdownError):
            found = PrimalDual(here, hessian, shift, layout, history.static, meter)
            layout = found.system.layout
            if found.is_convex:
                return found, History(
                    layout, shift or last, history.streak + 1 if shift else 0, history.static
                )
        shift = shift * (8 if last else 100) or resumed
    raise BreakdownError("no shift makes the Hessian convex")
