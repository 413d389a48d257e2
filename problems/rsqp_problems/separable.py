"""Examples 2 and 3 of Biegler, Nocedal, Schmid and Ternet (2000). Both have the solution 0."""

import numpy as np

from rsqp import Problem
from rsqp.strategy import Array
from rsqp_problems._tools import Pattern, require, require_size, shuffled


def arrow(n: int = 1000, shuffle: int = 0) -> Problem:
    """min ½‖x‖² with x₁(xⱼ − 1) = 10xⱼ: one degree of freedom, and one dense column."""
    require(n >= 2, f"arrow needs n >= 2, found {n}")
    require_size("arrow", n)
    return shuffled(_bilinear(n, np.zeros(n - 1, dtype=int)), shuffle)


def pairs(n: int = 1000, shuffle: int = 0) -> Problem:
    """min ½‖x‖² with xⱼ(x_{N+j} − 1) = 10x_{N+j}: N = n/2 degrees of freedom."""
    require(n >= 2 and n % 2 == 0, f"pairs needs an even n >= 2, found {n}")
    require_size("pairs", n)
    return shuffled(_bilinear(n, np.arange(n // 2)), shuffle)


def _bilinear(n: int, partners: Array) -> Problem:
    """Each of the last variables has an equation, which ties it to its partner."""
    m = partners.size
    rows, own, every = np.arange(m), np.arange(n - m, n), np.arange(n)
    jacobian = Pattern((m, n), (rows, partners), (rows, own))
    hessian = Pattern((n, n), (every, every), (own, partners), (partners, own))
    return Problem(
        lambda x: 0.5 * (x @ x),
        np.full(n, 0.1),
        gradient=lambda x: x,
        constraints=lambda x: x[partners] * (x[-m:] - 1) - 10 * x[-m:],
        jacobian=lambda x: jacobian(x[-m:] - 1, x[partners] - 10),
        hessian=lambda x, weights: hessian(1.0, weights, weights),
        best_objective=0.0,
    )
