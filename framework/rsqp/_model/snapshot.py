"""A point in the user's own units, for those who choose the scales."""

from typing import Any

from rsqp._base.arrays import Array, Matrix, lazy
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.shapes import scales
from rsqp._model.units import Scales


class Snapshot:
    """A point in the user's own units and numbering. Reading it calls no function anew."""

    x: Array  # with the fixed variables
    lower: Array  # the lower bounds of x
    upper: Array  # the upper bounds of x
    objective: float  # f, or −f if it is to be maximised
    gradient: Array  # of `objective`
    excess: Array  # by how much each constraint lies above (positive) or below its bounds
    jacobian: Matrix  # of all constraints: dense, a CSR array, or None for a simulator
    residuals: Array | None  # those with f = ½‖residuals‖², if the problem is a fit
    residual_jacobian: Matrix  # of those: dense, a CSR array, or None
    is_exact: bool  # False if the Jacobian comes from differences, which spoil its tiny entries
    kkt: Any  # the run's `KKTSystems`

    def __init__(self, functions: Evaluator, sample: Sample) -> None:
        self._problem, self.kkt = functions.problem, functions.kkt
        self.x, self.lower, self.upper = sample.x, functions.lower, functions.upper
        self.objective = sample.objective
        self.gradient = sample.gradient
        self.excess = sample.excess
        self.jacobian = sample.jacobian if self._problem.factors is None else None
        self.residuals = None if sample.fit is None else sample.fit.residuals
        linearisation = sample.linearisation
        self.residual_jacobian = None if linearisation is None else linearisation.jacobian
        self.is_exact = len(functions.differences) == bool(functions.objective.differences)

    @lazy
    def given(self) -> Scales:
        """The problem's own scales, with NaN for each that it does not give."""
        problem = self._problem
        return Scales(
            float(scales(problem.objective_scale, 1, "objective_scale")[0]),
            scales(problem.variable_scale, self.x.size, "variable_scale"),
            scales(problem.constraint_scale, self.excess.size, "constraint_scale"),
        )
