"""Each verdict: its conditions, and its words. No strategy can give one.

The limits on time and on evaluations are in `_model/calls`, where they are met.
"""

import attrs
import numpy as np

from rsqp._base.arrays import largest
from rsqp._base.errors import Halt
from rsqp._config.settings import Settings
from rsqp._engine.optimality import Errors, confirmed_multipliers
from rsqp._model.evaluator import Evaluator
from rsqp._model.scaled import ScaledPoint
from rsqp._model.view import Point
from rsqp._strategy.globalization import Line
from rsqp._strategy.values import Iterate

FAR_OUT = 1e15  # times the start's size: the start is lost in rounding there
BOTTOMLESS = -1e20  # a scaled f below this is as good as −∞
LAST_DIGIT = 1e-8  # of a float32, relative to its value


@attrs.frozen(eq=False)
class Referee:
    settings: Settings
    evaluator: Evaluator
    start: ScaledPoint

    def is_feasible(self, point: Point) -> bool:
        return point.is_feasible(self.settings.acceptable_feasibility)

    def is_solution(self, iterate: Iterate, line: Line, errors: Errors) -> bool:
        """The tolerances hold in the user's units, and not just because those are tiny."""
        point, settings = iterate.point, self.settings
        tolerance = settings.optimality_tolerance
        if not (errors.optimality <= tolerance and errors.scaled_optimality <= 10 * tolerance):
            return False
        # Thousands of tiny violations can still add up to an error in f, of the size |λᵀc|.
        if iterate.has_basis:
            drift = abs(float(iterate.gradient.dot(line.step.range_step)))
        else:  # and so can thousands of limits that an interior point keeps away from
            drift = abs(float(iterate.multipliers.dot(point.equalities))) + errors.gap / 10
        # A gentle slope still matters where a variable is huge, or the step is long.
        fall = max(10 * drift, abs(line.slope) / 10, errors.leverage / 100)
        settled = fall <= tolerance * max(1.0, abs(point.objective))
        return settled and point.is_feasible(settings.feasibility_tolerance, scaled=True)

    def is_acceptable(self, point: Point, errors: Errors, promise: float) -> bool:
        """Solved, if steps gain nothing more. `promise` is the last step's relative fall in φ."""
        allowed = self.settings.acceptable_optimality
        differences = self.evaluator.objective.differences
        if differences and differences.is_coarse and promise <= LAST_DIGIT:
            allowed *= 10  # a float32 model resolves f to its last digit long before its slope
        is_tight = errors.gap <= allowed * max(1.0, abs(point.objective))
        return errors.optimality <= allowed and is_tight and self.is_feasible(point)

    def solved(self, iterate: Iterate, errors: Errors) -> Halt:
        """At a solution or an acceptable point. With `verify`, the multipliers must confirm it."""
        settings = self.settings
        if (
            settings.verify
            and not confirmed_multipliers(iterate)[1] <= settings.acceptable_optimality
        ):
            return Halt(
                "stalled",
                "The equalities are nearly dependent here, so no multipliers confirm the point. "
                "Remove redundant equations, or try another start.",
            )
        if errors.optimality <= settings.optimality_tolerance and iterate.point.is_feasible(
            settings.feasibility_tolerance
        ):
            return Halt("solved", "The optimality and feasibility tolerances are met.")
        return Halt("solved", "The acceptable tolerances are met, and further steps gain nothing.")

    def diverges(self, point: ScaledPoint) -> bool:
        """f has fallen, and the largest variable has run off where it has no bound."""
        start = self.start
        if point.model is not start.model:  # later scales would hide it
            point = start.model.of(point.sample)
        size, model = largest(point.x), point.model
        if size <= FAR_OUT * (1 + largest(start.x)) and point.objective >= BOTTOMLESS:
            return False
        unlimited = np.isinf(np.where(point.x > 0, model.upper, model.lower))
        return largest(point.x[unlimited]) == size and point.objective < start.objective - 1

    def unbounded(self, point: ScaledPoint) -> Halt | None:
        """Where the run diverges: the verdict, if it does so through feasible points."""
        if not (self.is_feasible(point) or point.holds_to_rounding):
            return None
        name = self.evaluator.variable_name(point.units.free[np.abs(point.x).argmax()])
        return Halt(
            "unbounded",
            f"The objective keeps falling at feasible points ever further out, led by {name}. "
            "Look for a missing bound or constraint, or a wrong sign.",
        )

    def infeasible(self, point: ScaledPoint, has_been_feasible: bool) -> Halt | None:
        """Where a restoration is stuck, unless rounding or an earlier point refutes it."""
        if has_been_feasible or point.holds_to_rounding:
            return None
        names = self.violated(point, self.settings.feasibility_tolerance)
        listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
        return Halt(
            "infeasible",
            f"No nearby point is feasible. Still violated, by up to {point.own_violation:.2g}: "
            f"{listed}. Check them and the bounds for a contradiction, or try another start.",
        )

    def stalled(self, failure: Exception) -> Halt:
        """Where no remedy is left. If the model has just failed, that is the cause."""
        if cause := self.evaluator.recent_failure():
            return Halt(
                "evaluation_error",
                f"The model fails at every step tried from here: {cause}. "
                "Add bounds that keep it where it can be evaluated.",
            )
        return Halt(
            "stalled",
            f"No further progress: {failure}. Check the derivatives with rsqp.check_derivatives, "
            "scale the problem, or try another start.",
        )

    def check_iterations(self, count: int) -> None:
        if count >= self.settings.max_iterations:
            raise Halt(
                "iteration_limit",
                "The iteration limit was reached. Raise max_iterations, or check the "
                "derivatives with rsqp.check_derivatives.",
            )

    def violated(self, point: ScaledPoint, tolerance: float) -> list[str]:
        """The names of the violated constraints, the worst first."""
        excess = np.abs(point.sample.excess)
        rows = (excess > tolerance + point.sample.rounding()).nonzero()[0]
        return self.evaluator.row_names(rows[np.argsort(-excess[rows], kind="stable")])
