"""Small dense convex QPs, solved by DAQP on only the rows that may be active."""

import functools
import math

import daqp
import numpy as np

from rsqp.strategy import Array, Model, clip

TOLERANCE = 1e-11
FEW_VARIABLES = 50  # up to this many, finding the plain bounds costs more than it saves
MANY_VARIABLES = 300
ROWS_AT_ONCE = 200  # up to this many rows, sifting them costs more than it saves


def solve_qp(
    hessian: Array,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    guess: Array,
    model: Model,
) -> tuple[Array, Array] | None:
    """Minimise ½pᵀHp + gᵀp with lower ≤ rows p ≤ upper: p and the multipliers, or None.

    `guess` holds earlier multipliers, whose signs warm-start the active set.
    """
    if not gradient.size:
        feasible = (lower <= 100 * TOLERANCE).all() and (upper >= -100 * TOLERANCE).all()
        return (gradient, np.zeros(lower.size)) if feasible else None
    batch = 2 * gradient.size + 20
    if lower.size <= ROWS_AT_ONCE + 2 * batch:
        return _solve(hessian, gradient, rows, lower, upper, guess, model)
    working = guess.nonzero()[0]
    while found := _solve(
        hessian, gradient, rows[working], lower[working], upper[working], guess[working], model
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
    hessian: Array,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    guess: Array,
    model: Model,
) -> tuple[Array, Array] | None:
    # DAQP's tolerances are absolute, so it gets a Hessian with a unit diagonal.
    units = hessian.diagonal() ** -0.5
    rows, places, slopes = np.ascontiguousarray(rows * units), None, None
    hessian, gradient = np.ascontiguousarray(hessian * units * units[:, None]), gradient * units
    if gradient.size > FEW_VARIABLES:
        rows, lower, upper, places, slopes = _with_plain_bounds(rows, lower, upper)
        guess = np.bincount(places, guess * slopes, lower.size)
    # A stale active set or a degenerate vertex can defeat the first try.
    for start, tolerance in ((guess, TOLERANCE), (None, 100 * TOLERANCE)):
        seconds = model.check_time()
        call = functools.partial(
            daqp.solve,
            *(hessian, gradient, rows, upper, lower),
            dual_start=start,
            primal_tol=tolerance,
            eps_prox=0,
            zero_tol=1e-16,
            sing_tol=1e-14,
            iter_limit=1000 + 10 * lower.size,
            time_limit=seconds if seconds < math.inf else 0,
        )
        # Its own clock does not run while it factorizes H.
        step, _, flag, info = model.aside(call) if gradient.size > MANY_VARIABLES else call()
        if flag > 0 and math.isfinite(step.dot(step)):
            return step * units, info["lam"] if places is None else info["lam"][places] / slopes
    return None


def _with_plain_bounds(rows: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    """DAQP's form: a bound for each variable, and then the rows that are no plain bounds.

    With it come each old row's place, and the factor that it was divided by.
    """
    (count, size), single = rows.shape, (np.count_nonzero(rows, axis=1) == 1).nonzero()[0]
    columns, first = np.unique(np.abs(rows[single]).argmax(axis=1), return_index=True)
    plain = single[first]
    general = np.setdiff1d(np.arange(count), plain, assume_unique=True)
    places, slopes = np.empty(count, dtype=int), np.ones(count)
    places[plain], places[general] = columns, size + np.arange(general.size)
    slopes[plain] = rows[plain, columns]
    ends = np.full((2, size + general.size), [[-np.inf], [np.inf]])
    ends[:, places] = np.sort([lower / slopes, upper / slopes], axis=0)
    return rows[general], ends[0], ends[1], places, slopes


def least_relaxation(
    rows: Array,
    lower: Array,
    upper: Array,
    relief: Array,
    radius: float,
    model: Model,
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
        model,
    )
    return 1.0 if found is None else float(clip(found[0][size], 0.0, 1.0))
