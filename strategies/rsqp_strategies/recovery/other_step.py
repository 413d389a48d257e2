from collections.abc import Iterator

import attrs
import numpy as np

from rsqp.strategy import Iterate, Outcome, Point, Recovery, Resume, Situation, option

NOTE = "hand-over"
NEAR = 1e-3  # of f


@attrs.frozen
class OtherStep(Recovery):
    """Solves again with the step's `then`, if the first step fails or is slow.

    The other step begins at the start, since the first may have led into a dead end.
    """

    name = "other-step"
    patience: int = option(
        50, "A run is slow if its error does not halve in so many iterations, plus d.", at_least=1
    )

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        if situation.has_other_step and not situation.is_acceptable:
            yield Resume(situation.start, NOTE, other_step=True)

    def when_slow(self, situation: Situation) -> Iterator[Outcome]:
        point = situation.iterate.point
        is_first = all(own.note != NOTE for own in situation.history)
        freedom = max(0, point.x.size - point.equalities.size)
        if not situation.has_other_step or situation.idle <= self.patience + is_first * freedom:
            return
        if not (is_first and point.model.has_hessian and not situation.iterate.has_basis):
            yield from self.after_failure(situation)
        elif situation.is_feasible and not situation.is_convex:
            # One shift of all of W damps every variable, and a reduced step repairs B in parts.
            # Where Newton's own steps crawl, reduced ones do no better.
            yield Resume(point, NOTE, other_step=True)

    def at_solution(self, situation: Situation) -> Iterator[Outcome]:
        """The engine returns to this solution unless the other step finds a lower one."""
        if not situation.has_other_step:
            return
        iterate, start = situation.iterate, situation.start
        if left := [own.before for own in situation.history if own.note == NOTE]:
            may_gain = _was_closer(left[0], iterate.point, situation.tolerance)
        else:
            may_gain = situation.cause == "converged" and _is_held_by_the_start(iterate, start)
        if may_gain:
            yield Resume(start, NOTE, other_step=True)


def _was_closer(left: Point, point: Point, tolerance: float) -> bool:
    """Whether the first step, which was only slow, may have been closer to this same solution."""
    is_near = point.objective - left.objective < NEAR * point.objective_size
    is_lower = left.objective < point.objective - 1e-6 * point.objective_size
    return is_near and is_lower and left.is_feasible(tolerance)


def _is_held_by_the_start(iterate: Iterate, start: Point) -> bool:
    """Whether a variable that the constraints depend on has never had a reason to leave its bound.

    In a model with no initial values, each factor of a product keeps the other at zero.
    """
    point, model = iterate.point, iterate.point.model
    stayed = (start.x == model.lower) | (start.x == model.upper)
    if not (np.count_nonzero(stayed) and iterate.has_basis and iterate.basis.dimension):
        return False
    stayed &= abs(point.x - start.x) <= 1e-9 * (1 + abs(start.x))
    stayed[iterate.active.rows[iterate.active.rows < stayed.size]] = False
    if model.is_simulator or not (stayed.any() and point.equalities.size and point.gradient.any()):
        return False
    frame, held = iterate.frame(iterate.firm_rows())
    stayed[stayed] = (
        abs(iterate.basis.rows(stayed.nonzero()[0]) @ frame[held:].T).sum(axis=1) > 1e-6
    )
    trial = model.at(point.x + 1e-2 * stayed * np.where(start.x == model.lower, 1, -1))
    return bool(
        stayed.any() and trial.is_defined and abs(trial.jacobian - point.jacobian).max() > 1e-6
    )
