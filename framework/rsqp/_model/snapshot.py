"""A point in the user's own units, for those who choose the scales."""

from rsqp._base.arrays import Array, Matrix, lazy
from rsqp._model.functions import Functions
from rsqp._model.sample import Sample
from rsqp._model.shapes import scales
from rsqp._model.units import Scales


class Snapshot:
    """A point in the user's own units and numbering. Reading it calls no function anew."""

    x: Array  # with the fixed variables
    lower: Array  # the lower bounds of x
    upper: Array  # the upper bounds of x
    is_exact: bool  # False if the Jacobian comes from differences, which blur its tiny entries

    def __init__(self, functions: Functions, sample: Sample) -> None:
        self._problem, self._sample = functions.problem, sample
        self.x, self.lower, self.upper = sample.x, functions.lower, functions.upper
        self.is_exact = not any(group.differences for group in functions.groups)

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
        problem = self._problem
        return Scales(
            float(scales(problem.objective_scale, 1, "objective_scale")[0]),
            scales(problem.variable_scale, self.x.size, "variable_scale"),
            scales(problem.constraint_scale, self._sample.constraints.size, "constraint_scale"),
        )
