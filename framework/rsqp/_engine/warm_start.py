"""A run's state in the user's own units, so that it can go on in other units, or later."""

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._engine.state import Algorithm, State
from rsqp._model.scaled import ScaledModel, ScaledPoint
from rsqp._model.units import Units
from rsqp._model.view import ActiveSet
from rsqp._strategy.hessian import Guess
from rsqp._strategy.step import Hint
from rsqp._strategy.values import Iterate


@attrs.frozen(eq=False)
class WarmStart:
    x: Array
    constraint_count: int | None = None
    basic_columns: Array | None = None
    null_space: Array | None = None
    reduced_hessian: Array | None = None
    products: Array | None = None  # ZᵀW
    multipliers: Array | None = None  # ν of the variables, then of the constraints
    penalty: float | None = None

    @classmethod
    def capture(cls, point: ScaledPoint, state: State | None) -> "WarmStart":
        x = point.sample.x
        if state is None:
            return cls(x)
        basis, active, units = state.iterate.basis, state.iterate.active, state.point.units
        null_space = hessian = products = None
        if guess := Guess.of(state.position.curvature, basis):
            null_space = units.own_moves(basis.matrix())
            hessian = guess.matrix * units.objective
            if guess.products is not None:
                products = np.zeros((basis.dimension, x.size))
                products[:, units.free] = guess.products * units.objective / units.sizes
        rows, sizes = _own_rows(units)
        multipliers = np.zeros(x.size + units.constraints.size)
        multipliers[rows[active.rows]] = active.multipliers * units.objective / sizes[active.rows]
        if (given := basis.given_multipliers) is not None:
            sizes = units.constraints[units.equal]
            multipliers[x.size + units.equal] = given * units.objective / sizes
        return cls(
            x=x,
            constraint_count=units.constraints.size,
            basic_columns=None if basis.columns is None else units.free[basis.columns],
            null_space=null_space,
            reduced_hessian=hessian,
            products=products,
            multipliers=multipliers,
            penalty=None if state.penalty is None else state.penalty * units.objective,
        )

    def offer_columns(self, model: ScaledModel) -> None:
        """Have the first basis start from the old basic columns, unless the user gave some."""
        columns, units = self.basic_columns, model.units
        if columns is None or model.basic_columns is not None or columns.size != units.equal.size:
            return
        if np.isin(columns, units.free).all():
            model.basic_columns = units.free.searchsorted(columns)

    def resume(self, point: ScaledPoint, near: Iterate | None, algorithm: Algorithm) -> State:
        model, units = point.model, point.units
        active = ActiveSet()
        guess = null_space = equal = None
        if self.multipliers is not None:
            rows, sizes = _own_rows(units)
            values = self.multipliers[rows] * sizes / units.objective
            bounds = np.where(values > 0, model.row_upper, model.row_lower)
            binding = ((values != 0) & np.isfinite(bounds)).nonzero()[0]
            active = ActiveSet(binding, values[binding])
            if self.null_space is None and self.basic_columns is None:
                of_constraints = self.multipliers[self.x.size :] * units.constraints
                equal = of_constraints[units.equal] / units.objective
        if self.null_space is not None and self.reduced_hessian is not None:
            null_space = self.null_space[units.free] / units.sizes[:, None]
            products = self.products
            if products is not None:
                products = products[:, units.free] * units.sizes / units.objective
            guess = Guess(self.reduced_hessian / units.objective, products)
        penalty = None if self.penalty is None else self.penalty / units.objective
        hint = Hint(near=near, active=active, guess=guess, null_space=null_space, multipliers=equal)
        return algorithm.start(point, hint, penalty)


def _own_rows(units: Units) -> tuple[Array, Array]:
    """For each row of an active set: its place among the user's, and its scale."""
    places = np.concatenate([units.free, units.variables.size + units.unequal])
    return places, np.concatenate([units.sizes, units.constraints[units.unequal]])
