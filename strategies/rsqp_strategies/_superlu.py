"""A call of SuperLU that survives singular matrices."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from rsqp.strategy import BreakdownError, Matrix


def complete_lu(matrix: Matrix, **options: Any) -> Any:
    """The exact LU, through the incomplete driver with nothing dropped.

    After a zero pivot `splu` goes on with uninitialised memory, and can crash the process.
    `spilu` steps over that pivot safely, provided that the diagonal is stored in full.
    """
    if not matrix.diagonal().all():
        entries, every = matrix.tocoo(), np.arange(matrix.shape[0], dtype=np.int32)
        places = np.append(entries.row, every), np.append(entries.col, every)
        matrix = sparse.csc_array(
            (np.append(entries.data, 0.0 * every), places), shape=matrix.shape
        )
    try:
        return spilu(matrix, drop_tol=0.0, drop_rule="basic", **options)
    except RuntimeError as error:
        raise BreakdownError("the basic columns are singular") from error
