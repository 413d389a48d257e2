import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import (
    Accepted,
    ActiveSet,
    Array,
    FullStep,
    Hint,
    Iterate,
    Point,
    Position,
    Proposal,
    Regularization,
    StepStrategy,
    Strategy,
    Structure,
    Target,
    Toolkit,
    WholeHessian,
    largest,
    option,
)
from rsqp_strategies._numerics import unforeseen_slope
from rsqp_strategies.step.barrier import _relaxation, _start
from rsqp_strategies.step.barrier._inertia import FIRST_DAMPING, corrected_step, next_damping
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._newton import (
    NEGLIGIBLE,
    LastStep,
    NewtonStep,
    refined,
    step_towards,
)
from rsqp_strategies.step.barrier._primal_dual import (
    FullSpace,
    PrimalDual,
    least_squares_multipliers,
)
from rsqp_strategies.step.barrier._problem import BarrierPoint, to_boundary

DUAL_SPREAD = 1e10  # κ_Σ: how far a bound's dual may stray from μ / slack
LARGEST_FIT = 1e3  # λ_max: larger least-squares multipliers are not believed
SMALL_PARAMETER = 1e-5  # with a larger μ, the barrier's own curvature may hide a saddle
USUAL_MEMORY = 10
MAX_DENSE = 2000  # variables, for a Hessian from its products with each unit vector
_NO_ROWS = ActiveSet()


@attrs.frozen(eq=False, kw_only=True)
class _Memory:
    here: Interior
    hessian: WholeHessian  # at an earlier point, unless `has_own_hessian`
    has_own_hessian: bool = True
    is_new_problem: bool = False  # whether a restart has changed μ, or more rows are relaxed
    regularization: Regularization = attrs.Factory(Regularization)
    damping: float = FIRST_DAMPING
    last: LastStep = attrs.Factory(LastStep)
    changes: tuple[Array, Array] | None = None  # in λ and in the duals, once a step is proposed


@attrs.frozen
class Barrier(StepStrategy):
    """A primal-dual interior-point step from one sparse LDLᵀ, for any degrees of freedom."""

    name = "barrier"
    uses = ("whole_hessian", "barrier_update", "kkt_solver")
    initial: float = option(0.1, "The first barrier parameter.", above=0)
    push: float = option(
        1e-2, "The start is moved this far inside its bounds, relatively.", above=0, below=0.5
    )
    dual_regularization: float = option(
        1e-4,
        "The most δ_c, per unit of violation. It damps steps that the bounds cut short.",
        at_least=0,
    )
    shift_slacks: bool = option(
        False, "Add δ_w for the slack variables too. That holds back those that are huge."
    )
    product_relaxation: float = option(
        10.0, "δ / μ in the quadratic penalty of a complementarity product; 0 for none.", at_least=0
    )
    relaxation: float = option(
        3e-7, "δ / μ for all other rows, once a run seems degenerate; 0 for none.", at_least=0
    )
    max_colours: int = option(
        40, "Pass over a Hessian that takes more calls, if the config has another.", at_least=0
    )
    curvature: str = option(
        "automatic",
        "An older way to choose `hessian`.",
        choices=("automatic", "differences", "lbfgs"),
    )
    memory: int = option(USUAL_MEMORY, "An older name of `hessian.memory`.", at_least=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return "it needs the Jacobian, which a simulator keeps. Choose 'reduced-qp'."
        return None

    def default_partners(self) -> Mapping[str, Any]:
        """What the two older options stand for."""
        lbfgs = {"name": "lbfgs", "memory": self.memory}
        if self.curvature == "lbfgs":
            return {"hessian": [lbfgs]}
        if self.curvature == "differences":
            return {"hessian": ["finite-difference", lbfgs]}
        if self.memory != USUAL_MEMORY:
            return {"hessian": ["exact", "finite-difference", lbfgs]}
        return {}

    def start(self, point: Point, hint: Hint, tools: Toolkit) -> Position:
        number = hint.near.number if hint.near else 1
        here = self._entered(point, hint)
        here = _relaxation.of_products(here, self.product_relaxation)
        if hint.previous is not None:  # the run has failed once
            here = _relaxation.of_all_rows(here, self.relaxation)
        is_new = _parameter_at(hint.previous) != here.point.model.parameter
        position = self.at(here, number, tools, is_new_problem=is_new)
        if hint.multipliers is not None or here.multipliers.any() or not here.multipliers.size:
            return position
        # Without λ, W lacks the constraints' curvature, and the first step may be far too long.
        hessian = position.memory.hessian
        fitted = least_squares_multipliers(here, hessian, tools.kkt)
        if not largest(fitted) <= LARGEST_FIT:
            return position
        here = Interior(here.point, fitted, here.duals)
        return self.at(here, number, tools, previous=hessian, is_new_problem=is_new)

    def at(
        self,
        here: Interior,
        number: int,
        tools: Toolkit,
        *,
        previous: WholeHessian | None = None,
        is_new_problem: bool = False,
    ) -> Position:
        iterate = here.iterate(number)
        hessian = self._hessian(previous, here, tools)
        memory = _Memory(here=here, hessian=hessian, is_new_problem=is_new_problem)
        return Position(iterate, memory=memory)

    def _entered(self, point: Point, hint: Hint) -> Interior:
        near = hint.near
        warm = functools.partial(_start.warm, point, most=self.initial, push=self.push)
        if near is not None and near.point is point:
            known = near.basis.given_multipliers
            if known is not None and near.error < 1:
                return warm(known, near.active)
        if hint.multipliers is not None:
            most = min(self.initial, _start.affordable_parameter(point, near))
            return warm(hint.multipliers, hint.active, most=most)
        if near is None:
            return _start.cold(point, self.initial, self.push)
        parameter = _parameter_at(hint.previous) or _start.parameter_of(near.point, near.active)
        return _start.centred(point, min(self.initial, max(parameter, _start.LEAST)), self.push)

    def _hessian(
        self, previous: WholeHessian | None, here: Interior, tools: Toolkit
    ) -> WholeHessian:
        point, active = here.point.inner, here.inequalities()
        return tools.whole_hessian(previous, point, here.equal, active, most=self.max_colours)

    def _affords_dense_hessian(self, hessian: WholeHessian, iterate: Iterate) -> bool:
        """A dense W takes n products. It is bought once secant steps have made as many calls."""
        size = iterate.point.x.size
        if hessian.matrix is not None or not hessian.choice or not iterate.point.model.has_hessian:
            return False
        return size <= MAX_DENSE and iterate.number == max(2, size - self.max_colours)

    def propose(self, position: Position, tools: Toolkit) -> Proposal:
        memory: _Memory = position.memory
        here, hessian = memory.here, memory.hessian
        if self._affords_dense_hessian(hessian, position.iterate):
            point, active = here.point.inner, here.inequalities()
            hessian = tools.whole_hessian(None, point, here.equal, active, most=point.x.size)
        elif not memory.has_own_hessian:
            hessian = self._hessian(hessian, here, tools)
        step, regularization, damping = corrected_step(
            here,
            hessian,
            tools,
            last=memory.last,
            regularization=memory.regularization,
            damping=memory.damping,
            dual_regularization=self.dual_regularization,
            shift_slacks=self.shift_slacks,
        )
        corrected = _Memory(
            here=here,
            hessian=hessian,
            is_new_problem=memory.is_new_problem,
            regularization=regularization,
            damping=damping,
            last=memory.last,
        )
        return _proposal(position.iterate, corrected, refined(step, here), tools)

    def advance(
        self, position: Position, accepted: Accepted, number: int, tools: Toolkit
    ) -> Position:
        memory, point = position.memory, accepted.point
        assert isinstance(point, BarrierPoint) and isinstance(memory, _Memory) and memory.changes
        before, parameter = memory.here, point.model.parameter
        in_multipliers, in_duals = memory.changes
        dual_length = to_boundary(before.duals, in_duals, _boundary_share(parameter))
        central = parameter / point.slacks
        duals = np.maximum(before.duals + dual_length * in_duals, central / DUAL_SPREAD)
        duals = np.minimum(duals, central * DUAL_SPREAD)  # (16)
        here = Interior(point, before.multipliers + accepted.length * in_multipliers, duals)
        shift = memory.regularization.primal
        shifted = memory.last.shifted + 1 if shift else 0
        if _relaxation.has_inflated_multipliers(here, shifted):
            here = _relaxation.of_all_rows(here, self.relaxation)
        relaxes = here.point is not point
        moved = _Memory(
            here=here,
            hessian=memory.hessian,
            has_own_hessian=False,
            is_new_problem=relaxes,
            regularization=memory.regularization,
            damping=next_damping(memory.damping, memory.last.longest),
            last=LastStep(
                rule_state=memory.last.rule_state,
                length=accepted.length,
                longest=memory.last.longest,
                shifted=shifted,
            ),
        )
        details: dict[str, float] = {}  # each under its usual name, and under an older one
        if duals.size:
            details.update(mu=parameter, weight=parameter)
        notes = []
        if shift:
            details.update(delta_w=shift, shift=shift)
            notes.append("shifted")
        if relaxes:
            notes.append("relaxed")
        return Position(
            here.iterate(number),
            memory=moved,
            notes=tuple(notes),
            is_convex=position.is_convex,
            details=details,
        )


def _proposal(iterate: Iterate, memory: _Memory, step: NewtonStep, tools: Toolkit) -> Proposal:
    here, hessian, regularization = memory.here, memory.hessian, memory.regularization
    point, target = step.point, step.target
    in_slacks = here.bounds.changes(step.direction)
    longest = to_boundary(point.slacks, in_slacks, _boundary_share(target.parameter))
    aim = target.parameter if target.corrector is None else target.parameter - target.corrector
    in_duals = (aim - here.duals * in_slacks) / point.slacks - here.duals
    proposed = _Memory(
        here=here,
        hessian=hessian,
        regularization=regularization,
        damping=memory.damping,
        last=LastStep(rule_state=target.state, longest=longest, shifted=memory.last.shifted),
        changes=(step.multiplier_change, in_duals),
    )

    def damped(damping: float) -> Proposal:
        equations = PrimalDual(
            here,
            hessian,
            tools.kkt,
            primal=regularization.primal + damping,
            dual=step.equations.dual,
        )
        plain = Target(target.parameter, corrector=None, state=target.state)
        return _proposal(iterate, memory, step_towards(plain, point, here, equations), tools)

    may_hide_saddle = point.slacks.size > 0 and target.parameter >= SMALL_PARAMETER
    is_convex = hessian.is_measured and not regularization.primal and not may_hide_saddle
    multipliers = here.multipliers + step.multiplier_change
    basis = FullSpace(multipliers, here.constraint_term, step.equations)
    return Proposal(
        Position(iterate, memory=proposed, is_convex=is_convex, whole_hessian=hessian),
        FullStep(
            direction=step.direction,
            decrease=_decrease(step),
            curvature=max(0.0, step.equations.curvature(step.direction)),
            source=hessian.source,
            violation=point.violation,
        ),
        correction=functools.partial(_correction, here, step, longest),
        longest=longest,
        origin=Iterate(point, basis, _NO_ROWS, iterate.number),
        is_new_problem=memory.is_new_problem or point is not here.point,
        damped=damped,
    )


def _decrease(step: NewtonStep) -> float:
    """Of the violation. Rounding must not pass for a blocked step while only r is left."""
    point = step.point
    if point.model.deltas.size and point.largest_violation < NEGLIGIBLE:
        return point.violation
    return max(0.0, point.violation - step.linearised_violation)


def _parameter_at(position: Position | None) -> float | None:
    if position is None or not isinstance(position.memory, _Memory):
        return None
    return position.memory.here.point.model.parameter


def _boundary_share(parameter: float) -> float:
    """τ in the fraction-to-the-boundary rule, (8) of Wächter and Biegler (2006)."""
    return max(0.99, 1 - parameter)


def _correction(here: Interior, step: NewtonStep, longest: float, trial: Point) -> Array:
    """The step again, for the constraints' values at the trial point (A-5.5 to A-5.9)."""
    origin = step.point
    values = trial.equalities - here.jacobian_times(trial.x - origin.x)
    assert isinstance(trial, BarrierPoint)
    slope = np.zeros(origin.x.size)
    unforeseen = unforeseen_slope(origin.inner, trial.inner)
    if unforeseen is not None:
        slope[: unforeseen.size] = unforeseen
    corrected = step.direction + step.equations.solve(slope, values - origin.equalities)[0]
    share = _boundary_share(step.target.parameter)
    length = to_boundary(origin.slacks, here.bounds.changes(corrected), share)
    return np.asarray((length * corrected - longest * step.direction) / longest**2)
