import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from rsqp.strategy import (
    Accepted,
    ActiveSet,
    Array,
    BreakdownError,
    Line,
    Point,
    Restoration,
    Restored,
    Toolkit,
    WholeHessian,
    option,
)
from rsqp_strategies.acceptance.filter import Filter
from rsqp_strategies.barrier_update.monotone import Monotone
from rsqp_strategies.globalization.corrected_backtracking import CorrectedBacktracking
from rsqp_strategies.hessian.lbfgs import LBFGS
from rsqp_strategies.restoration._elastic_model import PENALTY, ElasticModel, ElasticPoint
from rsqp_strategies.step.barrier import Barrier
from rsqp_strategies.step.barrier._problem import BarrierPoint
from rsqp_strategies.step.barrier._start import centred

FIRST = 1e-4  # the least barrier parameter to begin with
LAST = 1e-8  # one that has fallen below this has reached a minimum of the violation
MAX_RESETS = 3


@attrs.frozen
class Elastic(Restoration):
    """Minimises the ℓ₁ violation within the bounds, by the filter interior-point method."""

    name = "elastic"
    yields_name = True
    uses = ("kkt_solver",)
    max_iterations: int = option(1000, "The most iterations in one restoration.", at_least=1)

    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        if point.model.is_simulator:
            return
        parameter = max(point.largest_violation, FIRST)
        model, left = ElasticModel(point, parameter**0.5), self.max_iterations
        wholes = (_exact, LBFGS().whole) if point.model.has_hessian else (LBFGS().whole,)
        tools = attrs.evolve(tools, barrier_update=Monotone(), wholes=wholes)
        for _ in range(MAX_RESETS):  # after a failed search, with the best p and n for that x
            way = _steps(model.balanced(point, parameter), parameter, tools)
            for point, length, parameter in way:
                is_feasible, left = point.is_feasible(tolerance), left - 1
                is_stuck = parameter < LAST * min(1.0, point.largest_violation) and not is_feasible
                yield Restored(point, self.name, length, is_stuck, details={"mu": parameter})
                if is_feasible or is_stuck or not left:
                    return
            if parameter < LAST**0.5 * min(1.0, PENALTY * point.largest_violation):
                yield Restored(point, is_stuck=True)  # rounding has ended the search
                return


def _steps(
    start: ElasticPoint, parameter: float, tools: Toolkit
) -> Iterator[tuple[Point, float, float]]:
    """The point, the step length and the barrier parameter of each iteration."""
    model, search, acceptance = start.model, CorrectedBacktracking(), Filter()
    step = Barrier(dual_regularization=0)
    position = step.at(centred(start, parameter, 1e-10), 1, tools)
    state: Any = None
    while True:
        try:
            proposal = step.propose(position, tools)
        except BreakdownError:
            return
        assert proposal.origin is not None
        line = Line(
            iterate=proposal.origin,
            step=proposal.step,
            penalty=1.0,
            longest=proposal.longest,
            correction=proposal.correction,
            ceiling=math.inf,
            memory=proposal.position,
        )
        if state is None or proposal.is_new_problem:
            state = acceptance.start(state, line)
        line = attrs.evolve(line, acceptance=acceptance, acceptance_state=state)
        if (accepted := search.search(None, line)) is None:
            return
        state, trial = acceptance.update(state, accepted), accepted.point
        assert isinstance(trial, BarrierPoint) and isinstance(trial.inner, ElasticPoint)
        if proposal.is_new_problem:  # ζ follows the barrier parameter, and so f changes
            parameter = trial.model.parameter
            model.proximity, state = parameter**0.5, acceptance.start(state, line)
            accepted = Accepted(line, accepted.length, trial.model.at(trial.x))
        position = step.advance(proposal.position, accepted, position.iterate.number + 1, tools)
        yield trial.inner.inner, accepted.length, parameter


def _exact(
    previous: Any, point: ElasticPoint, multipliers: Array, active: ActiveSet, most: float
) -> WholeHessian | None:
    model, matrix = point.model, point.hessian(multipliers, active)
    own = np.concatenate([model.proximity * model.weights, np.zeros(2 * model.count)])
    return None if matrix is None else WholeHessian("exact", matrix, own)
