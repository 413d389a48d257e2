"""Between a presolved run and the user's own problem: multipliers, states and the verdict."""

import contextlib

import attrs
import numpy as np

from rsqp._base.arrays import Array, transposed_times
from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._config.settings import Settings
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._engine.warm_start import WarmStart
from rsqp._model.presolved import Presolved
from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledModel, ScaledPoint
from rsqp._model.view import ActiveSet
from rsqp._strategy.basis import NoBasis
from rsqp._strategy.multipliers import refined_multipliers
from rsqp._strategy.step import Position
from rsqp._strategy.values import Iterate

UNCONFIRMED = Verdict(
    "unconfirmed",
    "This point solves the presolved problem, but not the one that was given. "
    "Try the presolve with rsqp.testing.check_strategy, or set presolve = [].",
)


def own_multipliers(state: State) -> tuple[Array, Array]:
    """Of all the user's rows and bounds, in the user's units: ∇f + Jᵀ weights = bounds."""
    point, active, units = state.point, state.iterate.active, state.point.units
    equal = state.errors.multipliers
    if equal is None:
        equal = refined_multipliers(state.iterate, units.sizes)
    weights = units.own_weights(equal, active)
    bounds = point.sample.gradient + transposed_times(point.sample.jacobian, weights)
    binding = np.zeros(point.model.row_lower.size)
    binding[active.rows] = active.multipliers
    bounds[units.free] = -binding[: point.x.size] * units.objective / units.sizes
    return point.model.evaluator.presolved.postsolved(weights, bounds, point.sample.jacobian)


def own_state(state: State) -> State:
    """The state at the same point of the user's own problem."""
    model = state.point.model
    if not model.evaluator.presolved.has_changes:
        return state
    weights, bounds = own_multipliers(state)
    point = ScaledModel(model.evaluator.without_presolve(), model.scales).of(state.point.sample)
    units = point.units
    of_rows = weights * units.constraints / units.objective
    of_bounds = -bounds[units.free] * units.sizes / units.objective
    values = np.concatenate([of_bounds, of_rows[units.unequal]])
    limits = np.where(values > 0, point.model.row_upper, point.model.row_lower)
    rows = ((values != 0) & np.isfinite(limits)).nonzero()[0]
    equal = of_rows[units.equal]
    basis = NoBasis(equal, transposed_times(point.jacobian, equal))
    iterate = Iterate(point, basis, ActiveSet(rows, values[rows]), state.iterate.number)
    return State(algorithm=state.algorithm, position=Position(iterate))


def own_warm_start(point: ScaledPoint, state: State | None) -> WarmStart:
    """It suits a later run with any presolve, or with none."""
    warm = WarmStart.capture(point, state)
    if state is not None and point.model.evaluator.presolved.has_changes:
        with contextlib.suppress(BreakdownError, EvaluationError):
            weights, bounds = own_multipliers(state)
            return attrs.evolve(warm, multipliers=np.concatenate([-bounds, weights]))
    return warm


def presolved_warm_start(warm: WarmStart, presolved: Presolved, start: Sample) -> WarmStart:
    """The multipliers of the dropped rows go to the bounds that stand for them."""
    if warm.multipliers is None or not presolved.dropped.size:
        return warm
    size, multipliers = start.x.size, warm.multipliers.copy()
    weights = np.zeros(multipliers.size - size)
    weights[presolved.dropped] = multipliers[size + presolved.dropped]
    multipliers[:size] += transposed_times(start.jacobian, weights)
    multipliers[size:] -= weights
    return attrs.evolve(warm, multipliers=multipliers)


def checked(verdict: Verdict, state: State | None, settings: Settings) -> Verdict:
    """A success stands if complementarity holds in the user's problem, as in the presolved one.

    The engine has tested all of the user's rows, and the postsolve leaves ∇L as it is.
    """
    if verdict.status != "solved" or state is None:
        return verdict
    point, sample = state.point, state.point.sample
    evaluator = point.model.evaluator
    if not evaluator.presolved.tightenings:
        return verdict
    weights, bounds = own_multipliers(state)
    low, high = evaluator.constraint_limits
    row_gaps = np.where(weights > 0, high - sample.constraints, sample.constraints - low)
    row_gaps -= sample.rounding() + settings.acceptable_feasibility
    bound_gaps = np.where(bounds > 0, sample.x - evaluator.lower, evaluator.upper - sample.x)
    gap = _fall(weights, row_gaps, sample.constraints) + _fall(bounds, bound_gaps, sample.x)
    allowed = 2 * state.errors.gap + settings.acceptable_optimality * point.objective_size
    return verdict if gap <= allowed * point.units.objective else UNCONFIRMED


def _fall(multipliers: Array, gaps: Array, values: Array) -> float:
    """Of f, on the way to the limits. The way to an infinite one counts as the value's size."""
    ways = np.where(gaps < np.inf, np.maximum(gaps, 0.0), np.maximum(1.0, abs(values)))
    return float(abs(multipliers).dot(ways))
