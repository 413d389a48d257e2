"""Runs the config's reductions on the linear rows, and spreads the values that they fix."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from rsqp._base.arrays import Array, Matrix, clip, compressed, read_only
from rsqp._base.patterns import rows_of
from rsqp._base.products import starts_of
from rsqp._model.evaluator import Evaluator
from rsqp._model.presolved import Presolved, Tightening
from rsqp._strategy.presolve import ROUNDING, LinearRows, Reduction

MAX_ROUNDS = 10  # a chain of rows could take a round for each, and so quadratic time
WORTHWHILE = 0.01  # of the variables and rows: a round that changes fewer saves less than it costs

Reduce = Callable[[LinearRows], Reduction]


def presolved(
    evaluator: Evaluator, jacobian: Matrix, offsets: Array, reductions: Sequence[Reduce]
) -> Presolved | None:
    """None if it would gain next to nothing, or if the rows contradict each other.

    A contradiction is left to the run, whose verdict and conflict are in the user's terms.
    `offsets` holds each linear row's value at x = 0, and NaN for the other rows.
    """
    table = _Table(evaluator, jacobian, offsets)
    least = WORTHWHILE * (offsets.size + evaluator.start.size)
    for _ in range(MAX_ROUNDS):
        before = table.changes
        for reduce in reductions:
            if table.is_contradictory:
                return None
            table.apply(reduce(table.linear))
        if table.changes - before < least:
            break
    if table.is_contradictory or table.changes < least:
        return None
    return table.presolved()


class _Table:
    """The linear rows that are left. Each change takes one pass over their entries."""

    def __init__(self, evaluator: Evaluator, jacobian: Matrix, offsets: Array) -> None:
        self.changes = 0  # dropped rows and tightened bounds
        self.is_contradictory = False
        self._is_linear = np.isfinite(offsets)
        self._is_left = self._is_linear.copy()
        self._tightenings: list[Tightening] = []
        self._lower, self._upper = evaluator.lower, evaluator.upper
        self._limits = evaluator.constraint_limits
        self._constants = np.where(self._is_linear, offsets, 0.0)  # with the fixed variables' terms
        self._terms = abs(self._constants)  # the magnitudes that went into those

        if isinstance(jacobian, np.ndarray):
            jacobian = sparse.csr_array(jacobian)
        self._rows, self._columns = rows_of(jacobian), jacobian.indices
        self._entries = jacobian.data
        self._keep(self._entries != 0)
        self.linear = self._simplified()

    def apply(self, reduction: Reduction) -> None:
        moved = self._tighten(reduction) if reduction.rows.size else 0
        if moved or reduction.dropped.size:
            self.changes += moved + reduction.dropped.size
            self._is_left[reduction.dropped] = False
            self.linear = self._simplified()

    def presolved(self) -> Presolved:
        dropped = (self._is_linear & ~self._is_left).nonzero()[0]
        return Presolved(self._lower, self._upper, dropped, tuple(self._tightenings))

    def _tighten(self, reduction: Reduction) -> int:
        """Returns the number of bounds that have moved."""
        columns = reduction.columns
        lower, upper = self._lower.copy(), self._upper.copy()
        np.maximum.at(lower, columns, reduction.lower)
        np.minimum.at(upper, columns, reduction.upper)
        of_lower = _tightest(columns, reduction.lower, new=lower, old=self._lower)
        of_upper = _tightest(columns, reduction.upper, new=upper, old=self._upper)
        chosen = np.concatenate([of_lower, of_upper])
        if not chosen.size:
            return 0
        sides = np.repeat([1.0, -1.0], [of_lower.size, of_upper.size])
        self._tightenings.append(Tightening(reduction.rows[chosen], columns[chosen], sides))

        # Bounds that meet but for rounding fix their variable.
        moved = columns[chosen]
        widths = upper[moved] - lower[moved]
        met = moved[abs(widths) < 4 * ROUNDING * np.minimum(abs(lower[moved]), abs(upper[moved]))]
        lower[met] = upper[met] = clip(lower[met], self._lower[met], self._upper[met])
        if not (upper[moved] - lower[moved] >= 0).all():
            self.is_contradictory = True
        self._lower, self._upper = read_only(lower), read_only(upper)
        return chosen.size

    def _simplified(self) -> LinearRows:
        """With the fixed variables' terms moved into the limits, and without empty rows."""
        count = self._is_left.size
        is_fixed = (self._lower == self._upper)[self._columns]
        if is_fixed.any():
            terms = self._entries[is_fixed] * self._lower[self._columns[is_fixed]]
            self._constants += np.bincount(self._rows[is_fixed], terms, count)
            self._terms += np.bincount(self._rows[is_fixed], abs(terms), count)
        self._keep(self._is_left[self._rows] & ~is_fixed)
        starts = starts_of(self._rows, count)
        rounding = ROUNDING * self._terms
        row_lower, row_upper = (self._shifted(limits, rounding) for limits in self._limits)

        is_empty = self._is_left & (starts[1:] == starts[:-1])
        if (row_lower[is_empty] > 0).any() or (row_upper[is_empty] < 0).any():
            self.is_contradictory = True
        self.changes += int(np.count_nonzero(is_empty))
        self._is_left &= ~is_empty
        return LinearRows(
            matrix=compressed(starts, self._columns, self._lower.size, read_only(self._entries)),
            row_lower=np.where(self._is_left, row_lower, -np.inf),
            row_upper=np.where(self._is_left, row_upper, np.inf),
            lower=self._lower,
            upper=self._upper,
            rounding=rounding,
        )

    def _shifted(self, limits: Array, rounding: Array) -> Array:
        shifted = limits - self._constants
        return np.where(abs(shifted) <= rounding, 0.0, shifted)

    def _keep(self, is_kept: Array) -> None:
        self._rows = self._rows[is_kept]
        self._columns = self._columns[is_kept]
        self._entries = self._entries[is_kept]


def _tightest(columns: Array, offered: Array, *, new: Array, old: Array) -> Array:
    """For each bound that has moved, the place of one offer that moved it there."""
    places = ((offered == new[columns]) & (offered != old[columns])).nonzero()[0]
    return np.asarray(places[np.unique(columns[places], return_index=True)[1]])
