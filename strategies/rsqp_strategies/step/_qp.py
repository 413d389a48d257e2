"""Small dense convex QPs, solved by DAQP on only the rows that may be active."""

import daqp
import numpy as np

from rsqp.strategy import Array, clip, is_finite

TOLERANCE = 1e-11
ROWS_AT_ONCE = 200  # up to this many rows, sifting them costs more than it saves


def solve_qp(
    hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array, guess: Array
) -> tuple[Array, Array] | None:
    """Minimise ½pᵀHp + gᵀp with lower ≤ rows p ≤ upper: p and the multipliers, or None.

    `guess` holds earlier multipliers, whose signs warm-start the active set.
    """
    if not gradient.size:
        feasible = (lower <= 100 * TOLERANCE).all() and (upper >= -100 * TOLERANCE).all()
        return (gradient, np.zeros(lower.size)) if feasible else None
    batch = 2 * gradient.size + 20
    if lower.size <= ROWS_AT_ONCE + 2 * batch:
        return _solve(hessian, gradient, rows, lower, upper, guess)
    working = guess.nonzero()[0]
    while found := _solve(
        hessian, gradient, rows[working], lower[working], upper[working], guess[working]
    ):
        step, guess = found[0], np.zeros(lower.size)
        guess[working] = found[1]
        values = rows @ step
        excess = np.maximum(lower - values, values - upper)
        excess[working] = 0.0
        violated = (excess > TOLERANCE).nonzero()[0]
        if not violated.size:
            return step, guess
        # The worst rows tend to be near copies of each other, so a spread of the rest goes in too.
        spread = violated[:: 1 + violated.size // batch]
        working = np.union1d(working, np.append(spread, excess.argmax()))
    return None


def _solve(
    hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array, guess: Array
) -> tuple[Array, Array] | None:
    # DAQP's tolerances are absolute, so it gets a Hessian with a unit diagonal.
    units = hessian.diagonal() ** -0.5
    problem = (
        np.ascontiguousarray(hessian * units * units[:, None]),
        gradient * units,
        np.ascontiguousarray(rows * units),
        upper,
        lower,
    )
    # A stale active set or a degenerate vertex can defeat the first try.
    for start, tolerance in ((guess, TOLERANCE), (None, 100 * TOLERANCE)):
        step, _, flag, info = daqp.solve(
            *problem,
            dual_start=start,
            primal_tol=tolerance,
            eps_prox=0,
            zero_tol=1e-16,
            sing_tol=1e-14,
            iter_limit=1000 + 10 * lower.size,
        )
        if flag > 0 and is_finite(step):
            return step * units, info["lam"]
    return None


def least_relaxation(
    rows: Array, lower: Array, upper: Array, relief: Array, radius: float
) -> float:
    """The least ξ in [0, 1] with lower ≤ rows p + ξ relief ≤ upper, for p not far beyond radius."""
    count, size = rows.shape
    elastic = np.zeros((count + 1, size + 1))
    elastic[:count, :size], elastic[:count, size], elastic[count, size] = rows, relief, 1.0
    weights = np.append(np.full(size, 1e-2 / radius**2), 1.0)
    found = solve_qp(
        np.diag(weights),
        elastic[count].copy(),
        elastic,
        np.append(lower, 0.0),
        np.append(upper, 1.0),
        np.zeros(count + 1),
    )
    return 1.0 if found is None else float(clip(found[0][size], 0.0, 1.0))
