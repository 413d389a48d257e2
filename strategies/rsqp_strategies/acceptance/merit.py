from typing import Any

import attrs

from rsqp.strategy import Acceptance, Line, Point


@attrs.frozen
class Merit(Acceptance):
    """Armijo's test on the ℓ₁ merit function (2.47)."""

    name = "merit"

    def accepts(self, state: Any, line: Line, point: Point, length: float, fraction: float) -> bool:
        return line.meets_armijo(point, length, fraction)
