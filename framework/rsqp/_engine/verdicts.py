"""Each verdict: its conditions, and its words. No strategy can give one.

The limits on time and on evaluations are in `_model/calls`, where they are met.
"""

import contextlib

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest
from rsqp._base.errors import BreakdownError, EvaluationError, Halt
from rsqp._config.settings import Settings
from rsqp._engine.cuts import size_of_f, slack
from rsqp._engine.degeneracy import Degeneracy, degeneracy_of
from rsqp._engine.optimality import Errors, confirmed_multipliers
from rsqp._engine.state import State
from rsqp._model.evaluator import Evaluator
from rsqp._model.scaled import ScaledPoint, as_scaled
from rsqp._model.view import Point
from rsqp._strategy.globalization import Line
from rsqp._strategy.values import Iterate

FAR_OUT = 1e15  # times the start's size: the start is lost in rounding there
BOTTOMLESS = -1e20  # a scaled f below this is as good as −∞
CHECK = "Check the derivatives with rsqp.check_derivatives"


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
        settled &= errors.gap <= settings.acceptable_optimality * size_of_f(as_scaled(point))
        return settled and point.is_feasible(settings.feasibility_tolerance, scaled=True)

    def is_acceptable(self, point: Point, errors: Errors) -> bool:
        """Solved, if steps gain nothing more."""
        allowed = self.settings.acceptable_optimality
        is_tight = errors.gap <= allowed * size_of_f(as_scaled(point))
        return errors.optimality <= allowed and is_tight and self.is_feasible(point)

    def solved(self, state: State, errors: Errors) -> Halt:
        """At a solution or an acceptable point. With `verify`, the multipliers must confirm it."""
        settings, iterate = self.settings, state.iterate
        if (
            settings.verify
            and not confirmed_multipliers(iterate)[1] <= settings.acceptable_optimality
        ):
            return Halt(
                "stalled",
                "The equalities are nearly dependent here, so no multipliers confirm the point. "
                "Remove redundant equations, or try another start.",
            )
        if (blur := self._blur(state)).any():
            unresolved = BreakdownError("a slope is not resolved")
            return (
                self.within_noise(state) if blur.max() < np.inf else self.stalled(unresolved, state)
            )
        is_tight = errors.optimality <= settings.optimality_tolerance
        if is_tight and iterate.point.is_feasible(settings.feasibility_tolerance):
            return self._success(state, "The optimality and feasibility tolerances are met.")
        return self._success(
            state, "The acceptable tolerances are met, and further steps gain nothing."
        )

    def within_noise(self, state: State) -> Halt:
        noise = state.point.sample.noise()
        return self._success(
            state, f"The point is stationary within the measured noise, which is {noise:.1g} in f."
        )

    def at_kink(self, state: State) -> Halt:
        return self._success(
            state,
            "The model has a kink or a sharp bend here. "
            "Gradients sampled around it show no way down.",
        )

    def at_cusp(self, state: State) -> Halt:
        return self._success(state, "No feasible move nearby lowers f.")

    def _success(self, state: State, message: str) -> Halt:
        with contextlib.suppress(BreakdownError):
            if self.settings.verify and (found := degeneracy_of(state)):
                message += f" {_dependence(found)} The multipliers reported mean little."
        return Halt("solved", message)

    def is_blurred(self, state: State) -> bool:
        """Whether finite differences are too coarse here to back the tolerances."""
        return bool(self._blur(state).any())

    def _blur(self, state: State) -> Array:
        """The error in each entry of ∇L from finite differences, where it is beyond acceptable."""
        if not self.evaluator.differences:
            return np.zeros(0)
        point, active = state.point, state.iterate.active
        equal = (
            np.zeros(point.equalities.size)
            if point.model.is_simulator
            else state.iterate.multipliers
        )
        allowed, blur = slack(point, (equal, active), self.settings.acceptable_optimality)
        return np.where(blur > allowed, blur, 0.0)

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
        listed = _listed(self.violated(point, self.settings.feasibility_tolerance))
        return Halt(
            "infeasible",
            f"No nearby point is feasible. Still violated, by up to {point.own_violation:.2g}: "
            f"{listed}. Check them and the bounds for a contradiction, or try another start.",
        )

    def stalled(self, failure: Exception, state: State | None) -> Halt:
        """Where no remedy is left. If the model has just failed, that is the cause."""
        if cause := self.evaluator.recent_failure():
            return Halt(
                "evaluation_error",
                f"The model fails at every step tried from here: {cause}. "
                "Add bounds that keep it where it can be evaluated.",
            )
        return Halt("stalled", f"No further progress: {failure}. {self._advice(state)}")

    def _advice(self, state: State | None) -> str:
        with contextlib.suppress(BreakdownError, EvaluationError):
            if state and (found := degeneracy_of(state)):
                return f"{_dependence(found)} Restate or loosen them."
            if state and (lost := np.isinf(self._blur(state)).nonzero()[0]).size:
                names = _listed([*map(self.evaluator.variable_name, state.point.units.free[lost])])
                return (
                    f"No finite difference resolves the slope in {names}: the model jumps there, "
                    "or its noise drowns the slope. Compute it more exactly, or give derivatives."
                )
        if self.evaluator.has_derivatives:
            return f"{CHECK}, scale the problem, or try another start."
        return "Look for a jump in the model, scale the problem, or try another start."

    def check_iterations(self, count: int) -> None:
        if count >= self.settings.max_iterations:
            advice = "Raise max_iterations, and pass this result as warm_start."
            if self.evaluator.has_derivatives:
                advice += f" {CHECK}."
            raise Halt("iteration_limit", f"The iteration limit was reached. {advice}")

    def violated(self, point: ScaledPoint, tolerance: float) -> list[str]:
        """The names of the violated constraints, the worst first."""
        excess = np.abs(point.sample.excess)
        rows = (excess > tolerance + point.sample.rounding()).nonzero()[0]
        return self.evaluator.row_names(rows[np.argsort(-excess[rows], kind="stable")])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _dependence(found: Degeneracy) -> str:
    return (
        f"These active constraints are degenerate (nearly dependent, or flat), so the solution "
        f"may have no multipliers: {_listed(found.names)}."
    )
