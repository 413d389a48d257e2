from typing import Any

import attrs

from rsqp.strategy import Accepted, Line, Point, norm, option
from rsqp_strategies.globalization.armijo import Armijo

NEGLIGIBLE = 1e-8  # a violation that would cost no further iteration


@attrs.frozen
class SecondOrderCorrection(Armijo):
    """A backtracking search along the arc of a second-order correction, if the full step fails."""

    name = "second-order-correction"
    always: bool = option(
        False,
        "Under `reduced-qp`, also correct a step that passes the test. It saves iterations.",
    )

    def search(self, state: Any, line: Line) -> Accepted | None:
        full = line.at(line.longest)
        passes = line.is_sufficient(full, line.longest, self.fraction)
        if not passes or (self.always and line.iterate.has_basis and full.violation > NEGLIGIBLE):
            return self._along_arc(line, full) or self.backtrack(line, full)
        return Accepted(line, line.longest, full)

    def _along_arc(self, line: Line, full: Point) -> Accepted | None:
        length = line.longest
        is_cut = length < 1 and line.iterate.has_basis  # a barrier's is as a rule below 1
        if is_cut or not full.is_defined or line.penalty * full.violation <= line.noise:
            return None
        correction = line.correction(full)
        if correction is None or length * norm(correction) > norm(line.step.direction):
            return None
        rise = length**2 * line.iterate.point.gradient.dot(correction)
        is_futile = self.always and rise > line.penalty * full.violation  # it saves less than that
        if is_futile and not line.is_sufficient(full, length, self.fraction):
            return None
        bent = line.at(length, correction)
        if line.merit(bent) < line.merit(full) or (
            bent.is_defined
            and bent.violation < 0.5 * full.violation
            and line.is_sufficient(bent, length, self.fraction)
        ):
            return self.backtrack(line, bent, correction, "correction")
        return None
