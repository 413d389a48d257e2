"""Small dense convex QPs, solved by DAQP on only the rows that may be active."""

import functools
import math
from typing import NamedTuple

import daqp
import numpy as np

from rsqp._base.arrays import Array
from rsqp._model.view import Model

TOLERANCE = 1e-11
FEW_VARIABLES = 50  # up to this many, finding the plain bounds costs more than it saves
MANY_VARIABLES = 300
ROWS_AT_ONCE = 200  # up to this many rows, sifting them costs more than it saves
_UNTIMED = Model()


class _Rows(NamedTuple):
    """lower ≤ matrix p ≤ upper."""

    matrix: Array
    lower: Array
    upper: Array


def solve_dense_qp(
    hessian: Array,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    *,
    guess: Array | None = None,
    model: Model = _UNTIMED,
) -> tuple[Array, Array] | None:
    """Minimise ½pᵀHp + gᵀp with lower ≤ rows p ≤ upper, where all are dense arrays.

    It returns p and a multiplier a row, positive at an upper bound, so that Hp + g + rowsᵀν = 0.
    A row with lower = upper is an equality. It returns None if the rows cannot all hold,
    or if H is not positive definite.
    `guess` holds earlier multipliers, as a warm start. With `model`, `max_time` is kept to.
    """
    if not gradient.size:
        is_feasible = (lower <= 100 * TOLERANCE).all() and (upper >= -100 * TOLERANCE).all()
        return (gradient, np.zeros(lower.size)) if is_feasible else None
    if guess is None:
        guess = np.zeros(lower.size)
    batch = 2 * gradient.size + 20
    if lower.size <= ROWS_AT_ONCE + 2 * batch:
        return _solve(hessian, gradient, _Rows(rows, lower, upper), guess, model)
    working = guess.nonzero()[0]
    while True:
        some = _Rows(rows[working], lower[working], upper[working])
        found = _solve(hessian, gradient, some, guess[working], model)
        if found is None:
            return None
        step = found[0]
        guess = np.zeros(lower.size)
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


def _solve(
    hessian: Array, gradient: Array, rows: _Rows, guess: Array, model: Model
) -> tuple[Array, Array] | None:
    if not (hessian.diagonal() > 0).all():
        return None
    # DAQP's tolerances are absolute, so it gets a Hessian with a unit diagonal.
    units = hessian.diagonal() ** -0.5
    hessian = np.ascontiguousarray(hessian * units * units[:, None])
    gradient = gradient * units
    rows = _Rows(np.ascontiguousarray(rows.matrix * units), rows.lower, rows.upper)
    places, slopes = None, None
    if gradient.size > FEW_VARIABLES:
        rows, places, slopes = _with_plain_bounds(rows)
        guess = np.bincount(places, guess * slopes, rows.lower.size)
    # A stale active set or a degenerate vertex can defeat the first try.
    for start, tolerance in ((guess, TOLERANCE), (None, 100 * TOLERANCE)):
        seconds = model.check_time()
        call = functools.partial(
            daqp.solve,
            hessian,
            gradient,
            rows.matrix,
            rows.upper,
            rows.lower,
            dual_start=start,
            primal_tol=tolerance,
            eps_prox=0,
            zero_tol=1e-16,
            sing_tol=1e-14,
            iter_limit=1000 + 10 * rows.lower.size,
            time_limit=seconds if seconds < math.inf else 0,
        )
        # Its own clock does not run while it factorizes H.
        step, _, flag, info = model.aside(call) if gradient.size > MANY_VARIABLES else call()
        if flag > 0 and math.isfinite(step.dot(step)):
            multipliers = info["lam"] if places is None else info["lam"][places] / slopes
            return step * units, multipliers
    return None


def _with_plain_bounds(rows: _Rows) -> tuple[_Rows, Array, Array]:
    """DAQP's form: a bound for each variable, and then the rows that are no plain bounds.

    With it come each old row's place, and the factor that it was divided by.
    """
    matrix = rows.matrix
    count, size = matrix.shape
    single = (np.count_nonzero(matrix, axis=1) == 1).nonzero()[0]
    columns, first = np.unique(np.abs(matrix[single]).argmax(axis=1), return_index=True)
    plain = single[first]
    general = np.setdiff1d(np.arange(count), plain, assume_unique=True)
    places = np.empty(count, dtype=int)
    places[plain] = columns
    places[general] = size + np.arange(general.size)
    slopes = np.ones(count)
    slopes[plain] = matrix[plain, columns]
    ends = np.full((2, size + general.size), [[-np.inf], [np.inf]])
    ends[:, places] = np.sort([rows.lower / slopes, rows.upper / slopes], axis=0)
    return _Rows(matrix[general], lower=ends[0], upper=ends[1]), places, slopes
