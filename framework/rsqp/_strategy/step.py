"""The kind `step`: the direction, and the multipliers that come with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest, total
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_close,
    require_number,
    require_type,
)
from rsqp._strategy.globalization import Accepted
from rsqp._strategy.hessian import Curvature, Guess, WholeHessian
from rsqp._strategy.toolkit import Toolkit
from rsqp._strategy.values import Iterate, Step


@attrs.frozen(eq=False)
class Hint:
    """What is known when a step strategy starts. It may ignore any part."""

    near: Iterate | None = None  # at this point or an earlier one, for its basis and its number
    active: ActiveSet = attrs.field(factory=ActiveSet)  # from a warm start, say
    guess: Guess | None = None  # an earlier B
    null_space: Array | None = None  # the Z that `guess` belongs to, if not that of `near`
    multipliers: Array | None = None  # λ; `active` may then hold rows that are far from binding
    previous: "Position | None" = None  # where the step was, if a recovery goes on from it


@attrs.frozen(eq=False)
class Position:
    """A step strategy's state."""

    iterate: Iterate  # the engine's verdict is on this point and these multipliers
    curvature: Curvature | None = None  # B, if it has one, for warm starts
    memory: Any = None  # whatever else it keeps
    notes: tuple[str, ...] = ()  # words for the log, on the move that led here
    is_convex: bool = False  # True if W is known to curve up, so that no saddle is looked for
    details: Mapping[str, float] = attrs.field(factory=dict)  # figures for the log, on that move
    whole_hessian: WholeHessian | None = None  # W at this point, which spares measuring it again


@attrs.frozen(eq=False)
class Proposal:
    """A step, from which the engine makes a `Line`."""

    position: Position  # the one given, with the multipliers that the step has found
    step: Step  # from there
    correction: Callable[[Point], Array | None] = lambda trial: None  # as in `Line`
    longest: float = 1.0  # the largest step length allowed
    within: Callable[[float], "Proposal"] | None = None  # the step again, within a radius
    origin: Iterate | None = None  # in the step's own problem, if the search is to run in that
    is_new_problem: bool = False  # True if that has changed: the search then starts afresh
    damped: Callable[[float], "Proposal"] | None = None  # the step again, as in `Line.damped`


class StepStrategy(Strategy, ABC):
    """Makes the direction, and keeps whatever that takes from one iteration to the next."""

    kind = "step"
    uses: ClassVar[tuple[str, ...]] = ()  # the kinds that it calls through the `Toolkit`
    follows_scaling: ClassVar[bool] = True  # if False, only f is ever scaled again

    @abstractmethod
    def start(self, point: Point, hint: Hint, tools: Toolkit) -> Position:
        """Called at the first point, and after a restart, a restoration or a change of scale."""

    @abstractmethod
    def propose(self, position: Position, tools: Toolkit) -> Proposal:
        """Called once an iteration, before the test for convergence."""

    @abstractmethod
    def advance(
        self, position: Position, accepted: Accepted, number: int, tools: Toolkit
    ) -> Position:
        """Called after each search, with the position of the accepted line's proposal.

        `number` is for the new iterate. If this raises `BreakdownError` or
        `rsqp.EvaluationError`, the search is repeated on a line of half the length.
        """


def _position_form(_: Any, position: Position, *arguments: Any) -> None:
    require_type(position, Position, "a step strategy")
    iterate = position.iterate
    require(isinstance(iterate, Iterate), "a Position takes an Iterate")
    require_array(iterate.active.multipliers, iterate.active.rows.shape, "ν")
    if (given := iterate.basis.given_multipliers) is not None:
        require_array(given, iterate.point.equalities.shape, "λ")


def _proposal_form(own: Any, proposal: Proposal, *arguments: Any) -> None:
    require_type(proposal, Proposal, "propose")
    _position_form(own, proposal.position)
    step, shape = proposal.step, (proposal.origin or proposal.position.iterate).point.x.shape
    require(isinstance(step, Step), "a Proposal takes a Step")
    require_array(step.direction, shape, "the direction")
    require_array(step.range_step, shape, "the range step")
    for name in ("relaxation", "decrease", "curvature"):
        require_number(getattr(step, name), f"the step's {name}")
    require_number(proposal.longest, "longest")


def _proposal_substance(_: Any, proposal: Proposal, *arguments: Any) -> None:
    _check_step(proposal)
    radius = largest(proposal.step.direction) / 4
    if proposal.within and radius > 1e-6:
        shorter = proposal.within(radius)
        _check_step(shorter)
        length = shorter.longest * largest(shorter.step.direction)
        require(length <= 1.001 * radius, f"within({radius:.3g}) gives a step of {length:.3g}")


def _check_step(proposal: Proposal) -> None:
    _check_signs(proposal.position.iterate)
    require(0 < proposal.longest <= 1, f"longest must lie in (0, 1], found {proposal.longest}")
    step, point = proposal.step, (proposal.origin or proposal.position.iterate).point
    model, scale = point.model, largest(step.direction)
    end = point.x + proposal.longest * step.direction
    require_close(end, np.maximum(end, model.lower), scale, "the step crosses a lower bound")
    require_close(end, np.minimum(end, model.upper), scale, "the step crosses an upper bound")
    values = point.inequalities + point.inequality_jacobian @ step.direction
    allowed = np.clip(values, model.row_lower[model.size :], model.row_upper[model.size :])
    left = total(point.equalities + point.jacobian @ step.direction) + total(values - allowed)
    require(
        step.decrease <= max(0.0, point.violation - left) + 1e-6 * (1 + scale + point.violation),
        f"decrease is {step.decrease:.3g}, but should be at most {point.violation - left:.3g}",
    )


def _check_signs(iterate: Iterate) -> None:
    active, model = iterate.active, iterate.point.model
    rows = active.rows
    bounds = np.where(active.multipliers > 0, model.row_upper[rows], model.row_lower[rows])
    require(
        np.isfinite(bounds[active.multipliers != 0]).all(),
        "ν must be positive at an upper bound, and negative at a lower one",
    )


CONTRACT: Contract = {
    "start": Promise(_position_form),
    "propose": Promise(_proposal_form, _proposal_substance),
    "advance": Promise(_position_form),
}
