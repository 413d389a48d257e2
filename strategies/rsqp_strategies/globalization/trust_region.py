import math
from typing import Any

import attrs

from rsqp.strategy import Accepted, Globalization, Line, Point, largest, norm, option

POOR, GOOD = 0.25, 0.75  # shares of the predicted fall, below and above which the radius changes


@attrs.frozen
class TrustRegion(Globalization):
    """A trust region in the infinity norm: a rejected step is found again in a smaller one."""

    name = "trust-region"
    yields_name = True
    initial: float = option(1.0, "The first radius, in multiples of 1 + ‖x‖∞.", above=0)
    fraction: float = option(1e-4, "The share of the predicted fall to reach.", above=0, below=POOR)
    shrink: float = option(
        0.25, "After a failure, the radius is this share of the step.", above=0, below=1
    )
    grow: float = option(2.0, "After a good step, the radius is this multiple of it.", above=1)
    max_trials: int = option(25, "Give up after this many steps.", at_least=1)

    def search(self, state: Any, line: Line) -> Accepted | None:
        """The state is the radius, in the infinity norm."""
        origin = line.iterate.point
        radius = state or self.initial * (1 + largest(origin.x))
        for _ in range(self.max_trials):
            trial = line.within(radius)
            point, share = _best_end(trial)
            move = trial.longest * largest(trial.step.direction)
            if trial.is_sufficient(point, trial.longest, self.fraction * _predicted(trial)):
                if not POOR <= share <= GOOD:
                    radius = max(radius, self.grow * move) if share > GOOD else move / self.grow
                note = "" if trial is line else "radius"
                return Accepted(trial, trial.longest, point, state=radius, note=note)
            if (point.x == origin.x).all():
                break
            radius = self.shrink * move
        return None


def _best_end(line: Line) -> tuple[Point, float]:
    """The end of the line, corrected if that helps, and the share of the predicted fall it gets."""
    point = line.at(line.longest)
    share = _share(line, point)
    if share < GOOD and line.longest == 1 and point.is_defined and point.violation:
        correction = line.correction(point)
        if correction is not None and norm(correction) < norm(line.step.direction):
            bent = line.at(1.0, correction)
            if _share(line, bent) > share:
                return bent, _share(line, bent)
    return point, share


def _predicted(line: Line) -> float:
    """The fall that the quadratic model predicts, as a share of the linear one's."""
    # With a cross term, the quadratic term may undo more than the half that it does without one.
    return max(1 + 0.5 * line.longest * line.step.curvature / min(line.slope, -1e-300), 0.1)


def _share(line: Line, point: Point) -> float:
    predicted = -line.longest * line.slope * _predicted(line)
    if predicted + line.noise <= 0:
        return -math.inf
    fall = line.value - line.merit(point)
    return (fall + line.noise) / (predicted + line.noise)
