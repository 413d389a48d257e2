import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from rsqp import EvaluationError
from rsqp.strategy import (
    ActiveSet,
    BreakdownError,
    Finding,
    Iterate,
    Outcome,
    Recovery,
    Restored,
    Resume,
    Situation,
    clip,
    largest,
    option,
)
from rsqp_strategies.recovery._bundle import LevelBundle, least_fall
from rsqp_strategies.recovery._cuts import FALL, SLOPE, best_multipliers, can_examine, sizes_of

NOTE = "sampled"
NEAR = (1e-6, 1e-4)  # relative distances at which to look for a kink


@attrs.frozen
class Nonsmooth(Recovery):
    """For a noisy or nonsmooth model: estimates the noise, or runs a bundle method at a kink."""

    name = "nonsmooth"
    sharp_bends: bool = option(
        False, "Look only for a bend near a bound, as of x log x, which acts as a kink does."
    )
    max_variables: int = option(100, "With more variables, no kink is looked for.", at_least=0)
    max_samplings: int = option(3, "The most descents along kinks in a run.", at_least=1)

    def with_settings(self, settings: Mapping[str, Any]) -> Recovery | None:
        return self if settings["allow_roughness"] else None

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        point = situation.iterate.point
        if situation.is_acceptable or not (situation.is_feasible and can_examine(point)):
            return
        if self._has_kink(situation.iterate):  # first, since differences at a kink look noisy
            yield from self._sampled(situation)
        elif not self.sharp_bends:
            yield from _within_noise(situation.iterate)
            if refined := point.sharpened(for_noise=True):
                yield Resume(refined, "noise", keeps_estimates=True)

    def when_slow(self, situation: Situation) -> Iterator[Outcome]:
        point, trail = situation.iterate.point, situation.trail
        if self.sharp_bends or not (situation.is_feasible and trail and can_examine(point)):
            return
        is_short = largest((point.x - trail[-1]) / sizes_of(point)) < NEAR[-1]
        if is_short and self._has_kink(situation.iterate):
            if refined := point.sharpened():
                yield Resume(refined, "central-differences", keeps_estimates=True)
            yield from self._sampled(situation)
        elif point.rounding and abs(point.gradient.dot(point.x - trail[-1])) < point.rounding:
            yield from _within_noise(situation.iterate)

    def at_solution(self, situation: Situation) -> Iterator[Outcome]:
        """Differences that straddle a kink can vanish far from a solution."""
        iterate, point = situation.iterate, situation.iterate.point
        is_doubtful = situation.cause in ("converged", "acceptable") and not situation.is_acceptable
        if is_doubtful and not self.sharp_bends and can_examine(point) and self._has_kink(iterate):
            yield from self._sampled(situation)

    def _sampled(self, situation: Situation) -> Iterator[Outcome]:
        if sum(attempt.note == NOTE for attempt in situation.history) >= self.max_samplings:
            return
        bundle, point = LevelBundle(situation), situation.iterate.point
        with contextlib.suppress(BreakdownError, EvaluationError):
            for point in bundle.descend():
                yield Restored(point, NOTE)
        if bundle.finding:
            yield bundle.finding
        if point is not situation.iterate.point:
            yield Resume(point, NOTE)

    def _has_kink(self, iterate: Iterate) -> bool:
        """Whether ∇L jumps close by. A smooth one would change in proportion to the distance."""
        point, model, active = iterate.point, iterate.point.model, iterate.active
        if point.x.size > self.max_variables or point.rounding > FALL * point.objective_size:
            return False  # noise would hide one
        is_general = active.rows >= point.x.size
        multipliers = (
            iterate.multipliers,
            ActiveSet(active.rows[is_general], active.multipliers[is_general]),
        )
        slope = model.lagrangian_gradient(*multipliers)
        direction = np.random.default_rng(0).uniform(-1, 1, point.x.size) * sizes_of(point)
        # A move that a bound bends could stay on one side of a kink. And a smooth term such as
        # x log x looks like one, over a distance that compares with that to its bound.
        slacks = np.minimum(point.x - model.lower, model.upper - point.x)
        room = (0.999 if self.sharp_bends else 0.01) * slacks
        for distance in NEAR:
            move = clip(distance * direction, -room, room)
            first, last = model.at(point.x - move), model.at(point.x + move)
            points = first, last, model.at(0.63 * first.x + 0.37 * last.x)
            if all(own.is_defined for own in points):
                a, b, c = map(slope, points)
                miss = abs(c - 0.63 * a - 0.37 * b)
                allowed = sum(
                    SLOPE * own.slope_sizes + own.slope_errors(*multipliers) for own in points
                )
                if ((miss > allowed) & (miss > 0.2 * largest(a - b))).any():
                    return True
        return False


def _within_noise(iterate: Iterate) -> Iterator[Finding]:
    """If some multipliers leave no more of ∇L than its own noise explains."""
    point, guess = iterate.point, (iterate.multipliers, iterate.active)
    errors = point.slope_errors(*guess, measure=True)
    is_noisy = np.isfinite(errors).all() and (errors > SLOPE * point.slope_sizes).any()
    if is_noisy and (found := best_multipliers(point, guess, least_fall(point), errors)):
        yield Finding("within_noise", point, *found)
