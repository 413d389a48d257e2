import attrs
import numpy as np

from rsqp.strategy import Array, Scales, Scaling, Snapshot


def given_or(given: Array | float, otherwise: Array | float) -> Array:
    return np.where(np.isnan(given), otherwise, given)


@attrs.frozen
class NoScaling(Scaling):
    """The scales that the problem gives, and 1 for all else."""

    name = "none"

    def start(self, snapshot: Snapshot) -> Scales:
        given = snapshot.given
        objective = float(given_or(given.objective, 1.0))
        return Scales(objective, given_or(given.variables, 1.0), given_or(given.constraints, 1.0))
