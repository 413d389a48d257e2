"""The Hessian of a sum of many small terms, such as pairwise forces or a dense quadratic form.

CasADi passes over the whole sum once for each colour of its Hessian, which may be once a variable.
Terms that share no variable need only as many colours as the largest has variables.
"""

from typing import Any

import numpy as np

from rsqp._base.errors import import_extra

casadi = import_extra("casadi", "casadi")

GAIN = 8  # in passes, that makes up for the extra calls


def hessian_of_sum(terms: Any, x: Any, row_length: float) -> Any:
    """Or None, if that is no faster. `row_length` is that of the Hessian's typical row."""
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
