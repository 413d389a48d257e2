"""An iteration as the figures that Ipopt gives its callbacks."""

import math
from typing import NamedTuple

from rsqp._base.arrays import Array
from rsqp._config.hooks import Iteration


class Figures(NamedTuple):
    """In Ipopt's order. One that a run does not have is zero."""

    obj: float
    inf_pr: float
    inf_du: float
    mu: float
    d_norm: float
    regularization_size: float
    alpha_du: float
    alpha_pr: float


def figures_of(iteration: Iteration, before: Array | None) -> Figures:
    """`before` is the x of the last iteration."""
    length = 0.0 if math.isnan(iteration.step_length) else iteration.step_length
    move = 0.0
    if iteration.number and before is not None:
        move = float(abs(iteration.x - before).max())
    return Figures(
        obj=iteration.objective,
        inf_pr=iteration.infeasibility,
        inf_du=iteration.optimality,
        mu=iteration.details.get("mu", 0.0),
        d_norm=move / (length or 1.0),
        regularization_size=iteration.details.get("delta_w", 0.0),
        alpha_du=length,
        alpha_pr=length,
    )
