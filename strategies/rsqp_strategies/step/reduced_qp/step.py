from collections.abc import Mapping

import attrs

from rsqp.strategy import (
    DENSE_LIMIT,
    Accepted,
    Basis,
    Estimate,
    Guess,
    Hint,
    Iterate,
    Move,
    Point,
    Position,
    Proposal,
    StepStrategy,
    Strategy,
    Structure,
    Subproblem,
    Toolkit,
    option,
)
from rsqp_strategies.step.reduced_qp._direction import Direction
from rsqp_strategies.step.reduced_qp._qp import Damped

MAX_QP_FREEDOM = 3000
MAX_QP_ENTRIES = 2 * DENSE_LIMIT


@attrs.frozen
class ReducedQP(StepStrategy):
    """Reduced-Hessian SQP: a range-space step, and a null-space step from a small dense QP."""

    name = "reduced-qp"
    uses = ("basis", "hessian", "cross_term")
    negligible_violation: float = option(
        1e-10, "Below this violation, an ill-conditioned range step may be left out.", at_least=0
    )

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        entries = (structure.variables + structure.limits) * structure.freedom
        if not structure.limits or _fits(structure.freedom, entries):
            return None
        return (
            f"Bounds and inequalities need a dense QP, and this one is too large: it has "
            f"{structure.freedom:,} degrees of freedom (the limit is {MAX_QP_FREEDOM:,}) and "
            f"{entries:,} entries (the limit is {MAX_QP_ENTRIES:,}). Choose 'barrier'."
        )

    def start(self, point: Point, hint: Hint, tools: Toolkit) -> Position:
        near = hint.near if hint.near and hint.near.has_basis else None
        guess = hint.guess
        if near is not None and near.point is point:
            basis = near.basis
        else:
            basis = tools.decompose(point, near.basis if near else None)
        if guess is not None and hint.null_space is not None:
            guess = guess.carried(hint.null_space, basis)
        elif near is None or not (basis is near.basis or basis.continues(near.basis)):
            guess = None
        active = hint.active if hint.multipliers is None else point.binding(hint.active)
        iterate = Iterate(point, basis, active, near.number if near else 1)
        return Position(iterate, tools.hessian.start(iterate, guess))

    def propose(self, position: Position, tools: Toolkit) -> Proposal:
        """Steps 1 to 5 of docs/method.md. The position's memory is the cross term's state."""
        iterate, curvature = position.iterate, position.curvature
        assert curvature is not None
        direction = Direction(iterate, curvature, self.negligible_violation)

        def basis_at(probe: Point) -> Basis:
            return tools.decompose(probe, iterate.basis)

        subproblem = Subproblem(
            iterate=iterate,
            curvature=curvature,
            range_step=direction.range_step,
            solve=direction.solve,
            basis_at=basis_at,
        )
        cross_term = tools.cross_term.estimate(position.memory, subproblem)
        return _proposal(position, direction, cross_term)

    def advance(
        self, position: Position, accepted: Accepted, number: int, tools: Toolkit
    ) -> Position:
        """Steps 8 to 11: the new basis, and the updates."""
        before, point, step = position.iterate, accepted.point, accepted.line.step
        assert position.curvature is not None
        point.gradient, point.inequality_jacobian  # noqa: B018 - reading them evaluates
        after = Iterate(point, tools.decompose(point, before.basis), before.active, number)
        continues = after.basis.continues(before.basis)
        if continues:
            move = Move(before=before, after=after, step=step, length=accepted.length)
            cross_term, correction = tools.cross_term.update(position.memory, move)
            curvature = tools.hessian.update(position.curvature, move, correction)
        else:
            guess = Guess.of(position.curvature, before.basis)
            if guess is not None:
                guess = guess.carried(before.basis.matrix(), after.basis)
            curvature = tools.hessian.start(after, guess)
            cross_term = None
        notes, details = [], {}
        if curvature.skipped:
            notes.append("skipped-update")
        if not continues:
            notes.append("basis-change")
        if step.relaxation:
            notes.append("elastic")
            details["kept"] = 1 - step.relaxation
        return Position(after, curvature, memory=cross_term, notes=tuple(notes), details=details)


def _fits(freedom: int, entries: int) -> bool:
    return freedom <= MAX_QP_FREEDOM and entries <= MAX_QP_ENTRIES


def _proposal(position: Position, direction: Direction, cross_term: Estimate) -> Proposal:
    iterate, curvature = position.iterate, position.curvature
    assert curvature is not None
    step = direction.solve(cross_term)

    def within(radius: float) -> Proposal:
        bounded = Direction(iterate, curvature, negligible=0.0, radius=radius)
        return _proposal(position, bounded, cross_term)

    def damped(damping: float) -> Proposal:
        shorter = direction.with_curvature(Damped(curvature, damping))
        return _proposal(position, shorter, cross_term)

    updated = iterate
    if step.active is not iterate.active:
        updated = Iterate(iterate.point, iterate.basis, step.active, iterate.number)
    is_convex = bool(curvature.is_measured_convex)
    can_bound = _fits(iterate.basis.dimension, iterate.basis.dimension * iterate.basis.size)
    return Proposal(
        Position(updated, curvature, memory=position.memory, is_convex=is_convex),
        step,
        correction=direction.correction,
        within=within if can_bound else None,
        damped=damped if can_bound else None,
    )
