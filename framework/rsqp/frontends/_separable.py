"""Derivatives of many small terms, such as pairwise forces or a product of matrices, in parts.

CasADi passes over the whole model once for each colour of a derivative, which may be once a
variable. A part needs few colours, and each pass covers that part alone.
"""

from typing import Any

import numpy as np

from rsqp._base.errors import import_extra

casadi = import_extra("casadi", "casadi")

GAIN = 8  # in passes, that makes up for the extra calls
ROWS = 4  # in a part of a Jacobian


def jacobian_by_rows(rows: Any, x: Any) -> Any:
    """Or None, if colours save much. Rows may share their work, which each part would repeat."""
    pattern, few = casadi.jacobian_sparsity(rows, x), (max(2 * GAIN * ROWS, rows.numel()) - 1) // 2
    # With a cutoff, since the long side of a dense matrix takes quadratic time to colour.
    if any(not side.uni_coloring(side.T, few).is_null() for side in (pattern, pattern.T)):
        return None
    return casadi.vcat([casadi.jacobian(part, x) for part in casadi.vertsplit(rows, ROWS)])


def hessian_of_sum(terms: Any, x: Any, row_length: float) -> Any:
    """Terms that share no variable need only as many colours as the largest has variables.

    None, if that is no faster. `row_length` is that of the Hessian's typical row.
    """
    pattern = casadi.jacobian_sparsity(terms, x).T
    if GAIN * np.diff(pattern.colind()).max(initial=1) > row_length:
        return None
    classes = pattern.uni_coloring()
    if classes.size2() > GAIN * row_length:  # some variable is in nearly every term
        return None
    members = np.split(np.array(classes.row()), classes.colind()[1:-1])
    parts = [casadi.hessian(casadi.sum1(terms.get_nz(False, m.tolist())), x)[0] for m in members]
    while len(parts) > 1:  # in pairs, since each addition copies all that it has so far
        parts = [sum(parts[i + 1 : i + 2], parts[i]) for i in range(0, len(parts), 2)]
    return parts[0]
