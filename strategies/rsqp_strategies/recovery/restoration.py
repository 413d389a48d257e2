import contextlib
import itertools
from collections.abc import Iterator

import attrs

from rsqp import EvaluationError
from rsqp.strategy import (
    BreakdownError,
    Finding,
    Outcome,
    Point,
    Recovery,
    Resume,
    Situation,
    option,
)
from rsqp_strategies.recovery.other_step import NOTE as HAND_OVER

SHORT_WAY = 20  # steps of a restoration that only corrects a probe


@attrs.frozen
class Restoration(Recovery):
    """After a failure at an infeasible point, runs the config's `restoration`."""

    name = "restoration"
    max_attempts: int = option(20, "The most restorations under one step.", at_least=1)
    hand_over_up_to: int = option(
        0,
        "With a Hessian, d > 0 and up to so many variables, a reduced step's `then` goes first.",
        at_least=0,
    )

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        notes = [attempt.note for attempt in reversed(situation.history)]
        count = [*itertools.takewhile(lambda note: note != HAND_OVER, notes)].count(self.name)
        start, end = situation.iterate.point, None
        if situation.is_feasible or count >= self.max_attempts:
            return
        if self._hands_over(situation):
            yield Resume(situation.start, HAND_OVER, other_step=True)
            return
        with contextlib.suppress(BreakdownError, EvaluationError):
            for end in situation.restoration.restore(start, situation.tolerance, situation.tools):
                yield end
                if end.point is not start and not end.is_stuck and situation.is_restored(end.point):
                    break
        if end and end.is_stuck and not end.point.is_feasible(situation.tolerance):
            yield Finding("infeasible", end.point)
        elif end and end.point is not start:
            yield Resume(end.point, self.name, ends_restoration=True)

    def _hands_over(self, situation: Situation) -> bool:
        point = situation.iterate.point
        if not (situation.has_other_step and situation.iterate.has_basis):
            return False
        if point.x.size <= point.equalities.size:  # then the restoration is the whole solve
            return False
        return point.x.size <= self.hand_over_up_to and point.model.has_hessian


def made_feasible(point: Point, situation: Situation) -> Point | None:
    """By a few steps of the restoration, which may hand back before it is there."""
    with contextlib.suppress(BreakdownError, EvaluationError):
        start, tolerance = None, situation.tolerance
        while point.is_defined and not point.is_feasible(tolerance):
            if start is not None and point.violation > 0.01 * start.violation:
                return None
            start, steps = point, situation.restoration.restore(point, tolerance, situation.tools)
            for restored in itertools.islice(steps, SHORT_WAY):
                point = restored.point
        return point if point.is_defined else None
    return None
