"""Stationarity where one gradient cannot show it: within the noise, or at a kink."""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from rsqp._base.arrays import Array, clip, largest, norm
from rsqp._base.errors import EvaluationError
from rsqp._engine.cuts import Cuts, Multipliers, size_of_f, sizes_of, slack
from rsqp._engine.degeneracy import made_feasible
from rsqp._engine.state import State
from rsqp._model.central import SIGMAS
from rsqp._model.noise import Noise
from rsqp._model.scaled import ScaledPoint

MAX_ENTRIES = 2_000_000  # in the rows of a model, which are dense here
MAX_KINKED = 100  # variables: the sampling takes some gradients for each
SLOPE = 1e-5  # that counts as none, as in the optimality tolerance
FALL = 1e-7  # in f, relatively, that counts as none
SPACINGS = (1e-4, 1e-3)  # at which to look for noise that is smooth close up
NEAR = (1e-6, 1e-4)  # relative distances at which to look for a kink


def can_examine(state: State) -> bool:
    model = state.point.model
    rows = model.row_lower.size + state.point.equalities.size
    return not model.is_simulator and 0 < rows * model.size <= MAX_ENTRIES


def multipliers_of(state: State) -> Multipliers:
    return state.iterate.multipliers, state.iterate.active


def _least_fall(point: ScaledPoint) -> float:
    return max(FALL * size_of_f(point), SIGMAS * point.sample.noise() / point.units.objective)


def is_within_noise(state: State) -> bool:
    """Whether some multipliers leave no more of ∇L than its own noise explains."""
    point, multipliers = state.point, multipliers_of(state)
    allowed, blur = slack(point, multipliers, SLOPE)
    blur = blur + SIGMAS * _noise_in_given_slopes(state)
    if not (np.isfinite(blur).all() and (blur > allowed).any()):
        return False
    fall = _least_fall(point)
    radii = fall / (allowed + blur * point.x.size**0.5)
    return Cuts(point, (point,), multipliers).way_down(fall, radii)[0] is None


def at_best_multipliers(state: State) -> State | None:
    """The state with multipliers that make it a KKT point, if there are any."""
    point, multipliers = state.point, multipliers_of(state)
    fall, (allowed, blur) = FALL * size_of_f(point), slack(point, multipliers, SLOPE)
    move, found, _ = Cuts(point, (point,), multipliers).way_down(fall, fall / allowed)
    return (
        state.with_multipliers(point, *found) if move is None and np.isfinite(blur).all() else None
    )


def _noise_in_given_slopes(state: State) -> Array | float:
    point, evaluator = state.point, state.point.model.evaluator
    if evaluator.differences:
        return 0.0
    weights = point.units.own_weights(*multipliers_of(state))

    def slope(x: Array) -> Array | None:
        with contextlib.suppress(EvaluationError):
            sample = evaluator.at(x)
            return sample.lagrangian_gradient(weights) if sample.is_defined else None
        return None

    noise = Noise(lambda points: map(slope, points), evaluator.box)
    noise.spacing = evaluator.objective.noise.spacing
    found = noise.at(point.sample.x, point.sample.lagrangian_gradient(weights))
    return point.units.scaled_gradient(found)


def finds_more_noise(point: ScaledPoint) -> bool:
    """Measure f's noise, and then further out, until it is well above what was known."""
    evaluator = point.model.evaluator
    noise, known = evaluator.objective.noise, evaluator.noise
    rounding, usual = (
        np.spacing(max(abs(point.sample.objective), point.units.objective)),
        noise.spacing,
    )
    for noise.spacing in (usual, *(wider for wider in SPACINGS if wider > usual)):
        if point.sample.noise() > 10 * max(known, 10 * rounding):
            return True
    noise.spacing = usual
    point.sample.noise()
    return False


def has_kink(state: State, or_sharp_bend: bool = False) -> bool:
    """Whether ∇L jumps close by. A smooth one would change in proportion to the distance."""
    point, multipliers = state.point, multipliers_of(state)
    if point.x.size > MAX_KINKED or point.rounding > FALL * size_of_f(point):  # noise hides one
        return False
    slope, model = point.model.lagrangian_gradient(*multipliers), point.model
    direction = np.random.default_rng(0).uniform(-1, 1, point.x.size) * sizes_of(point)
    # A move that a bound bends could stay on one side of a kink. And a smooth term such as
    # x log x looks like one, over a distance that compares with that to its bound.
    share = 0.999 if or_sharp_bend else 0.01
    room = share * np.minimum(point.x - model.lower, model.upper - point.x)
    for distance in NEAR:
        move = clip(distance * direction, -room, room)
        first, last = model.at(point.x - move), model.at(point.x + move)
        between = model.at(0.63 * first.x + 0.37 * last.x)
        if first.is_defined and last.is_defined and between.is_defined:
            a, b, c = slope(first), slope(last), slope(between)
            miss = abs(c - 0.63 * a - 0.37 * b)
            allowed = sum(
                sum(slack(own, multipliers, SLOPE, everywhere=True))
                for own in (first, last, between)
            )
            if ((miss > allowed) & (miss > 0.2 * largest(a - b))).any():
                return True
    return False


@attrs.define
class Sampler:
    """A level bundle method, which goes down along kinks until no plane allows a notable fall."""

    state: State
    feasibility: float
    is_done: bool = False  # True once the last point is stationary
    multipliers: Multipliers = attrs.field(init=False)

    def descend(self) -> Iterator[ScaledPoint]:
        """Each lower point."""
        centre, self.multipliers = self.state.point, multipliers_of(self.state)
        least, random = _least_fall(centre), np.random.default_rng(0)
        fall, points, concavity = 1e4 * least, [centre], 0.0
        points = self._beside(centre, least, random) or points
        for _ in range(400 + 100 * centre.x.size):
            least, size = max(FALL * size_of_f(centre), centre.rounding), size_of_f(centre)
            cuts = Cuts(centre, tuple(points), self.multipliers)
            concavity = max(concavity, cuts.concavity(0.1 * fall))
            cuts = attrs.evolve(cuts, locality=max(size, 2 * concavity))
            radii = (least * fall) ** 0.5 / slack(centre, self.multipliers, SLOPE / 10)[0]
            move, self.multipliers, shares = cuts.way_down(fall, radii)
            if move is None:
                if fall <= least:
                    self.is_done = True
                    return
                fall = max(least, fall / 4)
                continue
            # Further out than this, a plane would be too far to count.
            reach = (fall / (4 * cuts.locality)) ** 0.5
            share = reach / max(reach, norm(move / sizes_of(centre)))
            if not (trial := centre.model.at(centre.x + share * move)).is_defined:
                trial = centre.model.at(centre.x + 0.99 * share * move)  # off a bound, as for log x
            if not trial.is_defined:
                if (fall := fall / 4) < least:
                    return
                continue
            old = len(points) - 2 * centre.x.size - 10
            points = [p for i, p in enumerate(points) if i >= old or shares[i] > 0]
            points += self._beside(trial, fall, random)
            lower = made_feasible(trial, self.state.team, self.feasibility)
            if lower and (gain := centre.objective - lower.objective) > 0.1 * share * fall:
                centre, fall = lower, fall * (2 if gain > 0.7 * share * fall else 1)
                yield centre

    def _beside(
        self, point: ScaledPoint, fall: float, random: np.random.Generator
    ) -> list[ScaledPoint]:
        """Trial points tend to lie right on a kink, where a difference would mix its two sides."""
        if not point.model.evaluator.differences:
            return [point]
        nudge = 0.1 * fall / (norm(self.state.point.gradient) + 1.0)
        near = point.model.at(point.x + nudge * random.uniform(-1, 1, point.x.size))
        if not near.is_defined:
            return []
        near.gradient, near.jacobian, near.inequality_jacobian  # noqa: B018 - reading evaluates
        return [near] if np.isfinite(slack(near, self.multipliers, SLOPE)[1]).all() else []
