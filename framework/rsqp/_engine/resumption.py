"""Starts the step afresh at a point that no search led to."""

import attrs

from rsqp._base.arrays import largest
from rsqp._engine.progress import Progress
from rsqp._engine.state import UNSTARTED, State
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._strategy.hessian import Guess
from rsqp._strategy.recovery import Resume
from rsqp._strategy.step import Hint

WRONG_SLOPE = 0.1  # a relative change in the gradient, beyond which the old B is not kept


def resumed(
    resume: Resume, state: State, progress: Progress, acceptance: object = UNSTARTED
) -> State:
    """`acceptance` is the state that the acceptance test has kept through a restoration."""
    point = as_scaled(resume.point)
    progress.attempt(resume.note, before=state.point, after=point)
    if resume.keeps_estimates:
        start = state.algorithm.start(point, _estimates(state, point), state.penalty)
    else:
        start = state.algorithm.start(point, Hint(near=state.iterate, previous=state.position))
    if acceptance is not UNSTARTED:
        start = attrs.evolve(start, acceptance=acceptance, follows_restoration=True)
    return progress.jump(start, resume.note)


def _estimates(state: State, point: ScaledPoint) -> Hint:
    iterate = state.iterate
    slope = max(1.0, 1 / point.units.objective, largest(point.gradient))
    guess = None
    # B was learned from the old derivatives, and is no better than they were.
    if largest(point.gradient - state.point.gradient) <= WRONG_SLOPE * slope:
        guess = Guess.of(state.position.curvature, iterate.basis)
    return Hint(
        near=iterate,
        active=iterate.active,
        guess=guess,
        multipliers=iterate.basis.given_multipliers,
    )
