"""What happens when the iteration converges or fails: the verdict, or a state to go on from."""

import attrs
import numpy as np

from rsqp._arrays import clip
from rsqp._engine.monitor import Monitor
from rsqp._engine.optimality import holds_to_rounding, measure, multiplier_error
from rsqp._engine.parts import State, Strategies, as_guess
from rsqp._engine.progress import PATIENCE, Crawling
from rsqp._engine.restoration import Restoration
from rsqp._engine.saddle import lower_point
from rsqp._errors import BreakdownError, EvaluationError, Halt
from rsqp._model.model import Point

MAX_RESTORATIONS = 20
MAX_ESCAPES = 5


class Recovery:
    def __init__(self, strategies: Strategies, monitor: Monitor) -> None:
        self._strategies, self._monitor = strategies, monitor
        self._settings = monitor.settings
        self._start = monitor.point
        self._restarted_at: Point | None = None
        self._restorations = self._escapes = 0
        self._solution: State | None = None  # a KKT point that was left in hope of a better one

    def confirm(self, state: State) -> State:
        """At a KKT point: make sure of finite differences, and that it is no saddle."""
        monitor = self._monitor
        assert monitor.state is not None
        state, point = monitor.state, monitor.point
        if sharper := self._sharpened(state):
            return sharper
        improved = self._solution is None or _improves(point, self._solution.iterate.point)
        room = self._escapes < MAX_ESCAPES and monitor.iterations < self._settings.max_iterations
        if self._settings.escape_saddles and improved and room:
            # A slow approach may have ended at an inflection, so then it proves no curvature.
            travelled = (point.x - self._start.x) * (monitor.iterations <= PATIENCE)
            try:
                if lower := lower_point(state.iterate, travelled):
                    escaped = self._strategies.restart(lower, state.iterate)
                    self._solution, self._escapes = state, self._escapes + 1
                    return monitor.jumped(escaped, "saddle")
            except (BreakdownError, EvaluationError):
                pass
        if self._solution and self._solution.iterate.point.objective < point.objective:
            state = self._solution
        raise self._solved(state)

    def rescue(self, state: State, failure: Exception) -> State:
        """After a failure: try what has not been tried here, in order of cost."""
        monitor = self._monitor
        monitor.failed(state)
        assert monitor.state is not None
        try:
            if rescued := self._remedy(monitor.state, failure):
                return rescued
        except (BreakdownError, EvaluationError) as second:
            failure = second
        if monitor.is_acceptable(measure(monitor.state.iterate)):
            monitor.point = monitor.state.iterate.point
            return self.confirm(monitor.state)
        best, solution = monitor.feasible, self._solution
        if solution and not (best and _improves(best, solution.iterate.point)):
            raise self._solved(solution)
        raise self._stalled(failure)

    def _remedy(self, state: State, failure: Exception) -> State | None:
        monitor, point = self._monitor, state.iterate.point
        blocked = isinstance(failure, Crawling) and not monitor.is_feasible(point)
        if not blocked and (sharper := self._sharpened(state)):
            return sharper
        if monitor.is_acceptable(measure(state.iterate)):
            return None
        fresh = self._restarted_at is None or _improves(point, self._restarted_at)
        if fresh and (monitor.provisional or (self._settings.restart and not blocked)):
            self._restarted_at = point
            return monitor.jumped(self._strategies.restart(point, state.iterate), "restart")
        can_restore = self._settings.restoration and not point.model.is_simulator
        if can_restore and not monitor.is_feasible(point) and self._restorations < MAX_RESTORATIONS:
            return self._restore(state)
        return None

    def _sharpened(self, state: State) -> State | None:
        point = state.iterate.point
        evaluator = point.model._evaluator
        if not evaluator.sharpen():
            return None
        evaluator.forget_differences(point._sample)
        guess = as_guess(state.curvature, state.iterate.basis)
        fresh = self._strategies.restart(point.model.at(point.x), state.iterate, guess)
        iterate = attrs.evolve(fresh.iterate, active=state.iterate.active)
        fresh = attrs.evolve(fresh, iterate=iterate, penalty=state.penalty)
        return self._monitor.jumped(fresh, "central-differences")

    def _restore(self, state: State) -> State | None:
        monitor = self._monitor
        monitor.check_iterations()
        self._restorations += 1
        restoration = Restoration(state.iterate.point, self._settings.feasibility_tolerance)
        try:
            stationary = restoration.run()
        finally:
            monitor.point = restoration.best
        point = restoration.best
        if stationary and not monitor.is_feasible(point):
            if monitor.feasible is None and not holds_to_rounding(point):
                raise Halt(
                    "infeasible", _infeasible_message(point, self._settings.feasibility_tolerance)
                )
            return None
        self._restarted_at = None
        return monitor.jumped(self._strategies.restart(point, state.iterate), "restoration")

    def _solved(self, state: State) -> Halt:
        self._monitor.point, self._monitor.state = state.iterate.point, state
        errors, settings = measure(state.iterate), self._settings
        if (
            settings.verify
            and not multiplier_error(state.iterate) <= settings.acceptable_optimality
        ):
            return Halt(
                "stalled",
                "The equalities are nearly dependent here, so no multipliers confirm the point. "
                "Remove redundant equations, or try another start.",
            )
        if (
            errors.optimality <= settings.optimality_tolerance
            and errors.infeasibility <= settings.feasibility_tolerance
        ):
            return Halt("solved", "The optimality and feasibility tolerances are met.")
        return Halt("solved", "The acceptable tolerances are met, and further steps gain nothing.")

    def _stalled(self, failure: Exception) -> Halt:
        monitor = self._monitor
        if monitor.feasible is not None and not monitor.is_feasible(monitor.point):
            monitor.point = monitor.feasible
        evaluator = monitor.point.model._evaluator
        if cause := evaluator.recent_failure():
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


def _improves(point: Point, old: Point) -> bool:
    lower = point.objective < old.objective - 1e-9 * max(1.0, abs(old.objective))
    return lower or point.violation < 0.5 * old.violation - 1e-12


def violated_constraints(point: Point, tolerance: float) -> list[str]:
    """The names of the violated constraints, the worst first."""
    evaluator, values = point.model._evaluator, point._sample.constraints
    excess = np.abs(values - clip(values, *evaluator.constraint_limits))
    rows = (excess > tolerance).nonzero()[0]
    return evaluator.row_names(rows[np.argsort(-excess[rows], kind="stable")])


def _infeasible_message(point: Point, tolerance: float) -> str:
    names = violated_constraints(point, tolerance)
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    return (
        f"No nearby point is feasible. Still violated, by up to {point._infeasibility:.2g}: "
        f"{listed}. Check them and the bounds for a contradiction, or try another start."
    )
