"""Watches a run: reports each iteration, keeps the best point, and says when to stop."""

import math
from collections.abc import Callable

import numpy as np

from rsqp._arrays import largest
from rsqp._engine.optimality import Errors, holds_to_rounding, measure
from rsqp._engine.parts import State
from rsqp._errors import BreakdownError, Halt
from rsqp._hooks import Iteration
from rsqp._model.model import Point
from rsqp._settings import Settings
from rsqp._values import Accepted, Iterate, Line

PATIENCE = 10  # iterations at an acceptable point, or without progress
SHORT_STEP = 1e-3


class Crawling(BreakdownError):
    """The steps are too short to reach feasibility."""


class Monitor:
    def __init__(
        self, settings: Settings, start: Point, report: Callable[[Iteration, State], None] | None
    ) -> None:
        self.settings = settings
        self.iterations = 0
        self.point = start  # the best so far
        self.state: State | None = None  # at the best point, or at the last one that had a state
        self.feasible: Point | None = None  # the best feasible point so far
        self.provisional = False
        self._report = report
        self._reported = -1
        self._last: Accepted | None = None
        self._notes: list[str] = []
        self._promise = math.inf  # the relative fall that the last step predicted
        self._far, self._first_objective = 1e15 * (1 + largest(start.x)), start.objective
        self._acceptable = self._idle = self._short = self._cut = 0
        self._least_error = math.inf

    def has_converged(self, state: State, line: Line) -> bool:
        """Called once the step is known, since the step brings the multipliers."""
        iterate, point, settings = line.iterate, line.iterate.point, self.settings
        state = State(iterate, state.curvature, state.cross_term, line.penalty)
        errors = measure(iterate)
        if point is self.point:
            self.state = state
        self._tell(state, errors)
        if errors.infeasibility <= settings.acceptable_feasibility and (
            self.feasible is None or point.objective < self.feasible.objective
        ):
            self.feasible = point
        self._promise = abs(line.slope) / max(1.0, abs(point.objective))
        settled = self.is_acceptable(errors) and self._promise <= settings.acceptable_optimality
        self._acceptable = self._acceptable + 1 if settled else 0
        if self._acceptable > PATIENCE or self._is_solution(line, errors):
            self.point, self.state = point, state
            return True
        self._check_divergence(point)
        self.check_iterations()
        if settings.restoration and not self.is_feasible(point):
            if line.step.decrease < 1e-6 * point.violation:
                raise Crawling("no step reduces the violation")
            if self._short >= 5:
                raise Crawling("the steps stay too short to reduce the violation")
        if self._cut > PATIENCE and settings.restart:
            raise BreakdownError("step after step is cut to a tenth or less")
        if errors.optimality < 0.5 * self._least_error:
            self._least_error, self._idle = errors.optimality, 0
        if self._idle > PATIENCE:
            raise BreakdownError("the steps no longer change anything")
        return False

    def is_feasible(self, point: Point) -> bool:
        return point._infeasibility <= self.settings.acceptable_feasibility

    def is_acceptable(self, errors: Errors) -> bool:
        allowed = self.settings.acceptable_optimality
        differences = self.point.model._evaluator.objective.differences
        if differences and differences.is_coarse and self._promise <= 1e-8:
            allowed *= 10  # a float32 model resolves f to its last digit long before its slope
        return (
            errors.infeasibility <= self.settings.acceptable_feasibility
            and errors.optimality <= allowed
        )

    def check_iterations(self) -> None:
        if self.iterations >= self.settings.max_iterations:
            raise Halt(
                "iteration_limit",
                "The iteration limit was reached. Raise max_iterations, or check the "
                "derivatives with rsqp.check_derivatives.",
            )

    def moved(self, state: State, accepted: Accepted) -> None:
        line, point = accepted.line, accepted.point
        before, basis = line.iterate.point, state.iterate.basis
        self.iterations += 1
        self._last, self.provisional = accepted, accepted.provisional
        if not accepted.provisional or line.merit(point) < line.merit(self.point):
            self.point, self.state = point, state
        idle = abs(line.merit(before) - line.merit(point)) <= 10 * line.noise
        self._idle = self._idle + 1 if idle else 0
        self._cut = self._cut + 1 if accepted.length <= 0.1 * line.longest else 0
        short = accepted.length * (1 - line.step.relaxation) < SHORT_STEP
        self._short = self._short + 1 if short and not self.is_feasible(point) else 0
        if self._report is not None:
            changed = not basis.continues(line.iterate.basis)
            self._notes = [
                *["skipped-update"] * state.curvature.skipped,
                *["basis-change"] * changed,
                *["elastic"] * (line.step.relaxation > 0),
                *accepted.note.split(),
            ]

    def jumped(self, state: State, note: str) -> State:
        """Called when the run goes on from a state that no search led to."""
        if state.iterate.point._sample is not self.point._sample or note == "restoration":
            self.iterations += 1
            self._last, self._notes = None, []
        self.point, self.state, self.provisional = state.iterate.point, state, False
        self._notes.append(note)
        self._acceptable = self._idle = self._short = self._cut = 0
        self._least_error = math.inf
        return state

    def failed(self, state: State) -> None:
        """Report an iterate from which no step could be computed."""
        self._tell(state, measure(state.iterate))

    def _is_solution(self, line: Line, errors: Errors) -> bool:
        """The tolerances hold in the user's units, and not just because those are tiny."""
        point, settings = line.iterate.point, self.settings
        tolerance = settings.optimality_tolerance
        if not (errors.optimality <= tolerance and errors.scaled_optimality <= 10 * tolerance):
            return False
        violation = max(errors.infeasibility, point._largest_violation)
        # Thousands of tiny violations can still add up to an error in f, of the size |λᵀc|.
        drift = abs(float(line.iterate.gradient.dot(line.step.range_step)))
        # A gentle slope still matters where a variable is huge, or the step is long.
        fall = max(10 * drift, abs(line.slope) / 10, errors.leverage / 100)
        return violation <= settings.feasibility_tolerance and fall <= tolerance * max(
            1.0, abs(point.objective)
        )

    def _check_divergence(self, point: Point) -> None:
        size, model = largest(point.x), point.model
        if size <= self._far and point.objective >= -1e20:
            return
        unlimited = np.isinf(np.where(point.x > 0, model.upper, model.lower))
        if largest(point.x[unlimited]) < size or point.objective > self._first_objective - 1:
            return
        if not (self.is_feasible(point) or holds_to_rounding(point)):
            raise Crawling("the iterates diverge")
        raise Halt(
            "unbounded",
            "The objective keeps falling at feasible points ever further out. "
            "Look for a missing bound or constraint, or a wrong sign.",
        )

    def _tell(self, state: State, errors: Errors) -> None:
        if self._report is None or self._reported == self.iterations:
            return
        self._reported = self.iterations
        self._report(self._record(state.iterate, errors), state)
        self._notes = []

    def _record(self, iterate: Iterate, errors: Errors) -> Iteration:
        last, sample = self._last, iterate.point._sample
        return Iteration(
            number=self.iterations,
            x=sample.x,
            objective=iterate.point.model._evaluator.sign * sample.objective,
            infeasibility=errors.infeasibility,
            optimality=errors.optimality,
            step_length=last.length if last else math.nan,
            penalty=last.line.penalty if last else math.nan,
            cross_term=last.line.step.cross_term.source if last else "",
            notes=tuple(self._notes),
        )
