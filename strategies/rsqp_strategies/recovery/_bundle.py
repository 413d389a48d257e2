"""Descent along kinks, from gradients that are sampled around them."""

from collections.abc import Iterator

import attrs
import numpy as np

from rsqp.strategy import Array, Finding, Point, Situation, clip, norm
from rsqp_strategies._numerics import EPSILON
from rsqp_strategies.recovery._cuts import FALL, SLOPE, Cuts, Multipliers, sizes_of
from rsqp_strategies.recovery.restoration import made_feasible
from rsqp_strategies.restoration._damped import TO_BOUND


def least_fall(point: Point) -> float:
    """In f, that counts."""
    return max(FALL * point.objective_size, point.measure_noise())


def _moved(point: Point, move: Array) -> Point:
    """Short of the bounds, if the model is undefined on them, as log x is."""
    model, x = point.model, point.x
    if (trial := model.at(x + move)).is_defined:
        return trial
    return model.at(x + clip(move, TO_BOUND * (model.lower - x), TO_BOUND * (model.upper - x)))


@attrs.define
class LevelBundle:
    """A level bundle method, which goes down along kinks until no plane allows a notable fall."""

    situation: Situation
    finding: Finding | None = None  # once the last point is stationary
    multipliers: Multipliers = attrs.field(init=False)

    def descend(self) -> Iterator[Point]:
        """Each lower point."""
        iterate, random = self.situation.iterate, np.random.default_rng(0)
        centre, self.multipliers = iterate.point, (iterate.multipliers, iterate.active)
        least = least_fall(centre)
        fall, points, concavity = 1e4 * least, [centre], 0.0
        points = self._beside(centre, least, random) or points
        for _ in range(400 + 100 * centre.x.size):
            least, size = max(FALL * centre.objective_size, centre.rounding), centre.objective_size
            cuts = Cuts(centre, tuple(points), self.multipliers)
            concavity = max(concavity, cuts.concavity(0.1 * fall))
            cuts = attrs.evolve(cuts, locality=max(size, 2 * concavity))
            radii = (least * fall) ** 0.5 / (SLOPE / 10 * centre.slope_sizes)
            move, self.multipliers, shares = cuts.way_down(fall, radii)
            if move is None:
                if fall <= least:
                    samples = tuple(
                        (float(w), p) for w, p in zip(shares, points, strict=True) if w > 0
                    )
                    self.finding = Finding("nonsmooth", centre, *self.multipliers, samples)
                    return
                fall = max(least, fall / 4)
                continue
            # Further out than this, a plane would be too far to count.
            radius = (fall / (4 * cuts.locality)) ** 0.5
            share = radius / max(radius, norm(move / sizes_of(centre)))
            if not (trial := _moved(centre, share * move)).is_defined:
                if (fall := fall / 4) < least:
                    return
                continue
            old = len(points) - 2 * centre.x.size - 10
            points = [p for i, p in enumerate(points) if i >= old or shares[i] > 0]
            points += self._beside(trial, fall, random)
            lower = made_feasible(trial, self.situation)
            if lower and (gain := centre.objective - lower.objective) > 0.1 * share * fall:
                centre, fall = lower, fall * (2 if gain > 0.7 * share * fall else 1)
                yield centre

    def _beside(self, point: Point, fall: float, random: np.random.Generator) -> list[Point]:
        """Trial points tend to lie right on a kink, where a difference would mix its two sides."""
        if point.model.has_gradient and point.model.accuracy <= EPSILON:
            return [point]
        nudge = 0.1 * fall / (norm(self.situation.iterate.point.gradient) + 1.0)
        near = _moved(point, nudge * random.uniform(-1, 1, point.x.size))
        if not near.is_defined:
            return []
        return [near] if np.isfinite(near.slope_errors(*self.multipliers)).all() else []
