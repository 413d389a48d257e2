"""What both penalty rules do with the μ that they need."""

from abc import abstractmethod

import attrs

from rsqp.strategy import Iterate, Penalty, Step, largest, option


@attrs.frozen
class PenaltyRule(Penalty):
    needs_basis = False
    initial: float = option(1.0, "The first penalty parameter.", above=0)
    margin: float = option(0.01, "ρ: how far μ stays above what descent needs.", above=0)
    may_fall: bool = option(False, "Let μ fall half-way to what it needs, in each iteration.")

    @abstractmethod
    def need(self, iterate: Iterate, step: Step) -> float:
        """The least μ that the rule allows, margins aside."""

    def update(self, penalty: float | None, iterate: Iterate, step: Step) -> float:
        penalty, need = self.initial if penalty is None else penalty, self.need(iterate, step)
        if iterate.point.inequalities.size:
            general = step.active.rows >= iterate.point.x.size
            need = max(need, largest(step.active.multipliers[general]))
        # With bounds or an undamped cross term, descent does not follow from the rule alone.
        rise = float(iterate.point.gradient.dot(step.direction)) + 0.5 * step.curvature
        descent = rise / step.decrease if step.decrease > 0 else 0.0
        if self.may_fall:
            need = max(need, descent)
            return max(1.5 * need + self.margin, (penalty + need) / 2)
        if penalty >= need + 2 * self.margin and penalty > descent:
            return penalty
        return max(need, descent) + 3 * self.margin  # (2.42)
