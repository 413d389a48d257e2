"""The kind `presolve`: reductions of the linear rows, before the first iteration."""

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import EPSILON, Array, Matrix, lazy
from rsqp._base.patterns import rows_of
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Contract, Promise, require, require_type

ROUNDING = 4 * EPSILON  # of the terms of a sum


@attrs.frozen(eq=False, slots=False, kw_only=True)
class LinearRows:
    """row_lower ≤ matrix x ≤ row_upper and lower ≤ x ≤ upper, in the user's units and numbering.

    A row that is nonlinear or has been dropped has no entries, and infinite limits. A fixed
    variable has no entries either, since its terms are in the limits.
    """

    matrix: Matrix  # a CSR array that stores no zeros
    row_lower: Array  # the lower limits of the rows
    row_upper: Array  # the upper limits of the rows
    lower: Array  # the lower bounds of x
    upper: Array  # the upper bounds of x
    rounding: Array  # how far rounding may have moved each row's limits

    @lazy
    def entry_rows(self) -> Array:
        """The row of each entry of `matrix.data`. Its column is in `matrix.indices`."""
        return rows_of(self.matrix)

    @lazy
    def least_activity(self) -> Array:
        """The least value of each row within the bounds, which may be −∞."""
        return self._activity(self.lower, self.upper)

    @lazy
    def greatest_activity(self) -> Array:
        """The greatest value of each row within the bounds, which may be ∞."""
        return self._activity(self.upper, self.lower)

    def _activity(self, if_positive: Array, if_negative: Array) -> Array:
        entries, columns = self.matrix.data, self.matrix.indices
        terms = entries * np.where(entries > 0, if_positive[columns], if_negative[columns])
        return np.bincount(self.entry_rows, terms, self.row_lower.size).astype(float, copy=False)


def _no_indices() -> Array:
    return np.zeros(0, dtype=int)


@attrs.frozen(eq=False, kw_only=True)
class Reduction:
    """Rows to drop, and bounds that rows imply. The feasible set must stay as it is.

    Bound k is lower[k] ≤ x[columns[k]] ≤ upper[k]. It must follow from the row `rows[k]` and the
    bounds of that row's other variables, since the row gets its multiplier.
    """

    dropped: Array = attrs.field(factory=_no_indices)  # rows that the others and the bounds imply
    rows: Array = attrs.field(factory=_no_indices)  # that imply the new bounds
    columns: Array = attrs.field(factory=_no_indices)  # that get them
    lower: Array = attrs.field(factory=lambda: np.zeros(0))  # a looser one, as −∞, changes nothing
    upper: Array = attrs.field(factory=lambda: np.zeros(0))  # a looser one, as ∞, changes nothing


class Presolve(Strategy, ABC):
    """One reduction. A config lists several, which take turns until none finds any more."""

    kind = "presolve"
    needs_basis = False  # it comes before any step

    @abstractmethod
    def reduce(self, linear: LinearRows) -> Reduction:
        """Called once in each of up to ten rounds, if the problem shows which rows are linear."""


def _form(_: Any, reduction: Reduction, linear: LinearRows) -> None:
    require_type(reduction, Reduction, "reduce")
    count, size = linear.matrix.shape
    for name, end in ("dropped", count), ("rows", count), ("columns", size):
        indices = getattr(reduction, name)
        is_array = isinstance(indices, np.ndarray) and indices.ndim == 1
        require(is_array and indices.dtype.kind in "iu", f"{name} must be an array of indices")
        require(((indices >= 0) & (indices < end)).all(), f"{name} must lie in 0 to {end - 1}")
    for name in "columns", "lower", "upper":
        values = getattr(reduction, name)
        has_shape = isinstance(values, np.ndarray) and values.shape == reduction.rows.shape
        require(has_shape, f"{name} must be an array as long as rows")
        require(not np.isnan(values).any(), f"{name} holds NaN")
    lengths = np.diff(linear.matrix.indptr)
    require(lengths[reduction.dropped].all(), "only a row with entries can be dropped")
    if reduction.rows.size:
        entries = linear.matrix[reduction.rows, reduction.columns]
        require(entries.all(), "a row can bound only a variable that it has an entry for")


def _substance(_: Any, reduction: Reduction, linear: LinearRows) -> None:
    """By linear programs, which are no concern of a real solve."""
    matrix = linear.matrix.toarray()
    unit = np.eye(linear.lower.size)
    lower, upper = linear.lower.copy(), linear.upper.copy()
    for row, column, least, most in zip(
        reduction.rows, reduction.columns, reduction.lower, reduction.upper, strict=True
    ):
        limits = max(least, linear.lower[column]), min(most, linear.upper[column])
        follows = _follows(unit[column], limits, linear, [row], (linear.lower, linear.upper))
        require(follows, f"row {row} does not imply {least:g} ≤ x[{column}] ≤ {most:g}")
        lower[column] = max(lower[column], least)
        upper[column] = min(upper[column], most)
    kept = np.setdiff1d(linear.entry_rows, reduction.dropped)
    for row in reduction.dropped:
        limits = linear.row_lower[row], linear.row_upper[row]
        follows = _follows(matrix[row], limits, linear, kept, (lower, upper))
        require(follows, f"row {row} is dropped, but what is left does not imply it")


def _follows(
    form: Array,
    limits: tuple[float, float],
    linear: LinearRows,
    rows: Any,
    bounds: tuple[Array, Array],
) -> bool:
    """Whether form · x keeps to its limits wherever those rows and bounds hold."""
    from scipy.optimize import milp  # it is slow to import

    constraints = linear.matrix[rows], linear.row_lower[rows], linear.row_upper[rows]
    for sign, limit in zip((1, -1), limits, strict=True):
        if np.isinf(limit):
            continue
        found = milp(sign * form, bounds=bounds, constraints=constraints if len(rows) else ())
        if not (found.success and found.fun >= sign * limit - 1e-7 * (1 + abs(limit))):
            return False
    return True


CONTRACT: Contract = {"reduce": Promise(_form, _substance)}
