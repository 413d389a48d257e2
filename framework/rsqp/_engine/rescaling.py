"""Lets the scales follow the iterates."""

import attrs

from rsqp._engine.progress import Progress
from rsqp._engine.state import State
from rsqp._engine.warm_start import WarmStart
from rsqp._model.scaled import ScaledModel
from rsqp._model.snapshot import Snapshot
from rsqp._strategy.step import Hint

EVERY = 4  # iterations, after the first few: a look at the scales costs a pass over the Jacobian
FAR_OFF = 100.0  # a factor in the scale of f that is worth a new start to any step


def rescaled(state: State, progress: Progress) -> State | None:
    """The state in new units, if the scaling strategy wants them."""
    point, number, algorithm = state.point, state.iterate.number, state.algorithm
    if (
        (number > EVERY and number % EVERY)
        or progress.is_provisional
        or (progress.stalls.is_fast and algorithm.step.follows_scaling)  # not worth a factorization
        or point.sample is progress.scaled_at
    ):
        return None
    old, evaluator = point.model.scales, point.model.evaluator
    if (scales := algorithm.scaling.update(old, Snapshot(evaluator, point.sample))) is None:
        return None
    if not algorithm.step.follows_scaling:
        # A slope that grows says more of the way than of the solution, unless it began near zero.
        ratio = scales.objective / old.objective
        if not (ratio < 1 / FAR_OFF or (ratio > FAR_OFF and old.objective < 1)):
            return None
        scales = attrs.evolve(old, objective=scales.objective)
    progress.scaled_at, model = point.sample, ScaledModel(evaluator, scales)
    if scales.objective > old.objective and not algorithm.step.follows_scaling:  # λ is far off
        return progress.jump(algorithm.start(model.of(point.sample), Hint()), "rescaled")
    warm = WarmStart.capture(point, state)
    warm.offer_columns(model)
    return progress.jump(warm.resume(model.of(point.sample), None, algorithm), "rescaled")
