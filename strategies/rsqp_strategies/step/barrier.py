from collections.abc import Mapping

import attrs
import numpy as np

from rsqp.strategy import (
    Accepted,
    ActiveSet,
    Array,
    BreakdownError,
    Estimate,
    Hint,
    Iterate,
    NoBasis,
    Point,
    Position,
    Proposal,
    Step,
    StepStrategy,
    Strategy,
    Structure,
    Toolkit,
    clip,
    is_finite,
    largest,
    option,
    transposed_times,
)
from rsqp_strategies._saddle_system import STATIC
from rsqp_strategies.step._entry import enter
from rsqp_strategies.step._full_hessian import FullHessian, Source, without_matrix
from rsqp_strategies.step._interior import BarrierPoint, Interior, to_boundary
from rsqp_strategies.step._primal_dual import History, PrimalDual, convexified
from rsqp_strategies.step._weight import FREE, lowered, predicted

DUAL_SPREAD = 1e10  # κ_Σ: how far a limit's dual may stray from weight / gap
BLOCKED = 0.03  # a longest step below this, far from feasibility, shows a weight that is too small
FAR = 1e-2  # that violation
EXPLODED = 10.0  # times the violation
WILD = 100.0  # times ‖x‖∞
MAX_RAISES = 8
RAY = 1e8  # a step this long, with no curvature, is held back by the factorization alone
SETTLED = 1e-5  # with a larger weight, the barrier's own curvature may hide a saddle


@attrs.frozen(eq=False)
class _Memory:
    here: Interior
    source: Source
    history: History = attrs.field(factory=History)
    raises: int = 0  # of the weight, so far
    room: float = FREE  # the last step's longest length; at most FREE if the search cut it
    changes: tuple[Array, Array] | None = None  # in λ and in the duals, once a step is proposed


@attrs.frozen
class Barrier(StepStrategy):
    """A primal-dual interior-point step from one sparse LDLᵀ, for any degrees of freedom."""

    name = "barrier"
    follows_scaling = False  # each change of scale loses the slacks and the centring
    initial: float = option(0.1, "The barrier's first weight.", above=0)
    push: float = option(
        1e-2, "The start is moved this far inside its limits, relatively.", above=0, below=0.5
    )
    curvature: str = option(
        "automatic", "Where W comes from.", choices=("automatic", "differences", "lbfgs")
    )
    max_colours: int = option(40, "Use L-BFGS where differences take more gradients.", at_least=0)
    memory: int = option(10, "How many secant pairs L-BFGS keeps.", at_least=1)

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if structure.is_simulator:
            return "it needs the Jacobian, which a simulator keeps. Choose 'reduced-qp'."
        return None

    def start(self, point: Point, hint: Hint, tools: Toolkit) -> Position:
        here, model = enter(point, hint, self.initial, self.push), point.model
        source = Source()
        if not (model.has_hessian and self.curvature == "automatic"):
            most = self.max_colours if model.has_gradient and self.curvature != "lbfgs" else 0
            source = without_matrix(here.point.inner, False, most)
        return Position(
            here.iterate(hint.near.number if hint.near else 1), None, _Memory(here, source)
        )

    def propose(self, position: Position, tools: Toolkit) -> Proposal:
        memory: _Memory = position.memory
        here, number = memory.here, position.iterate.number
        source, hessian = self._hessian(here, memory.source)
        system, history = convexified(here, hessian, memory.history, tools.meter)
        point, bend, direction, change = _direction(memory, system)
        if not here.multipliers.any() and change.any() and _is_wild(point, direction):
            # Without λ, W lacks the constraints' curvature. So begin with the λ that fits best.
            fitted = _fitted(here, tools)
            memory = _Memory(
                attrs.evolve(here, multipliers=fitted if fitted.any() else change),
                source,
                History(history.layout),
            )
            return self.propose(attrs.evolve(position, memory=memory), tools)
        direction = _stretched(direction, point, system)
        limits, weight = here.limits, point.model.weight
        widening = limits.signs * direction.take(limits.rows)
        longest = to_boundary(point.room, widening, max(0.99, 1 - weight))

        def correction(trial: Point) -> Array:
            values = (trial.equalities - (1 - longest) * point.equalities) / longest**2
            extra = system.solve(np.zeros(direction.size), values)[0]
            narrowing = longest**2 * limits.signs * extra.take(limits.rows)
            return extra * to_boundary(point.room + longest * widening, narrowing, 0.9)

        changes = change, (weight - bend - here.duals * widening) / point.room - here.duals
        raises = memory.raises + (weight > here.point.model.weight)
        memory = _Memory(here, source, system.tuned(history), raises, longest, changes)
        is_convex = (
            not (system.shift or source.secant) and largest(here.duals * point.room) < SETTLED
        )
        return Proposal(
            Position(position.iterate, None, memory, is_convex=is_convex),
            _step(here, direction, system, hessian.source),
            correction,
            longest,
            origin=Iterate(
                point, NoBasis(here.multipliers + change, here.pull), ActiveSet(), number
            ),
            is_new_problem=point is not here.point,
        )

    def advance(
        self, position: Position, accepted: Accepted, number: int, tools: Toolkit
    ) -> Position:
        memory, point = position.memory, accepted.point
        assert isinstance(point, BarrierPoint) and isinstance(memory, _Memory) and memory.changes
        before, (change, dual_change), weight = memory.here, memory.changes, point.model.weight
        duals = (
            before.duals
            + to_boundary(before.duals, dual_change, max(0.99, 1 - weight)) * dual_change
        )
        central = weight / point.room
        duals = clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
        here, source = (
            Interior(point, before.multipliers + accepted.length * change, duals),
            memory.source,
        )
        if source.secant is not None:
            old, size = before.point.inner, point.inner.x.size
            y = (
                here.slope[:size]
                - old.gradient
                - transposed_times(before.jacobian, here.multipliers)
            )
            source = Source(secant=source.secant.updated(point.inner.x - old.x, y, self.memory))
        room = memory.room if accepted.length == memory.room else min(memory.room, FREE)
        memory = _Memory(here, source, memory.history, memory.raises, room)
        shift = {"shift": memory.history.shift} if memory.history.streak else {}
        details = ({"weight": weight} if point.room.size else {}) | shift
        return Position(
            here.iterate(number), None, memory, ("shifted",) * bool(shift), details=details
        )

    def _hessian(self, here: Interior, source: Source) -> tuple[Source, FullHessian]:
        while (hessian := source.at(here.point.inner, *here.weights)) is None:
            source = without_matrix(here.point.inner, True, self.max_colours)
        return source, hessian


def _direction(
    memory: _Memory, system: PrimalDual
) -> tuple[BarrierPoint, Array | float, Array, Array]:
    """The point under the new weight, Mehrotra's correction, and the changes in v and λ."""
    here, limits = memory.here, memory.here.limits
    is_blocked = memory.room < BLOCKED and here.point.largest_violation > FAR
    weight = (
        5 * here.point.model.weight if is_blocked and memory.raises < MAX_RAISES else lowered(here)
    )
    may_probe = memory.room > FREE and limits.rows.size and not system.shift
    probe = predicted(here, system, weight) if may_probe else None
    point = here.point.weighted(probe[0] if probe else weight)
    slope = point.gradient + here.pull
    if probe:
        direction, change = system.solve(
            slope + limits.by_row(limits.signs * probe[1] / point.room), point.equalities
        )
        if slope.dot(direction) < change.dot(
            point.equalities
        ):  # else the correction spoils descent
            return point, probe[1], direction, change
    direction, change = system.solve(slope, point.equalities)
    if not is_finite(direction):
        raise BreakdownError("the step is not finite")
    return point, 0.0, direction, change


def _is_wild(point: BarrierPoint, direction: Array) -> bool:
    """Whether the step makes the violation explode."""
    limits = point.model.limits
    longest = to_boundary(point.room, limits.signs * direction.take(limits.rows), 0.99)
    trial = point.model.at(point.x + longest * direction)
    return not trial.is_defined or trial.violation > EXPLODED * max(1.0, point.violation)


def _fitted(here: Interior, tools: Toolkit) -> Array:
    """The least-squares λ."""
    system = PrimalDual(here, FullHessian("", None, 1.0), 0.0, None, STATIC, tools.meter)
    residual = here.slope - here.limits.by_row(here.limits.signs * here.duals)
    return system.solve(residual, np.zeros(here.multipliers.size))[1]


def _stretched(direction: Array, point: BarrierPoint, system: PrimalDual) -> Array:
    """Along a ray with no curvature the steps must grow, or `unbounded` is never reached."""
    reach = largest(direction)
    if reach > RAY and system.curvature(direction) < -0.1 * point.gradient.dot(direction):
        return direction * max(1.0, WILD * largest(point.x) / reach)
    return direction


def _step(here: Interior, direction: Array, system: PrimalDual, source: str) -> Step:
    """All of the direction counts as the null-space step, since it comes in one piece."""
    point, size = here.point, here.point.inner.x.size
    left = point.equalities + here.jacobian @ direction[:size]
    left[point.inner.equalities.size :] -= direction[size:]
    decrease = max(0.0, point.violation - float(np.abs(left).sum()))
    relaxation = 1 - decrease / point.violation if point.violation else 0.0
    curvature = max(0.0, system.curvature(direction))
    return Step(
        direction,
        np.zeros(direction.size),
        direction,
        Estimate(np.zeros(0), source),
        ActiveSet(),
        relaxation,
        decrease,
        curvature,
    )
