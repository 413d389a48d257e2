"""What a presolve leaves of a problem, and the way back to the problem's own multipliers.

Variables and rows keep their numbers. A presolve only tightens bounds and drops rows.
"""

from typing import NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array, Matrix, transposed_times


class Tightening(NamedTuple):
    """The bounds that one reduction has moved, each with the row that implies it."""

    rows: Array
    columns: Array
    sides: Array  # 1 for a lower bound, and −1 for an upper one


@attrs.frozen(eq=False)
class Presolved:
    lower: Array
    upper: Array
    dropped: Array = attrs.field(factory=lambda: np.zeros(0, dtype=int))
    tightenings: tuple[Tightening, ...] = ()

    @property
    def has_changes(self) -> bool:
        return bool(self.dropped.size or self.tightenings)

    def rows_that_bound(self, column: int) -> list[int]:
        rows = [own.rows[own.columns == column].tolist() for own in self.tightenings]
        return sorted({row for some in rows for row in some})

    def postsolved(self, weights: Array, bounds: Array, jacobian: Matrix) -> tuple[Array, Array]:
        """The multipliers of the user's rows and bounds, where ∇f + Jᵀ weights = bounds.

        That of an implied bound goes to its row, as in Andersen and Andersen (1995). A row that
        implies several gets the least that leaves none of them a share.
        """
        weights, bounds = weights.copy(), bounds.copy()
        for rows, columns, sides in reversed(self.tightenings):
            is_active = sides * bounds[columns] > 0
            if not is_active.any():
                continue
            rows, columns = rows[is_active], columns[is_active]
            ratios = -bounds[columns] / jacobian[rows, columns]
            by_size = np.argsort(-abs(ratios), kind="stable")
            deciding = by_size[np.unique(rows[by_size], return_index=True)[1]]
            change = np.zeros(weights.size)
            change[rows[deciding]] = ratios[deciding]
            weights += change
            bounds += transposed_times(jacobian, change)
            bounds[columns[deciding]] = 0.0  # and not its rounding error
        return weights, bounds
