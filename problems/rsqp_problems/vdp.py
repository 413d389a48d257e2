"""Optimal control of a Van der Pol oscillator, by implicit Euler."""

import attrs
import numpy as np

from rsqp import Problem
from rsqp.strategy import Array, Matrix
from rsqp_problems._tools import Pattern, require, require_size, shuffled


def vdp(N: int = 500, d: int = 10, shuffle: int = 0) -> Problem:
    """N time steps of two states, and d piecewise constant controls."""
    return shuffled(_oscillator(N, d), shuffle)


def vdp_path(N: int = 500, d: int = 10, shuffle: int = 0) -> Problem:
    """`vdp` with |u| ≤ 1, and the bound a ≥ −0.25 at every time step."""
    problem = _oscillator(N, d)
    lower = np.concatenate([np.full(N, -0.25), np.full(N, -np.inf), np.full(d, -1.0)])
    upper = np.append(np.full(2 * N, np.inf), np.ones(d))
    return shuffled(attrs.evolve(problem, lower=lower, upper=upper), shuffle)


def vdp_control(N: int = 500, shuffle: int = 0) -> Problem:
    """`vdp` with a control of its own for each time step, and |u| ≤ 0.75."""
    problem = _oscillator(N, N)
    upper = np.append(np.full(2 * N, np.inf), np.full(N, 0.75))
    return shuffled(attrs.evolve(problem, lower=-upper, upper=upper), shuffle)


vdp_control.yields_name = True  # type: ignore[attr-defined]


def _oscillator(N: int, d: int) -> Problem:
    require(N >= d >= 1, f"vdp needs N >= d >= 1, found N = {N} and d = {d}")
    require_size("vdp", 2 * N + d)
    h, n = 5 / N, 2 * N + d
    first, second, every = np.arange(N), np.arange(N, 2 * N), np.arange(n)
    control = 2 * N + first * d // N
    weights = np.append(np.full(2 * N, h), np.full(d, 5 / d))
    slopes = Pattern(
        (2 * N, n),
        (first, first),
        (first, second),
        (first, control),
        (first[1:], first[:-1]),
        (second, second),
        (second, first),
        (second[1:], second[:-1]),
    )
    bends = Pattern((n, n), (every, every), (first, second), (second, first))

    def constraints(x: Array) -> Array:
        a, b = x[:N], x[N : 2 * N]
        return np.concatenate(
            [
                np.diff(a, prepend=0.0) - h * ((1 - b * b) * a - b + x[control]),
                np.diff(b, prepend=1.0) - h * a,
            ]
        )

    def jacobian(x: Array) -> Matrix:
        a, b = x[:N], x[N : 2 * N]
        return slopes(1 - h * (1 - b * b), h * (2 * a * b + 1), -h, -1.0, 1.0, -h, -1.0)

    def hessian(x: Array, multipliers: Array) -> Matrix:
        diagonal, mixed = 2 * weights, 2 * h * multipliers[:N] * x[N : 2 * N]
        diagonal[N : 2 * N] += 2 * h * multipliers[:N] * x[:N]
        return bends(diagonal, mixed, mixed)

    return Problem(
        lambda x: weights @ (x * x),
        np.zeros(n),
        gradient=lambda x: 2 * weights * x,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
    )
