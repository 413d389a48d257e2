"""Optimising a simulator that only offers solves with its own Jacobian factors.

A tubular reactor is cut into cells. The simulator knows the concentration c in each, and
solves its own bidiagonal Newton systems. We choose the rate constant in each of three zones.
Run it as a script, or as: rsqp solve examples/simulator.py:reactor --preset biegler1995
"""

import numpy as np
from scipy.linalg import solve_banded

import rsqp


def reactor(cells: int = 3000) -> rsqp.Problem:
    zone, h = 3 * np.arange(cells) // cells, 1 / cells
    cost = np.array([0.01, 0.02, 0.04])

    def residuals(x):
        c, rate = x[:cells], x[cells:]
        return np.diff(c, prepend=1.0) + h * rate[zone] * c**2

    def factors(x):
        c, rate = x[:cells], x[cells:]
        bands = [1 + 2 * h * rate[zone] * c, -np.ones(cells)]

        def solve(right):
            return solve_banded((1, 0), bands, right)

        by_rate = (h * c**2)[:, None] * (zone[:, None] == np.arange(3))
        return rsqp.Factors(solve, sensitivity=solve(by_rate))

    return rsqp.Problem(
        lambda x: x[cells - 1] + cost @ x[cells:] ** 2,  # what is left at the outlet, plus the cost
        np.ones(cells + 3),
        gradient=lambda x: np.concatenate([np.zeros(cells - 1), [1.0], 2 * cost * x[cells:]]),
        constraints=residuals,
        factors=factors,
        basic_columns=np.arange(cells),
        lower=0.0,
        name="reactor",
    )


if __name__ == "__main__":
    result = rsqp.solve(reactor(), "biegler1995", observers=[rsqp.Log()])
    print("rate constants:", result.x[-3:])
