"""Static regularization, for the libraries that keep their order of pivots."""

import numpy as np

from rsqp.strategy import Array

DOC = "Added to the diagonal, with each block's sign, so that any order of pivots works."


def static_terms(count: int, size: int, regularization: float) -> Array:
    """They make the matrix quasi-definite if H is convex. Refinement takes their error out."""
    return np.where(np.arange(count) < size, 0.1 * regularization, -regularization)
