from typing import Any

import attrs
import numpy as np

from rsqp.strategy import Accepted, Array, Globalization, Line, Point, option


@attrs.frozen
class Armijo(Globalization):
    """A backtracking line search, with quadratic interpolation."""

    name = "armijo"
    fraction: float = option(
        1e-4, "η: the share of the predicted fall to reach.", above=0, below=0.5
    )
    shrink_least: float = option(
        0.5, "τ′: a new α is at most this share of the last.", above=0, below=1
    )
    shrink_most: float = option(
        0.1, "τ: a new α is at least this share of the last.", above=0, below=1
    )
    max_trials: int = option(25, "Give up after this many points.", at_least=1)

    def __attrs_post_init__(self) -> None:
        if self.shrink_most > self.shrink_least:
            raise ValueError("shrink_most must not exceed shrink_least")

    def search(self, state: Any, line: Line) -> Accepted | None:
        return self.backtrack(line, line.at(line.longest))

    def backtrack(
        self, line: Line, point: Point, correction: Array | None = None, note: str = ""
    ) -> Accepted | None:
        """Search from `point`, which lies at the line's longest step."""
        length, origin = line.longest, line.iterate.point
        for _ in range(self.max_trials):
            if line.is_sufficient(point, length, self.fraction):
                return Accepted(line, length, point, note=note)
            if line.slope >= 0:
                break
            # The minimum of the parabola through φ(0), φ′(0) and φ(α).
            excess = line.merit(point) - line.value - length * line.slope
            share = -0.5 * length * line.slope / excess if 0 < excess < np.inf else 0.25
            length *= min(self.shrink_least, max(self.shrink_most, share))
            point = line.at(length, correction)
            if length < line.shortest or (point.x == origin.x).all():
                break
        return None
