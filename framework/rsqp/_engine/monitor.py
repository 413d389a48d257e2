"""Watches a run: reports each iteration, keeps the best point, and says when to stop."""

import math
from collections.abc import Callable

from rsqp._engine.optimality import Errors, measure
from rsqp._engine.parts import State
from rsqp._engine.progress import PATIENCE, Progress
from rsqp._errors import Halt
from rsqp._hooks import Iteration
from rsqp._model.model import Point
from rsqp._settings import Settings
from rsqp._values import Accepted, Iterate, Line

NO_STEP = math.nan, math.nan, ""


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
        self._step = NO_STEP  # the last step's length, penalty and cross term, for the log
        self._notes: list[str] = []
        self._promise = math.inf  # the relative fall that the last step predicted
        self._acceptable = 0  # iterations in a row at an acceptable point
        self._progress = Progress(settings, start)

    def has_converged(self, state: State, line: Line) -> bool:
        """Called once the step is known, since the step brings the multipliers."""
        iterate, point, settings = line.iterate, line.iterate.point, self.settings
        state = State(iterate, state.curvature, state.cross_term, line.penalty)
        errors = measure(iterate)
        if point is self.point:
            self.state = state
        self._tell(state, errors)
        feasible = self.is_feasible(point)
        if feasible and (self.feasible is None or point.objective < self.feasible.objective):
            self.feasible = point
        self._promise = abs(line.slope) / max(1.0, abs(point.objective))
        settled = self.is_acceptable(errors) and self._promise <= settings.acceptable_optimality
        self._acceptable = self._acceptable + 1 if settled else 0
        if self._acceptable > PATIENCE or self._is_solution(line, errors):
            self.point, self.state = point, state
            return True
        self.check_iterations()
        self._progress.check(line, errors, feasible)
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
        self.iterations += 1
        self._step = accepted.length, line.penalty, line.step.cross_term.source
        self.provisional = accepted.provisional
        if not accepted.provisional or line.merit(point) < line.merit(self.point):
            self.point, self.state = point, state
        self._progress.moved(accepted, self.is_feasible(point))
        if self._report is not None:
            changed = not state.iterate.basis.continues(line.iterate.basis)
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
            self._step, self._notes = NO_STEP, []
        self.point, self.state, self.provisional = state.iterate.point, state, False
        self._notes.append(note)
        self._acceptable = 0
        self._progress.reset()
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
        settled = fall <= tolerance * max(1.0, abs(point.objective))
        return settled and violation <= settings.feasibility_tolerance

    def _tell(self, state: State, errors: Errors) -> None:
        if self._report is None or self._reported == self.iterations:
            return
        self._reported = self.iterations
        self._report(self._record(state.iterate, errors), state)
        self._notes = []

    def _record(self, iterate: Iterate, errors: Errors) -> Iteration:
        sample, sign = iterate.point._sample, iterate.point.model._evaluator.sign
        values = sign * sample.objective, errors.infeasibility, errors.optimality
        return Iteration(self.iterations, sample.x, *values, *self._step, tuple(self._notes))
