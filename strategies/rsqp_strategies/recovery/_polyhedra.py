"""The point of a polyhedron that is nearest to the origin, by Lawson and Hanson's reduction."""

import numpy as np

from rsqp.strategy import Array


def nearest_point(rows: Array, limits: Array) -> tuple[Array | None, Array]:
    """The least p with rows p ≤ limits, and the rows' multipliers up to a common factor.

    p is None if it would be longer than 1. The multipliers then prove that.
    """
    from scipy.optimize import nnls  # it is slow to import, and most runs never get here

    sizes = np.sqrt((rows**2).sum(axis=1) + limits**2) + 1e-300
    system, target = -np.vstack([rows.T, limits]) / sizes, np.append(np.zeros(rows.shape[1]), 1.0)
    weights = nnls(system, target, maxiter=30 * limits.size + 100)[0]
    left = system @ weights - target
    # The last entry is −1 / (1 + ‖p‖²), and 0 if the polyhedron is empty.
    return (-left[:-1] / left[-1] if left[-1] <= -0.5 else None), weights / sizes
