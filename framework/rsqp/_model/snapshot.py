"""A point in the user's own units, for those who choose the scales."""

import numpy as np

from rsqp._base.arrays import Array, Matrix, lazy
from rsqp._model.functions import Functions
from rsqp._model.sample import Sample
from rsqp._model.shapes import positive
from rsqp._model.units import Scales


class Snapshot:
    """A point in the user's own units and numbering. Reading it calls no function anew."""

    x: Array  # with the fixed variables
    lower: Array  # the lower bounds of x
    upper: Array  # the upper bounds of x

    def __init__(self, functions: Functions, sample: Sample) -> None:
        self._problem, self._sample = functions.problem, sample
        self.x, self.lower, self.upper = sample.x, functions.lower, functions.upper

    @property
    def objective(self) -> float:
        """f, or −f if it is to be maximised."""
        return self._sample.objective

    @property
    def gradient(self) -> Array:
        """Of `objective`."""
        return self._sample.gradient

    @property
    def excess(self) -> Array:
        """By how much each constraint lies above (positive) or below (negative) its limits."""
        return self._sample.excess

    @property
    def jacobian(self) -> Matrix:
        """Of all constraints: dense, a CSR array, or None for a simulator."""
        return self._sample.jacobian if self._problem.factors is None else None

    @lazy
    def given(self) -> Scales:
        """The problem's own scales, with NaN for each that it does not give."""

        def read(name: str, size: int) -> Array:
            values = getattr(self._problem, name)
            return np.full(size, np.nan) if values is None else positive(values, size, name)

        return Scales(
            float(read("objective_scale", 1)[0]),
            read("variable_scale", self.x.size),
            read("constraint_scale", self._sample.constraints.size),
        )
