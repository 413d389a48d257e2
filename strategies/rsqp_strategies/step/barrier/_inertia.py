"""Regularizes Newton's equations until their step leads to a minimum."""

from typing import NamedTuple

from rsqp.strategy import BreakdownError, Regularization, Toolkit, WholeHessian, is_finite, largest
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._newton import KEPT, LastStep, NewtonStep, newton_step
from rsqp_strategies.step.barrier._primal_dual import PrimalDual

INACCURATE = 1e-2  # a relative residual that shows the system to be singular
MAX_INACCURATE = 2  # such solves in an iteration. Later ones are taken as they are
ABSURD = 1e12  # for a step in x or in λ, times their size
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-5
SHORT = 0.1  # a step length


class Corrected(NamedTuple):
    step: NewtonStep
    regularization: Regularization
    damping: float


def corrected_step(
    here: Interior,
    hessian: WholeHessian,
    tools: Toolkit,
    *,
    last: LastStep,
    regularization: Regularization,
    damping: float,
    dual_regularization: float,
    shift_slacks: bool,
) -> Corrected:
    """Algorithm IC of Wächter and Biegler (2006), and a δ_c that damps steps far from feasibility.

    That δ_c is at most `damping` · `dual_regularization` · min(1, the violation).
    """
    point, has_rows = here.point, here.multipliers.size > 0
    trials = _Trials(here, hessian, tools, last, shift_slacks=shift_slacks)
    regularization = regularization.unshifted()  # IC-1
    while True:
        dual = damping * dual_regularization * _size_of_damping(here, damping)
        dual = max(dual, regularization.dual(point.model.parameter))
        step, seems_singular = trials.attempt(primal=regularization.primal, dual=dual)
        if seems_singular and has_rows and not regularization.is_singular:
            regularization = regularization.for_singular_rows()  # IC-2
        elif step is None:
            regularization = regularization.shifted()  # IC-3 to IC-6
        elif dual_regularization and damping > LEAST_DAMPING and _is_overdamped(step):
            damping /= 100
        else:
            return Corrected(step, regularization, damping)


def next_damping(damping: float, longest: float) -> float:
    """As Levenberg and Marquardt's, it grows while the bounds cut the steps short."""
    if longest < SHORT:
        return min(1.0, 10 * damping)
    return max(damping / 10, LEAST_DAMPING)


def _size_of_damping(here: Interior, damping: float) -> float:
    """The least δ_c vanishes with μ, or it would keep a multiplier from a huge true value."""
    size = min(1.0, here.point.largest_violation)
    if here.duals.size and damping < 2 * LEAST_DAMPING:
        return size * min(1.0, 100 * here.point.model.parameter)
    return size


def _is_overdamped(step: NewtonStep) -> bool:
    violation = step.point.violation
    return violation > 0 and step.linearised_violation > KEPT * violation


class _Attempt(NamedTuple):
    step: NewtonStep | None = None  # None unless the inertia is right
    seems_singular: bool = False


class _Trials:
    """The factorizations of one iteration."""

    def __init__(
        self,
        here: Interior,
        hessian: WholeHessian,
        tools: Toolkit,
        last: LastStep,
        *,
        shift_slacks: bool,
    ) -> None:
        self._here = here
        self._hessian = hessian
        self._tools = tools
        self._last = last
        self._shift_slacks = shift_slacks
        self._inaccurate = 0

    def attempt(self, *, primal: float, dual: float) -> _Attempt:
        here, rows = self._here, self._here.multipliers.size
        here.bounds.model.check_time()
        try:
            equations = PrimalDual(
                here,
                self._hessian,
                self._tools.kkt,
                primal=primal,
                dual=dual,
                shift_slacks=self._shift_slacks,
            )
        except BreakdownError:
            return _Attempt(seems_singular=True)
        system = equations.system
        if system.negative != rows:
            return _Attempt(seems_singular=system.negative < rows)
        rule = self._tools.barrier_update
        step = newton_step(here, equations, rule, self._last, is_convex=not primal)
        if not system.error < INACCURATE and self._inaccurate < MAX_INACCURATE:
            self._inaccurate += 1
            return _Attempt(seems_singular=True)
        if system.negative != rows:  # the solve has factorized again, more accurately
            return _Attempt(seems_singular=system.negative < rows)
        if not _is_plausible(step, is_shifted=primal > 0):
            return _Attempt()
        return _Attempt(step, seems_singular=_has_absurd_multipliers(step, here))


def _is_plausible(step: NewtonStep, is_shifted: bool) -> bool:
    """Rounding can give a zero pivot the right sign. Then the step is absurdly long."""
    if is_shifted:
        return is_finite(step.direction)
    return largest(step.direction) < ABSURD * (1 + largest(step.point.x))


def _has_absurd_multipliers(step: NewtonStep, here: Interior) -> bool:
    """Where that zero pivot comes from dependent rows, it is λ that runs off."""
    size = 1 + largest(here.point.inner.gradient) + largest(here.multipliers)
    return largest(step.multiplier_change) > ABSURD * size
