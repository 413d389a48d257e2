"""Newton's step for the barrier problem, under the μ that the `barrier_update` chooses."""

from typing import Any, NamedTuple

import numpy as np

from rsqp.strategy import Array, BarrierUpdate, Centrality, Target, largest
from rsqp_strategies.step.barrier._interior import Interior
from rsqp_strategies.step.barrier._primal_dual import PrimalDual
from rsqp_strategies.step.barrier._problem import BarrierPoint

KEPT = 0.5  # of the violation: a step that leaves more of it in the linearisation does too little
NEGLIGIBLE = 1e-9  # a violation that no step need reduce


class LastStep(NamedTuple):
    """What the `barrier_update` is told of the step before."""

    rule_state: Any = None
    length: float = 0.0
    longest: float = 1.0  # that the bounds allowed
    shifted: int = 0  # the steps in a row that needed δ_w


class NewtonStep(NamedTuple):
    equations: PrimalDual
    point: BarrierPoint  # the origin, under the new μ
    target: Target
    direction: Array
    multiplier_change: Array
    linearised_violation: float  # after the full step


def newton_step(
    here: Interior, equations: PrimalDual, rule: BarrierUpdate, last: LastStep, *, is_convex: bool
) -> NewtonStep:
    bounds, point = here.bounds, here.point
    target = Target(point.model.parameter)
    if bounds.rows.size:
        target = rule.update(last.rule_state, _centrality(here, equations, last, is_convex))
        point = point.with_parameter(target.parameter)
    return step_towards(target, point, here, equations)


def step_towards(
    target: Target, point: BarrierPoint, here: Interior, equations: PrimalDual
) -> NewtonStep:
    """`point` is the origin under the target's μ."""
    bounds = here.bounds
    slope = point.gradient + here.constraint_term
    if target.corrector is not None:
        corrected = slope + bounds.by_row(bounds.signs * target.corrector / point.slacks)
        direction, change = equations.solve(corrected, point.equalities)
        if not slope.dot(direction) < change.dot(point.equalities):  # it would spoil descent
            target = Target(target.parameter, corrector=None, state=target.state)
    if target.corrector is None:
        direction, change = equations.solve(slope, point.equalities)
    return NewtonStep(
        equations=equations,
        point=point,
        target=target,
        direction=direction,
        multiplier_change=change,
        linearised_violation=here.linearised_violation(point, direction),
    )


def refined(step: NewtonStep, here: Interior) -> NewtonStep:
    """The error in a long step can exceed a small violation, which then seems unable to fall."""
    point = step.point
    if step.linearised_violation <= KEPT * point.violation or point.largest_violation < NEGLIGIBLE:
        return step
    residual = point.equalities + here.jacobian_times(step.direction)
    extra, change = step.equations.towards_feasibility(residual)
    violation = here.linearised_violation(point, step.direction + extra)
    if not violation < KEPT * step.linearised_violation:
        return step
    return NewtonStep(
        equations=step.equations,
        point=step.point,
        target=step.target,
        direction=step.direction + extra,
        multiplier_change=step.multiplier_change + change,
        linearised_violation=violation,
    )


def _centrality(
    here: Interior, equations: PrimalDual, last: LastStep, is_convex: bool
) -> Centrality:
    bounds, point = here.bounds, here.point

    def affine_step() -> tuple[Array, Array]:
        values = point.equalities
        if bounds.relaxed.rows.size:  # r vanishes with μ
            values = values.copy()
            values[bounds.relaxed.rows] += point.x[bounds.first_r :]
        in_slacks = bounds.changes(equations.solve(here.slope, values)[0])
        return in_slacks, -here.duals * (1 + in_slacks / point.slacks)

    def centring_step() -> tuple[Array, Array]:
        slope = point.barrier_gradient(parameter=1.0)
        in_slacks = bounds.changes(equations.solve(slope, np.zeros(point.equalities.size))[0])
        return in_slacks, (1 - here.duals * in_slacks) / point.slacks

    total = np.add.reduce(abs(here.multipliers)) + np.add.reduce(here.duals)
    mean = float(total) / (here.multipliers.size + here.duals.size)
    dual_residual = here.dual_residual()
    return Centrality(
        parameter=point.model.parameter,
        slacks=point.slacks,
        duals=here.duals,
        stationarity=largest(dual_residual),
        violation=point.largest_violation,
        scale=max(1.0, mean / 100),
        length=last.length,
        longest=last.longest,
        is_convex=is_convex,
        affine_step=affine_step,
        centring_step=centring_step,
        dual_residual=dual_residual,
        primal_residual=point.equalities,
    )
