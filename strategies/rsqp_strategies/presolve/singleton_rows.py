import attrs
import numpy as np

from rsqp.strategy import LinearRows, Presolve, Reduction


@attrs.frozen
class SingletonRows(Presolve):
    """A linear row with one free variable becomes a bound, or fixes that variable."""

    name = "singleton-rows"

    def reduce(self, linear: LinearRows) -> Reduction:
        matrix = linear.matrix
        rows = (np.diff(matrix.indptr) == 1).nonzero()[0]
        places = matrix.indptr[rows]
        first = linear.row_lower[rows] / matrix.data[places]
        second = linear.row_upper[rows] / matrix.data[places]
        return Reduction(
            dropped=rows,
            rows=rows,
            columns=matrix.indices[places],
            lower=np.minimum(first, second),
            upper=np.maximum(first, second),
        )
