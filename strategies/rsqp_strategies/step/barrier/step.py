from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from rsqp.strategy import (
    Accepted,
    ActiveSet,
    Array,
    BreakdownError,
    Centrality,
    FullStep,
    Hint,
    Iterate,
    NoBasis,
    Point,
    Position,
    Proposal,
    StepStrategy,
    Strategy,
    Structure,
    Target,
    Toolkit,
    WholeHessian,
    is_finite,
    largest,
    option,
    times,
    with_entries,
)
from rsqp_strategies.step.barrier import _start
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._primal_dual import (
    LEAST_DAMPING,
    MOST,
    SINGULAR,
    PrimalDual,
    Regularization,
)
from rsqp_strategies.step.barrier._problem import BarrierPoint, to_boundary

DUAL_SPREAD = 1e10  # κ_Σ: how far a limit's dual may stray from μ / slack
LARGEST_FIT = 1e3  # λ_max: larger least-squares multipliers are not believed
INACCURATE = 1e-2  # a relative residual that shows the system to be singular
ABSURD = 1e12  # times the size of x, for the length of a step
KEPT = 0.5  # of the violation: a δ_c that leaves more of it in the linearisation is too large
NEGLIGIBLE = 1e-9  # a violation that no step need reduce
SETTLED = 1e-5  # with a larger μ, the barrier's own curvature may hide a saddle
_NO_ROWS = ActiveSet()


class _Newton(NamedTuple):
    """The solution of Newton's equations."""

    point: BarrierPoint  # under the new μ
    direction: Array
    multipliers: Array  # the change in λ
    target: Target
    left: float  # the violation of the linearised constraints after the full step


class _Memory(NamedTuple):
    here: Interior
    hessian: WholeHessian  # at an earlier point, unless `is_fresh`
    is_fresh: bool
    regularization: Regularization = Regularization()
    rule: Any = None  # the state of the barrier update
    length: float = 0.0  # of the last step
    longest: float = 1.0  # that the limits allowed it, or the proposed one
    changes: tuple[Array, Array] | None = None  # in λ and in the duals, once a step is proposed


@attrs.frozen
class Barrier(StepStrategy):
    """A primal-dual interior-point step from one sparse LDLᵀ, for any degrees of freedom."""

    name = "barrier"
    uses = ("whole_hessian", "barrier_update", "kkt_solver")
    initial: float = option(0.1, "The first barrier parameter.", above=0)
    push: float = option(
        1e-2, "The start is moved this far inside its limits, relatively.", above=0, below=0.5
    )
    dual_regularization: float = option(
        1e-4,
        "The most δ_c, per unit of violation. It damps steps that the limits cut short.",
        at_least=0,
    )
    max_colours: int = option(
        40, "Pass over a Hessian that takes more calls, if the config has another.", at_least=0
    )
    curvature: str = option(
        "automatic",
        "An older way to choose `hessian`.",
        choices=("automatic", "differences", "lbfgs"),
    )
    memory: int = option(10, "An older name of `hessian.memory`.", at_least=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return "it needs the Jacobian, which a simulator keeps. Choose 'reduced-qp'."
        return None

    def start(self, point: Point, hint: Hint, tools: Toolkit) -> Position:
        number = hint.near.number if hint.near else 1
        position = self.at(self._entered(point, hint), number, tools)
        here, hessian = position.memory.here, position.memory.hessian
        if hint.multipliers is not None or here.multipliers.any() or not here.multipliers.size:
            return position
        # Without λ, W lacks the constraints' curvature, and the first step may be far too long.
        if not largest(fitted := _fitted(here, hessian, tools)) <= LARGEST_FIT:
            return position
        return self.at(Interior(here.point, fitted, here.duals), number, tools, hessian)

    def at(
        self, here: Interior, number: int, tools: Toolkit, hessian: WholeHessian | None = None
    ) -> Position:
        return Position(
            here.iterate(number), None, _Memory(here, self._hessian(hessian, here, tools), True)
        )

    def _entered(self, point: Point, hint: Hint) -> Interior:
        near, known = hint.near, hint.near.basis.given_multipliers if hint.near else None
        if near and near.point is point and known is not None and near.error < 1:
            return _start.warm(point, known, near.active, self.initial, self.push)
        if hint.multipliers is not None:
            return _start.warm(point, hint.multipliers, hint.active, self.initial, self.push)
        if near is None:
            return _start.cold(point, self.initial, self.push)
        parameter = _start.parameter_of(near.point, near.active)
        if hint.previous and isinstance(hint.previous.memory, _Memory):
            parameter = hint.previous.memory.here.point.model.parameter
        return _start.centred(point, min(self.initial, max(parameter, _start.LEAST)), self.push)

    def _hessian(
        self, previous: WholeHessian | None, here: Interior, tools: Toolkit
    ) -> WholeHessian:
        return tools.whole_hessian(previous, here.point.inner, *here.weights(), self.max_colours)

    def propose(self, position: Position, tools: Toolkit) -> Proposal:
        memory: _Memory = position.memory
        here, number = memory.here, position.iterate.number
        hessian = memory.hessian if memory.is_fresh else self._hessian(memory.hessian, here, tools)
        system, regularization, newton = self._solved(memory, hessian, tools)
        point, direction, change, target, left = newton
        limits, slacks, parameter = here.limits, point.slacks, target.parameter
        widening, share = limits.changes(direction), max(0.99, 1 - parameter)
        longest = to_boundary(slacks, widening, share)

        def correction(trial: Point) -> Array:
            """The step again, for the constraints' values at the trial point (A-5.5 to A-5.9)."""
            values = trial.equalities - _product(here, trial.x - point.x)
            corrected = direction + system.solve(0 * direction, values - point.equalities)[0]
            length = to_boundary(slacks, limits.changes(corrected), share)
            return np.asarray((length * corrected - longest * direction) / longest**2)

        aim = parameter if target.corrector is None else parameter - target.corrector
        changes = change, (aim - here.duals * widening) / slacks - here.duals
        memory = _Memory(here, hessian, True, regularization, target.state, 0.0, longest, changes)
        decrease = max(0.0, point.violation - left)
        curvature = max(0.0, system.curvature(direction))
        is_convex = (
            hessian.is_measured
            and not regularization.primal
            and parameter * bool(slacks.size) < SETTLED
        )
        return Proposal(
            Position(position.iterate, None, memory, is_convex=is_convex, whole_hessian=hessian),
            FullStep(direction, decrease, curvature, hessian.source, point.violation),
            correction,
            longest,
            origin=Iterate(
                point, NoBasis(here.multipliers + change, here.forces), _NO_ROWS, number
            ),
            is_new_problem=point is not here.point,
        )

    def _solved(
        self, memory: _Memory, hessian: WholeHessian, tools: Toolkit
    ) -> tuple[PrimalDual, Regularization, _Newton]:
        """Regularize until W is convex on the null space of A, as the inertia shows."""
        here, known, point = memory.here, memory.regularization, memory.here.point
        rows, is_singular, damping = here.multipliers.size, known.is_singular, known.damping
        primal, failures = 0.0, 0
        while primal < MOST:
            here.limits.model.check_time()
            dual = damping * self.dual_regularization * min(1.0, point.largest_violation)
            dual = max(dual, SINGULAR * point.model.parameter**0.25 * is_singular)
            try:
                system = PrimalDual(here, hessian, primal, dual, tools.kkt)
                negative = system.system.negative
            except BreakdownError:
                negative = -1
            if negative == rows:
                newton = _newton(memory, system, not primal, tools)
                failures += (is_poor := not system.system.error < INACCURATE)
                negative = -1 if is_poor and failures < 3 else system.system.negative
            if negative < rows and rows and not is_singular:
                is_singular = True
            elif negative != rows or not _is_regular(newton, is_shifted=primal > 0):
                primal = known.after(primal)
            elif (
                damping > LEAST_DAMPING
                and self.dual_regularization
                and newton.left > KEPT * point.violation > 0
            ):
                damping /= 100
            else:
                found = Regularization(primal, primal or known.last, is_singular, damping)
                return system, found, _refined(here, system, newton)
        raise BreakdownError("no regularization gives the KKT matrix the right inertia")

    def advance(
        self, position: Position, accepted: Accepted, number: int, tools: Toolkit
    ) -> Position:
        memory, point = position.memory, accepted.point
        assert isinstance(point, BarrierPoint) and isinstance(memory, _Memory) and memory.changes
        before = memory.here
        (change, dual_change) = memory.changes
        parameter = point.model.parameter
        length = to_boundary(before.duals, dual_change, max(0.99, 1 - parameter))
        central = parameter / point.slacks
        duals = np.maximum(before.duals + length * dual_change, central / DUAL_SPREAD)
        duals = np.minimum(duals, central * DUAL_SPREAD)
        here = Interior(point, before.multipliers + accepted.length * change, duals)
        regularization = memory.regularization.after_step(memory.longest)
        parts = memory.hessian, False, regularization, memory.rule, accepted.length, memory.longest
        details = dict.fromkeys(("mu", "weight") if duals.size else (), parameter)
        details |= dict.fromkeys(
            ("delta_w", "shift") if regularization.primal else (), regularization.last
        )
        notes = ("shifted",) * bool(regularization.primal)
        return Position(
            here.iterate(number), None, _Memory(here, *parts), notes, position.is_convex, details
        )


def _newton(memory: _Memory, system: PrimalDual, is_convex: bool, tools: Toolkit) -> _Newton:
    here, limits, point = memory.here, memory.here.limits, memory.here.point
    target = Target(point.model.parameter)
    if limits.rows.size:
        target = tools.barrier_update.update(memory.rule, _centrality(memory, system, is_convex))
        point = point.with_parameter(target.parameter)
    slope = point.gradient + here.forces
    if target.corrector is not None:
        bent = slope + limits.by_row(limits.signs * target.corrector / point.slacks)
        direction, change = system.solve(bent, point.equalities)
        if slope.dot(direction) < change.dot(point.equalities):  # else it would spoil descent
            return _Newton(point, direction, change, target, _left(here, direction))
        target = Target(target.parameter, None, target.state)
    direction, change = system.solve(slope, point.equalities)
    return _Newton(point, direction, change, target, _left(here, direction))


def _is_regular(newton: _Newton, is_shifted: bool) -> bool:
    """Rounding can give a zero pivot the right sign. Then the step is absurdly long."""
    if is_shifted:
        return is_finite(newton.direction)
    return largest(newton.direction) < ABSURD * (1 + largest(newton.point.x))


def _refined(here: Interior, system: PrimalDual, newton: _Newton) -> _Newton:
    """The error in a long step can exceed a small violation, which then seems unable to fall."""
    point, direction = here.point, newton.direction
    if newton.left <= KEPT * point.violation or point.largest_violation < NEGLIGIBLE:
        return newton
    extra, change = system.solve(0 * direction, point.equalities + _product(here, direction))
    if not (left := _left(here, direction + extra)) < KEPT * newton.left:
        return newton
    multipliers = newton.multipliers + change
    return _Newton(newton.point, direction + extra, multipliers, newton.target, left)


def _centrality(memory: _Memory, system: PrimalDual, is_convex: bool) -> Centrality:
    here, limits, point = memory.here, memory.here.limits, memory.here.point

    def affine_step() -> tuple[Array, Array]:
        widening = limits.changes(system.solve(here.slope, point.equalities)[0])
        return widening, -here.duals * (1 + widening / point.slacks)

    total = np.add.reduce(abs(here.multipliers)) + np.add.reduce(here.duals)
    scale = max(1.0, float(total) / (here.multipliers.size + here.duals.size) / 100)
    stationarity = largest(here.slope - limits.by_row(limits.signs * here.duals))
    state = point.model.parameter, point.slacks, here.duals, stationarity, point.largest_violation
    return Centrality(*state, scale, memory.length, memory.longest, is_convex, affine_step)


def _product(here: Interior, direction: Array) -> Array:
    """A times a direction in [x; s]."""
    inner = here.point.inner
    product = times(inner.constraint_jacobian, direction[: inner.x.size])
    product[here.equal.size :] -= direction[inner.x.size :]
    return product


def _left(here: Interior, direction: Array) -> float:
    """The violation of the linearised constraints after a full step."""
    return float(np.add.reduce(abs(here.point.equalities + _product(here, direction))))


def _fitted(here: Interior, hessian: WholeHessian, tools: Toolkit) -> Array:
    """The least-squares λ. Zeros in the place of W keep the pattern that is analysed anyway."""
    matrix = hessian.matrix
    zeros = WholeHessian("", None if matrix is None else with_entries(matrix, 0 * matrix.data))
    without_duals = Interior(here.point, here.multipliers, 0 * here.duals)
    system = PrimalDual(without_duals, zeros, 1.0, SINGULAR, tools.kkt)
    residual = here.slope - here.limits.by_row(here.limits.signs * here.duals)
    return system.solve(residual, np.zeros(here.multipliers.size))[1]
