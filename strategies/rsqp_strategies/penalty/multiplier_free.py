import attrs

from rsqp.strategy import Iterate, Step
from rsqp_strategies.penalty._rule import PenaltyRule


@attrs.frozen
class MultiplierFree(PenaltyRule):
    """Biegler's rule for the ℓ₁ penalty parameter: it exceeds |λᵀc| / ‖c‖₁, with no need of λ."""

    name = "multiplier-free"

    def need(self, iterate: Iterate, step: Step) -> float:
        if step.decrease <= 0:
            return 0.0
        if not iterate.has_basis:  # then λ comes with the step, and Y pY does not
            return abs(float(iterate.multipliers.dot(iterate.point.equalities))) / step.decrease
        return abs(float(iterate.gradient.dot(step.range_step))) / step.decrease  # (2.25)

    def update(self, penalty: float | None, iterate: Iterate, step: Step) -> float:
        updated = super().update(penalty, iterate, step)
        if step.decrease > 0 or step.active.rows.size:
            return updated
        return self.initial if penalty is None else penalty  # c = 0 tells nothing of λ
