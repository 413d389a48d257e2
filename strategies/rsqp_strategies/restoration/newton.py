import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    Array,
    Basis,
    BreakdownError,
    Point,
    Restored,
    Structure,
    Toolkit,
    clip,
    largest,
    norm,
    option,
)
from rsqp_strategies.restoration._damped import TO_BOUND, has_slopes, residual
from rsqp_strategies.restoration.least_squares import LeastSquares

HALVINGS = 24
GROWTH = 100.0  # of the violation in one step: beyond it, the Jacobian is often singular
LEAST_STRAIGHT = 1e-2
GAIN = 0.7
PATIENCE = 5  # steps in a row that may fail to cut the violation or the Newton step to that share
FAST = 0.1  # a correction this much shorter than its step is worth taking with the old factors


@attrs.frozen
class Newton(LeastSquares):
    """Deuflhard's damped Newton method on the equalities, and `least-squares` if that fails."""

    name = "newton"
    uses = ("basis",)
    max_steps: int = option(50, "Newton steps before least squares take over.", at_least=1)
    max_freedom: int = option(
        100, "With more degrees of freedom, go straight to least squares.", at_least=0
    )

    def leads(self, structure: Structure) -> bool:
        """A square system has nothing to optimise."""
        return structure.equalities == structure.variables > 0

    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        best = last = point
        with contextlib.suppress(BreakdownError, EvaluationError):
            for restored in self._steps(point, tolerance, tools):
                yield restored
                last = restored.point
                best = min(best, last, key=lambda found: norm(residual(found)))
        if last is point or not last.is_feasible(tolerance):
            yield from super().restore(best, tolerance, tools)

    def _steps(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        basis, idle, records, length = None, 0.0, np.full(2, np.inf), 1.0
        applies = (
            point.equalities.any() and point.x.size - point.equalities.size <= self.max_freedom
        )
        for _ in range(self.max_steps if applies else 0):
            basis = tools.decompose(point, basis)
            if basis.dimension > self.max_freedom:  # redundant rows hid it
                return
            step = basis.range_step(point.equalities)
            sizes = np.array([norm(point.equalities), norm(step)])
            # With freedom left, there are better ways round a bound than to creep up to it.
            is_creeping = (is_blocked := _is_blocked(point, step)) and basis.dimension > 0
            has_gained = sizes < (GAIN**2 if is_creeping else GAIN) * records
            idle = 0 if has_gained.any() else idle + (2 if is_blocked else 1 if length < 1 else 0.4)
            records = np.where(has_gained, sizes, records)
            if idle > (0 if is_creeping else PATIENCE):
                return
            point, length = _damped(point, step, basis)
            if not has_slopes(point):
                return
            yield Restored(point, self.name, length, basis=basis)
            only_inequalities = largest(point.equalities) < 1e-6 * largest(point.excess)
            if only_inequalities or point.is_feasible(tolerance, scaled=True):
                return


def _damped(point: Point, step: Array, basis: Basis) -> tuple[Point, float]:
    """Deuflhard's natural monotonicity test: the next correction must be shorter than this step.

    If no length passes, bounds are in the way as a rule, and the longest gets past them best.
    """
    whole, longest = _clipped(point, step), None
    sizes = np.maximum(np.maximum(np.abs(point.x), np.abs(whole.x)), 1e-6)
    before, ceiling = norm(step / sizes), GROWTH * max(1.0, point.violation)
    # A damped step that is not bent follows Newton's path, which leads to the nearest root.
    slacks = np.where(step < 0, point.x - point.model.lower, point.model.upper - point.x)
    straight = TO_BOUND / max(2 * TO_BOUND, largest(step[slacks > 0] / slacks[slacks > 0]))
    for halvings in range(HALVINGS):
        length = (
            (straight if straight > LEAST_STRAIGHT else 0.5) * 0.5 ** (halvings - 1)
            if halvings
            else 1.0
        )
        trial = _clipped(point, length * step) if halvings else whole
        if not (trial.is_defined and trial.violation < ceiling):
            continue
        correction, longest = basis.range_step(trial.equalities), longest or (trial, length)
        if (after := norm(correction / sizes)) < FAST * before:
            further = _clipped(trial, correction)
            if further.is_defined and further.violation < trial.violation:
                return further, length
        if after < before:
            return trial, length
    if longest is None:
        raise EvaluationError("the model fails along the Newton step")
    return longest


def _is_blocked(point: Point, step: Array) -> bool:
    return bool(((point.x + step < point.model.lower) | (point.x + step > point.model.upper)).any())


def _clipped(point: Point, step: Array) -> Point:
    """Each variable stops short of its own bound, and holds up no other."""
    model = point.model
    share = max(TO_BOUND, 1 - point.largest_violation)  # a root may lie on a bound
    limits = share * (model.lower - point.x), share * (model.upper - point.x)
    return model.at(point.x + clip(step, *limits))
