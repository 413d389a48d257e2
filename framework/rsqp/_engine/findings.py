"""Checks a recovery's claim that a point is a solution, from the model's own derivatives."""

import numpy as np

from rsqp._base.arrays import Array, largest, norm, transposed_times
from rsqp._engine.state import Algorithm, State
from rsqp._engine.termination import Termination
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import ActiveSet, Point
from rsqp._strategy.basis import NoBasis
from rsqp._strategy.recovery import Finding
from rsqp._strategy.step import Position
from rsqp._strategy.values import Iterate

NEARBY = 1e-2  # the relative distance of sampled gradients, as a weighted root mean square
DRIFT = 1e-6  # of f: a fall below this is no reason to give up an acceptable point


def confirmed(finding: Finding, state: State, termination: Termination) -> State | None:
    """The state at the finding's point and multipliers, if it holds."""
    point, equal, active = as_scaled(finding.point), finding.multipliers, finding.active
    settings = termination.settings
    if equal is None or point.model.is_simulator or not termination.is_nearly_feasible(point):
        return None
    allowed = settings.acceptable_optimality * point.slope_sizes
    allowed_fall = settings.acceptable_optimality * point.objective_size
    residual: Array | None = _slope(point, equal, active)
    if finding.kind == "nonsmooth":
        residual = _sampled_slope(finding, equal, allowed_fall + point.rounding)
    if residual is None:
        return None
    if finding.kind == "within_noise":
        errors = point.slope_errors(equal, active, measure=True)
        # Noise as large as the slopes themselves would pass any point, as far out on a ray.
        if not (errors < np.inf).all() or (abs(residual) > 2 * point.slope_sizes).any():
            return None
        allowed = allowed + errors * point.x.size**0.5
        allowed_fall += point.measure_noise()
    has_slack = np.append(0 * point.x, point.excess)[active.rows] == 0
    gap = abs(active.multipliers).dot(point.gaps(active) * has_slack)
    if (abs(residual) > allowed).any() or gap > allowed_fall:
        return None
    basis = NoBasis(equal, transposed_times(point.jacobian, equal))
    iterate = Iterate(point, basis, active, state.iterate.number)
    return State(algorithm=state.algorithm, position=Position(iterate))


def without_objective(
    point: ScaledPoint, algorithm: Algorithm, termination: Termination
) -> State | None:
    """The state at a feasible point where f has no slope, so that zero multipliers will do."""
    if point.gradient.nonzero()[0].size or point.model.is_simulator or not point.equalities.size:
        return None
    if not termination.is_feasible(point):
        return None
    basis = NoBasis(0 * point.equalities, 0 * point.x)
    iterate = Iterate(point, basis, ActiveSet(), number=1)
    return State(algorithm=algorithm, position=Position(iterate))


def _slope(point: Point, equal: Array, active: ActiveSet) -> Array:
    return np.asarray(point.adjusted_gradient(active) + transposed_times(point.jacobian, equal))


def _sampled_slope(finding: Finding, equal: Array, allowed_fall: float) -> Array | None:
    """A convex combination of ∇L at nearby points: a subgradient in Goldstein's sense."""
    centre, weights = finding.point, np.array([weight for weight, _ in finding.samples])
    if not weights.size or weights.min() < 0 or not weights.sum() > 0:
        return None
    weights = weights / weights.sum()
    points = [point for _, point in finding.samples]
    moves = np.array([point.x for point in points]) - centre.x
    slopes = np.array([_slope(point, equal, finding.active) for point in points])
    distances = [norm(move / np.maximum(1.0, abs(centre.x))) for move in moves]
    # Along each move, f must change too little for a lower point to hide between the samples.
    is_near = norm(weights**0.5 * distances) <= NEARBY
    is_level = largest(weights @ (slopes * moves).sum(axis=1, keepdims=True)) <= 100 * allowed_fall
    return np.asarray(weights @ slopes) if is_near and is_level else None


def is_lower(point: ScaledPoint | None, earlier: ScaledPoint, share: float = 1e-9) -> bool:
    old = earlier.objective
    least = share * max(1.0, abs(old)) + earlier.rounding
    return point is not None and point.sample.objective / earlier.units.objective < old - least
