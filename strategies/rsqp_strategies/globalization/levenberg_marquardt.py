import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from rsqp.strategy import Accepted, Line, Point, norm, option, times
from rsqp_strategies.globalization.armijo import Armijo
from rsqp_strategies.globalization.trust_region import GOOD, POOR

STRAIGHT = 0.1  # a correction over its step, below which the linear model holds
MAX_BEND = 0.75  # the same, beyond which the correction is no guide (Transtrum and Sethna, 2012)
MISS = 1.2  # the factor by which a damped step's length may differ from the radius
MAX_SOLVES = 10  # for the damping that gives one radius
MAX_DOUBLINGS = 40
NEGLIGIBLE = 1e-8  # a violation that would cost no further iteration


class _Region(NamedTuple):
    radius: float
    damping: float = 0.0  # that gave a step of about that length, or 0 if none did


class _Candidate(NamedTuple):
    line: Line
    length: float  # of the part of its step that damping can shorten
    damping: float


class _Trial(NamedTuple):
    candidate: _Candidate
    point: Point
    share: float  # of the predicted fall, that it reaches
    bend: float  # the correction's length over the step's
    is_corrected: bool = False


@attrs.frozen
class LevenbergMarquardt(Armijo):
    """Levenberg–Marquardt: a trust region in the 2-norm, kept by damping the Hessian.

    A poor step gets its geodesic acceleration, as a second-order correction. After a step that the
    model has foreseen, the radius doubles at once, which spares a Jacobian.
    """

    name = "levenberg-marquardt"
    yields_name = True

    fraction: float = option(
        1e-8, "η: the share of the predicted fall to reach.", above=0, below=0.5
    )
    initial: float = option(0.05, "The first radius, as a share of ‖x‖.", above=0)
    accelerate: bool = option(True, "Correct a poor step for the curvature that it has met.")

    def search(self, state: Any, line: Line) -> Accepted | None:
        """The state is a `_Region`. A step that damping cannot shorten is cut back instead."""
        undamped = _Candidate(line, _tangential_length(line), damping=0.0)
        region = state
        if region is None:
            # A small first region keeps a poor start out of plateaus, but not a linear fit waiting.
            region = _Region(self.initial * max(1.0, norm(line.iterate.point.x)))
            trial = self._trial(undamped)
            if _is_foreseen(trial) and self._passes(trial):
                return _accepted(trial, _next_region(region, trial))
        for rejections in range(self.max_trials):
            trial = self._trial(_within(undamped, region))
            if self._passes(trial):
                if not rejections:
                    trial = self._doubled(undamped, trial)
                return _accepted(trial, _next_region(region, trial))
            if _is_beyond_damping(trial, region):
                return self._cut_back(trial, region)
            region = _resized(trial.candidate, 0.5 if trial.share > -1 else 0.25)
            if _predicted_fall(trial.candidate) <= 4 * line.noise:
                break
        return None

    def _trial(self, candidate: _Candidate) -> _Trial:
        line = candidate.line
        point = line.at(line.longest)
        plain = _Trial(candidate, point, _share(candidate, point), bend=math.inf)
        is_good = plain.share > GOOD and point.is_defined and point.violation <= NEGLIGIBLE
        if not point.is_defined or (is_good and not candidate.damping and line.longest < 1):
            return plain
        correction = line.correction(point)
        if correction is None:
            return plain
        bend = line.longest * norm(correction) / (norm(line.step.direction) or 1.0)
        if self.accelerate and bend < MAX_BEND and not is_good:
            corrected = line.at(line.longest, correction)
            if line.merit(corrected) < line.merit(point):
                return _Trial(
                    candidate, corrected, _share(candidate, corrected), bend, is_corrected=True
                )
        return _Trial(candidate, point, plain.share, bend)

    def _passes(self, trial: _Trial) -> bool:
        line = trial.candidate.line
        return line.is_sufficient(trial.point, line.longest, self.fraction)

    def _doubled(self, undamped: _Candidate, trial: _Trial) -> _Trial:
        """Dennis and Schnabel's internal doubling (1983)."""
        for _ in range(MAX_DOUBLINGS):
            if not (trial.candidate.damping and _is_foreseen(trial)):
                break
            factor = 10.0 if trial.bend < STRAIGHT**3 else 2.0
            longer = self._trial(_within(undamped, _resized(trial.candidate, factor)))
            line = longer.candidate.line
            is_lower = line.merit(longer.point) < line.merit(trial.point)
            if not (longer.share > GOOD and is_lower and self._passes(longer)):
                break
            trial = longer
        return trial

    def _cut_back(self, trial: _Trial, region: _Region) -> Accepted | None:
        line = trial.candidate.line
        accepted = self.backtrack(line, line.at(line.longest))
        return accepted and attrs.evolve(accepted, state=region)


def _tangential_length(line: Line) -> float:
    step, iterate = line.step, line.iterate
    if iterate.has_basis:
        return norm(step.direction - step.range_step)
    if not iterate.point.violation:
        return norm(step.direction)
    return norm(step.direction - iterate.basis.range_step(iterate.point.equalities))


def _within(undamped: _Candidate, region: _Region) -> _Candidate:
    """The step whose length is about the radius, by the secant method on their logarithms."""
    line, radius = undamped.line, region.radius
    if undamped.length <= MISS * radius:
        return undamped
    most = norm(line.iterate.basis.reduce(line.iterate.point.gradient)) / radius  # Moré's bound
    if not 0 < most < math.inf:
        return undamped
    too_little, too_much = 0.0, most
    damping = min(most, region.damping or 0.1 * most)
    last = None
    for _ in range(MAX_SOLVES):
        damped = line.damped(damping)
        if damped is line:
            return undamped
        found = _Candidate(damped, _tangential_length(damped), damping)
        ratio = max(found.length / radius, 1e-100)
        if 1 / MISS <= ratio <= MISS or (ratio > 1 and damping == most):
            break
        if ratio > 1:
            too_little = damping
        else:
            too_much = damping
        damping = min(most, damping * ratio ** (1 / _elasticity(last, found)))
        if not too_little < damping <= too_much:
            damping = math.sqrt(too_little * too_much)
        last = found
    return found


def _elasticity(last: _Candidate | None, found: _Candidate) -> float:
    """−d log(length) / d log(damping), which lies between 0 and 1."""
    if last is None or not (last.length and found.length) or last.damping == found.damping:
        return 0.5
    slope = math.log(last.length / found.length) / math.log(found.damping / last.damping)
    return min(1.0, max(0.1, slope))


def _resized(candidate: _Candidate, factor: float) -> _Region:
    return _Region(factor * candidate.length, candidate.damping / factor**2)


def _next_region(region: _Region, trial: _Trial) -> _Region:
    candidate = trial.candidate
    if trial.share < POOR and not _is_beyond_damping(trial, region):
        return _resized(candidate, 0.5)
    if candidate.damping:
        return _resized(candidate, 2.0 if trial.share > GOOD else 1.0)
    if trial.share > GOOD:
        return _Region(max(region.radius, 2 * candidate.line.longest * candidate.length))
    return region


def _is_beyond_damping(trial: _Trial, region: _Region) -> bool:
    """Whether a poor step has a cause that a smaller radius would not cure."""
    candidate = trial.candidate
    seeks_feasibility = candidate.length < 0.5 * norm(candidate.line.step.direction)
    resists_damping = not 0 < candidate.length <= MISS**2 * region.radius
    return seeks_feasibility or resists_damping or _is_barriers_fault(candidate.line, trial.point)


def _is_barriers_fault(line: Line, point: Point) -> bool:
    """Whether the logarithms of a fit's barrier problem bend more than the rest of φ."""
    origin = line.iterate.point
    if line.iterate.has_basis or origin.residuals is None or not point.is_defined:
        return False
    assert point.residuals is not None
    move = point.x - origin.x
    of_fit = 0.5 * (point.residuals - origin.residuals).dot(point.residuals + origin.residuals)
    of_fit -= origin.residuals.dot(times(origin.residual_jacobian, move))
    of_objective = point.objective - origin.objective - origin.gradient.dot(move)
    of_merit = line.merit(point) - line.value - line.longest * line.slope
    return bool(of_objective - of_fit > 0.5 * of_merit > line.noise)


def _predicted_fall(candidate: _Candidate) -> float:
    line, length = candidate.line, candidate.line.longest
    null_step = line.step.null_step
    curvature = line.step.curvature - candidate.damping * float(null_step.dot(null_step))
    linear = -length * line.slope
    # With a cross term, the quadratic term may undo more than the half that it does without one.
    return max(linear - 0.5 * length**2 * curvature, 0.1 * linear)


def _share(candidate: _Candidate, point: Point) -> float:
    line = candidate.line
    predicted = _predicted_fall(candidate) + line.noise
    if predicted <= 0:
        return -np.inf
    return (line.value - line.merit(point) + line.noise) / predicted


def _is_foreseen(trial: _Trial) -> bool:
    return trial.share > GOOD and trial.bend < STRAIGHT


def _accepted(trial: _Trial, region: _Region) -> Accepted:
    line, notes = trial.candidate.line, []
    if trial.candidate.damping:
        notes.append("radius")
    if trial.is_corrected:
        notes.append("correction")
    return Accepted(line, line.longest, trial.point, state=region, note=" ".join(notes))
