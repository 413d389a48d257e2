from typing import Any

import attrs

from rsqp.strategy import Acceptance, Line, Point


@attrs.frozen
class Merit(Acceptance):
    """Armijo's sufficient-decrease test on the ℓ₁ merit function."""

    name = "merit"

    def accepts(self, state: Any, line: Line, point: Point, length: float, fraction: float) -> bool:
        return line.meets_armijo(point, length, fraction)
