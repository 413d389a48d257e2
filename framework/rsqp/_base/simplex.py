"""A rough search by function values alone."""

from collections.abc import Callable

import numpy as np

from rsqp._base.arrays import Array


def roam(function: Callable[[Array], float], edges: Array, calls: int) -> None:
    """Call the function along Nelder and Mead's way, from a simplex with these edges at zero."""
    from scipy.optimize import minimize  # it is slow to import, and most runs never get here

    simplex = np.eye(len(edges) + 1, len(edges), -1)
    minimize(
        lambda shares: np.nan_to_num(function(shares @ edges), nan=np.inf),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": calls, "xatol": 1e-2, "fatol": np.inf},
    )
