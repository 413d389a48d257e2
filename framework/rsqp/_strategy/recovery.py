"""The kind `recovery`: what to try after a failure, in a slow run, or at a doubtful KKT point."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import attrs

from rsqp._base.arrays import Array
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Contract, Promise, require, require_array
from rsqp._strategy.restoration import Restoration, Restored
from rsqp._strategy.toolkit import Toolkit
from rsqp._strategy.values import Iterate

FINDINGS = ("within_noise", "nonsmooth", "degenerate", "infeasible")


@attrs.frozen(eq=False)
class Resume:
    """A point to go on from. The step, the penalty and the search start afresh there."""

    point: Point  # from `model.at`, or one of the situation's
    note: str  # a word for the log, and for `Situation.history`
    keeps_estimates: bool = False  # True to keep B, the multipliers and the penalty parameter
    other_step: bool = False  # True to change to the other step: where it paused, or else here
    ends_restoration: bool = False  # True if a restoration led here: the acceptance keeps its state


@attrs.frozen(eq=False)
class Finding:
    """A claim about a point. The engine checks it, and passes over it if it does not hold."""

    kind: str  # "within_noise", "nonsmooth" or "degenerate" for a solution; or "infeasible"
    point: Point  # of which it is claimed
    multipliers: Array | None = None  # λ, which a solution needs
    active: ActiveSet = attrs.field(factory=ActiveSet)  # with ν
    samples: tuple[tuple[float, Point], ...] = ()  # if "nonsmooth": weights of nearby gradients


@attrs.frozen(eq=False)
class Attempt:
    """An earlier `Resume` of this run."""

    note: str  # the same word
    before: Point  # the best point then, in today's units
    after: Point  # where the run went on


@attrs.frozen(eq=False)
class Situation:
    """What a recovery may look at. Each method of `Recovery` lists its causes."""

    cause: str  # why it is called
    iterate: Iterate  # the best so far, with its multipliers
    is_feasible: bool  # whether that is feasible, to the acceptable tolerance
    is_acceptable: bool  # whether it counts as solved if nothing more can be gained
    is_provisional: bool  # whether the last step was one that a watchdog may take back
    is_convex: bool  # whether the step knows W to curve up there
    tolerance: float  # on the violation, for `Point.is_feasible`
    idle: int  # iterations since the KKT error last halved
    trail: tuple[Array, ...]  # x where the last few steps began, with up to 1000 variables
    history: tuple[Attempt, ...]  # the oldest first
    start: Point  # of the run
    has_other_step: bool  # whether `Resume.other_step` is possible
    is_restored: Callable[[Point], bool]  # the acceptance test's word on a restoration's point
    restoration: Restoration  # the config's
    tools: Toolkit  # for a restoration, or a basis


Outcome: TypeAlias = Restored | Resume | Finding | str


class Recovery(Strategy):
    """One entry in an ordered list. The first that yields a `Resume`, or a true `Finding`, decides.

    Each method is a generator, which may yield nothing. Before its answer it may yield a `Restored`
    for each point on its way, which counts as an iteration, and sentences for the run's message.
    """

    kind = "recovery"
    needs_basis = False  # `Toolkit.with_basis` builds one

    def with_settings(self, settings: Mapping[str, Any]) -> "Recovery | None":
        """Called before a run, with the config's top-level keys. None turns the recovery off."""
        return self

    def after_failure(self, situation: Situation) -> Iterable[Outcome]:
        """The cause is "blocked" if the steps get no nearer to feasibility, or "breakdown"."""
        return ()

    def when_slow(self, situation: Situation) -> Iterable[Outcome]:
        """Called at every fifth iteration since the error last halved. The cause is "slow"."""
        return ()

    def at_solution(self, situation: Situation) -> Iterable[Outcome]:
        """Called before a success. The cause is what `Result.termination` would be."""
        return ()


def _form(_: Any, outcome: Outcome, situation: Situation) -> None:
    found = type(outcome).__name__
    require(
        isinstance(outcome, Outcome),
        f"it must yield Resume, Finding, Restored or str, found {found}",
    )
    if isinstance(outcome, str):
        return
    here = situation.iterate.point
    require(isinstance(outcome.point, type(here)), f"{found} takes a Point from model.at")
    require_array(outcome.point.x, here.x.shape, "the point")
    if isinstance(outcome, Finding):
        require(outcome.kind in FINDINGS, f"a Finding's kind is one of {', '.join(FINDINGS)}")
        if outcome.kind != "infeasible":
            require_array(outcome.multipliers, here.equalities.shape, "λ")
            require_array(outcome.active.multipliers, outcome.active.rows.shape, "ν")
    elif isinstance(outcome, Resume):
        require(situation.has_other_step or not outcome.other_step, "there is no other step")


def _substance(_: Any, outcome: Outcome, situation: Situation) -> None:
    if isinstance(outcome, Resume):
        require(
            outcome.point.is_defined, "it resumes where the model fails. Test point.is_defined."
        )
        same = [own for own in situation.history if (own.after.x == outcome.point.x).all()]
        require(len(same) < 20, "it resumes at one point again and again. Look at the history.")


OCCASIONS = ("after_failure", "when_slow", "at_solution")
CONTRACT: Contract = dict.fromkeys(OCCASIONS, Promise(_form, _substance, yields=True))
