"""A fit of rate constants to data, by collocation.

Gas oil a cracks to gasoline b and to by-products: a′ = −(k₁ + k₃) a² and b′ = k₁ a² − k₂ b,
from a = 1 and b = 0, for a time of 1. Each of N elements has two Radau points, and both
concentrations are measured at the end of each. The data are synthetic: the solution for
k = (12, 8, 2), plus seeded normal noise. The residuals are the errors at those times.
The variables are a and b at every Radau point, and then the three constants.
"""

import numpy as np
from scipy import sparse

from rsqp import Problem, Residuals
from rsqp.strategy import Array, Matrix
from rsqp_problems._tools import Pattern, require, require_size, shuffled

TRUE_CONSTANTS = (12.0, 8.0, 2.0)
# The derivative, at the Radau points ⅓ and 1, of the parabola through the values at 0, ⅓ and 1.
SLOPES = np.array([[-2.0, 1.5, 0.5], [2.0, -4.5, 2.5]])


def _measurements(N: int, noise: float, seed: int) -> Array:
    from scipy.integrate import solve_ivp

    k1, k2, k3 = TRUE_CONSTANTS
    exact = solve_ivp(
        lambda _, y: [-(k1 + k3) * y[0] ** 2, k1 * y[0] ** 2 - k2 * y[1]],
        (0, 1),
        [1.0, 0.0],
        t_eval=np.arange(1, N + 1) / N,
        rtol=1e-10,
        atol=1e-12,
    )
    return np.asarray(exact.y + noise * np.random.default_rng(seed).standard_normal((2, N)))


def kinetics(N: int = 50, noise: float = 0.01, seed: int = 0, shuffle: int = 0) -> Problem:
    """Three rate constants, fitted by collocation on N elements."""
    require(N >= 2 and noise >= 0, f"kinetics needs N >= 2 and noise >= 0, found {N} and {noise}")
    require(seed >= 0, f"kinetics needs seed >= 0, found {seed}")
    require_size("kinetics", 4 * N + 3)
    h, m, data = 1 / N, 4 * N, _measurements(N, noise, seed)
    index = np.arange(m).reshape(2, N, 2)  # species, element, point
    a_at, b_at = index
    coupling = (index, index[:, :, ::-1]), (index[:, 1:], index[:, :-1, 1:])
    rates = (b_at, a_at), (a_at, m), (a_at, m + 2), (b_at, m), (b_at, m + 1)
    slopes = Pattern((m, m + 3), (a_at, a_at), (b_at, b_at), *coupling, *rates)
    mixed = [(a_at, m), (a_at, m + 2), (b_at, m + 1)]
    bends = Pattern((m + 3,) * 2, (index, index), *mixed, *[pair[::-1] for pair in mixed])

    measured = index[:, :, 1].ravel()
    rows = np.arange(2 * N + 1, dtype=np.int32)
    picks = sparse.csr_array((np.ones(2 * N), measured.astype(np.int32), rows), (2 * N, m + 3))
    errors = Residuals(lambda z: z[measured] - data.ravel(), jacobian=lambda z: picks)

    def constraints(z: Array) -> Array:
        (a, b), (k1, k2, k3), states = z[index], z[m:], z[index]
        starts = np.column_stack([[1.0, 0.0], states[:, :-1, 1]])
        change = starts[:, :, None] * SLOPES[:, 0] + states @ SLOPES[:, 1:].T
        return np.ravel(change - h * np.array([-(k1 + k3) * a * a, k1 * a * a - k2 * b]))

    def jacobian(z: Array) -> Matrix:
        (a, b), (k1, k2, k3), own = z[index], z[m:], SLOPES[[0, 1], [1, 2]]
        diagonals = own + 2 * h * (k1 + k3) * a, own + h * k2
        couplings = SLOPES[[0, 1], [2, 1]], SLOPES[:, 0]
        return slopes(
            *diagonals, *couplings, -2 * h * k1 * a, h * a * a, h * a * a, -h * a * a, h * b
        )

    def hessian(z: Array, weights: Array) -> Matrix:
        a, (u, v), diagonal = z[a_at], h * weights[index], np.zeros((2, N, 2))
        diagonal[:, :, 1] = 1.0
        diagonal[0] += 2 * (z[m] + z[m + 2]) * u - 2 * z[m] * v
        entries = 2 * a * (u - v), 2 * a * u, v
        return bends(diagonal, *entries, *entries)

    problem = Problem(
        errors,
        np.append(np.repeat(data, 2), np.ones(3)),
        gradient=errors.gradient,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        lower=np.append(np.full(m, -np.inf), np.zeros(3)),
    )
    return shuffled(problem, shuffle)
