from typing import Any

import attrs

from rsqp.strategy import Centrality, Target, option
from rsqp_strategies.barrier_update.monotone import Monotone
from rsqp_strategies.step.barrier._problem import to_boundary
from rsqp_strategies.step.barrier._start import LEAST

FASTEST = 1e-2  # the most that μ falls by at once
LEAST_SHARE = 1e-4  # μ over the residuals. A larger μ inflates degenerate multipliers
BLOCKED = 0.03  # a longest step below this, at an infeasible point, shows a μ that is too small
RAISE, WORTHWHILE = 5.0, 0.5  # factors on μ


@attrs.frozen
class Mehrotra(Monotone):
    """Mehrotra's predictor-corrector rule. After a short step or a nonconvex W, `monotone`."""

    name = "mehrotra"
    tolerance: float = option(3.0, "κ_ε: μ falls once the error is this multiple of it.", above=0)
    least_step: float = option(0.1, "A step counts as long above this length.", above=0, below=1)
    max_raises: int = option(
        8, "How often μ may rise fivefold where the bounds block an infeasible point.", at_least=0
    )
    ceiling: float = option(500.0, "μ never rises above this, since λ grows with it.", above=0)

    def update(self, state: Any, centrality: Centrality) -> Target:
        """The state is the number of raises so far."""
        raises, slacks, duals = state or 0, centrality.slacks, centrality.duals
        is_infeasible = centrality.violation > 0.1 * min(0.1, centrality.parameter)
        may_rise = raises < self.max_raises and RAISE * centrality.parameter < self.ceiling
        if centrality.longest < BLOCKED and is_infeasible and may_rise:
            return Target(RAISE * centrality.parameter, None, raises + 1)
        parameter = self.lowered(centrality, FASTEST)
        is_long = centrality.length == centrality.longest > self.least_step
        if not (is_long and centrality.is_convex):
            return Target(parameter, None, raises)
        in_slacks, change = centrality.affine_step()
        primal, dual = to_boundary(slacks, in_slacks, 1.0), to_boundary(duals, change, 1.0)
        if min(primal, dual) <= self.least_step:
            return Target(parameter, None, raises)
        now = slacks.dot(duals)
        share = (slacks + primal * in_slacks).dot(duals + dual * change) / now
        # A μ far below the residuals would pin the iterates to their bounds.
        residual = max(centrality.violation, FASTEST * centrality.stationarity)
        wanted = max(now / duals.size * max(share**3, FASTEST), LEAST_SHARE * residual)
        # Each change empties the filter, so a run of small ones would let the iterates cycle.
        parameter = max(LEAST, float(wanted)) if wanted < WORTHWHILE * parameter else parameter
        return Target(parameter, in_slacks * change, raises)
