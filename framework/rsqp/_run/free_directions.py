"""The moves from a solution that keep every constraint that binds there."""

import numpy as np

from rsqp._base.arrays import DENSE_LIMIT, Array, independent_rows
from rsqp._base.errors import InputError
from rsqp._engine.state import State


class FreeDirections:
    """Each column of `matrix` moves one independent variable, and none of the others.

    So a change of units only scales its rows and its columns.
    """

    def __init__(self, state: State, wanted: str, max_freedom: int = DENSE_LIMIT) -> None:
        point = state.point
        size = point.x.size
        _check_size(size, size - point.equalities.size, max_freedom, wanted)  # before Z is built
        self.iterate = state.algorithm.tools.with_basis(state.iterate)
        _check_size(size, self.iterate.basis.dimension, max_freedom, wanted)
        self.rows = self.iterate.firm_rows()  # the bounds and inequalities that bind

        bounds = self.rows[self.rows < size]
        if not point.equalities.size and bounds.size == self.rows.size:
            independent = np.delete(np.arange(size), bounds)
            scaled: Array = np.eye(size)[:, independent]
        else:
            frame, held = self.iterate.frame(self.rows, 1e-9)
            scaled = self.iterate.basis.matrix() @ frame[held:].T
            scaled[bounds] = 0.0  # exactly, so that no probe leaves a bound
            independent = independent_rows(scaled) if scaled.size else np.zeros(0, dtype=int)
            scaled = np.linalg.solve(scaled[independent].T, scaled.T).T
        self.scaled = scaled  # in the run's units
        self.matrix = point.units.own_moves(scaled)  # in the user's
        self.variables = point.units.free  # the user's numbers for the rows of `scaled`


def _check_size(size: int, freedom: int, max_freedom: int, wanted: str) -> None:
    if size * freedom > DENSE_LIMIT // 4 or freedom > max_freedom:
        raise InputError(f"{freedom:,} degrees of freedom are too many for {wanted}")
