"""Control of a semilinear heat equation on the unit square, with one heater a zone."""

import numpy as np
from scipy import sparse

from rsqp import Problem
from rsqp.strategy import Array
from rsqp_problems._tools import Pattern, require, require_size, shuffled

COST = 1e-5


def heat(N: int = 30, K: int = 3, shuffle: int = 0) -> Problem:
    """N×N temperatures, steered towards a target by K×K heaters."""
    return shuffled(_heat(N, K, np.inf), shuffle)


def heat_box(N: int = 30, K: int = 3, shuffle: int = 0) -> Problem:
    """`heat` with each heater limited to |u| ≤ 30."""
    return shuffled(_heat(N, K, 30.0), shuffle)


def _heat(N: int, K: int, limit: float) -> Problem:
    require(N >= K >= 1, f"heat needs N >= K >= 1, found N = {N} and K = {K}")
    require_size("heat", N * N + K * K)
    m, h = N * N, 1 / (N + 1)
    points = np.arange(m)
    a, b = np.divmod(points, N)
    heater = m + a * K // N * K + b * K // N
    target = 1 + 2 * np.sin(np.pi * (a + 1) * h) * np.sin(2 * np.pi * (b + 1) * h)
    sides = (a > 0, -N), (a < N - 1, N), (b > 0, -1), (b < N - 1, 1)
    neighbours = [(points[inside], points[inside] + offset) for inside, offset in sides]
    pattern = Pattern((m, m + K * K), (points, points), (points, heater), *neighbours)
    linear = pattern(4.0, -h * h, -1.0, -1.0, -1.0, -1.0)
    weights = np.append(np.full(m, h * h), np.full(K * K, COST))
    goal = np.append(target, np.zeros(K * K))

    def hessian(x: Array, multipliers: Array) -> sparse.csr_array:
        bend = np.append(6 * h * h * multipliers * x[:m], np.zeros(K * K))
        return sparse.diags_array(weights + bend, format="csr")

    bound = np.append(np.full(m, np.inf), np.full(K * K, limit))
    return Problem(
        lambda x: 0.5 * (weights @ (x - goal) ** 2),
        np.zeros(m + K * K),
        gradient=lambda x: weights * (x - goal),
        constraints=lambda x: linear @ x + h * h * x[:m] * x[:m] * x[:m],
        jacobian=lambda x: pattern(4 + 3 * h * h * x[:m] ** 2, -h * h, -1.0, -1.0, -1.0, -1.0),
        hessian=hessian,
        lower=-bound,
        upper=bound,
    )
