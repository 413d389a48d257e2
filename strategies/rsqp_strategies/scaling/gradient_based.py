import attrs
import numpy as np

from rsqp.strategy import Scales, Scaling, Snapshot, largest, option, row_sizes, scaled_matrix
from rsqp_strategies.scaling.none import given_or

LARGEST = 1e8


@attrs.frozen
class GradientBased(Scaling):
    """Ipopt's: each function is divided so that its slopes at the start are moderate."""

    name = "gradient-based"
    yields_name = True
    max_gradient: float = option(100.0, "g_max: the largest slope that is left as it is.", above=0)
    use_given: bool = option(True, "Take the problem's own scales, where it gives any.")

    def start(self, snapshot: Snapshot) -> Scales:
        given, jacobian, slopes = snapshot.given, snapshot.jacobian, np.zeros(snapshot.excess.size)
        if not self.use_given:
            given = Scales(np.nan, np.nan * given.variables, np.nan * given.constraints)
        variables = given_or(given.variables, 1.0)
        weights = variables * (snapshot.lower < snapshot.upper)
        if jacobian is not None:
            slopes = row_sizes(scaled_matrix(jacobian, None, weights))
        slopes = np.append(largest(snapshot.gradient * weights), slopes)
        sizes = np.clip(slopes / self.max_gradient, 1.0, LARGEST)
        objective = float(given_or(given.objective, sizes[0]))
        return Scales(objective, variables, given_or(given.constraints, sizes[1:]))
