"""Lets the scales follow the iterates."""

import attrs
import numpy as np

from rsqp._base.arrays import largest
from rsqp._engine.progress import Progress
from rsqp._engine.state import State
from rsqp._engine.warm_start import WarmStart
from rsqp._model.scaled import ScaledModel, ScaledPoint
from rsqp._model.snapshot import Snapshot
from rsqp._model.units import Scales
from rsqp._strategy.step import Hint

EVERY = 4  # iterations, after the first few: a look at the scales costs a pass over the Jacobian
FAR_OFF = 100.0  # a factor in the scale of f that is worth a new start to any step
CRAWL = 10  # iterations in which the error does not halve
NEARLY_FEASIBLE, NEARLY_OPTIMAL = 1e-6, 1e-2


def rescaled(state: State, progress: Progress) -> State | None:
    """The state in new units, if the scaling strategy wants them and they are worth their cost."""
    point, number, algorithm = state.point, state.iterate.number, state.algorithm
    is_due = number <= EVERY or number % EVERY == 0
    if not is_due or progress.is_provisional or point.sample is progress.scaled_at:
        return None
    # With a basis a change costs a factorization. In the full space it costs the centring.
    is_cheap = state.iterate.has_basis and algorithm.step.follows_scaling
    if is_cheap and progress.stalls.is_fast:
        return None
    old, evaluator = point.model.scales, point.model.evaluator
    is_crawling = not is_cheap and _is_crawling(state, progress)
    is_fit = point.linearisation is not None  # its f may fall without end, and 1 means nothing
    if not (is_cheap or is_crawling or is_fit or _may_be_far_off(point)):
        return None
    scales = algorithm.scaling.update(old, Snapshot(evaluator, point.sample))
    if scales is not None and not is_cheap and not (is_crawling and _matters(old, scales)):
        scales = _objective_alone(old, scales.objective, is_fit)
    if scales is None:
        return None
    progress.rescale_at(point)
    model = ScaledModel(evaluator, scales)
    if not is_cheap and scales.objective > FAR_OFF * old.objective:  # λ is far off
        return progress.jump(algorithm.start(model.of(point.sample), Hint()), "rescaled")
    warm = WarmStart.capture(point, state)
    warm.offer_columns(model)
    return progress.jump(warm.resume(model.of(point.sample), None, algorithm), "rescaled")


def _is_crawling(state: State, progress: Progress) -> bool:
    """Whether the run crawls where it seems all but done, as when its units hide a long way."""
    if not state.algorithm.step.follows_scaling or progress.stalls.idle < CRAWL:
        return False
    return state.point.is_feasible(NEARLY_FEASIBLE) and state.errors.optimality <= NEARLY_OPTIMAL


def _may_be_far_off(point: ScaledPoint) -> bool:
    """Of the scale of f. This spares a look at all the scales."""
    scale, slope = point.model.scales.objective, largest(point.gradient)
    return scale < 1 or (scale > FAR_OFF and slope < 0.1 * FAR_OFF)


def _matters(old: Scales, wanted: Scales) -> bool:
    """Newton's step is the same in any units of the rows."""
    has_fallen = wanted.objective < old.objective / FAR_OFF
    return has_fallen or not np.array_equal(wanted.variables, old.variables)


def _objective_alone(old: Scales, objective: float, is_fit: bool) -> Scales | None:
    """Towards 1 only: any other change in the slope says more of the way than of the solution."""
    if is_fit:
        is_far_off = not 1 / FAR_OFF < objective / old.objective < FAR_OFF
        return attrs.evolve(old, objective=objective) if is_far_off else None
    has_fallen = max(objective, 1.0) < old.objective / FAR_OFF
    has_risen = old.objective < min(1.0, objective / FAR_OFF)
    if has_fallen:
        return attrs.evolve(old, objective=max(objective, 1.0))
    return attrs.evolve(old, objective=objective) if has_risen else None
