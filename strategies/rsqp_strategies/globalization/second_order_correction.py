from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, norm
from rsqp_strategies.globalization.armijo import Armijo


@attrs.frozen
class SecondOrderCorrection(Armijo):
    """If a full step fails, bends it back to the constraints, and searches along that arc."""

    name = "second-order-correction"

    def search(self, state: Any, line: Line) -> Accepted | None:
        full = line.at(line.longest)
        if line.is_sufficient(full, line.longest, self.fraction):
            return Accepted(line, line.longest, full)
        if line.longest == 1 and full.is_defined and line.penalty * full.violation > line.noise:
            correction = line.correction(full)
            if correction is not None and norm(correction) <= norm(line.step.direction):
                bent = line.at(1.0, correction)
                if line.merit(bent) < line.merit(full):
                    return self.backtrack(line, bent, correction, "correction") or self.backtrack(
                        line, full
                    )
        return self.backtrack(line, full)
