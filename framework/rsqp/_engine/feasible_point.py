"""Looks for a feasible point in the user's own units, before a verdict that depends on one."""

import contextlib

import numpy as np

from rsqp._base.errors import BreakdownError, EvaluationError
from rsqp._engine.state import Algorithm
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.scaled import ScaledModel, ScaledPoint, as_scaled
from rsqp._model.snapshot import Snapshot
from rsqp._model.units import Scales

MAX_RESTORATIONS = 6  # each may hand back before it is there


def feasible_in_own_units(
    suspect: ScaledPoint, start: ScaledPoint, algorithm: Algorithm, tolerance: float
) -> Sample | None:
    """Our scales weigh the rows, and other weights have other local minima of the violation."""
    own = _in_own_units(suspect.model.evaluator, start.sample)
    tried = start.units.constraints, suspect.units.constraints
    if all(np.array_equal(own.units.constraints, weights) for weights in tried):
        return None
    for point in own.model.of(suspect.sample), own:
        end = restored(point, algorithm, tolerance)
        if end.is_feasible(tolerance):
            return end.sample
    return None


def _in_own_units(evaluator: Evaluator, sample: Sample) -> ScaledPoint:
    """The point with the scales that the user gave, and none of ours."""
    given = Snapshot(evaluator, sample).given
    scales = Scales(
        objective=1.0,
        variables=np.nan_to_num(given.variables, nan=1.0),
        constraints=np.nan_to_num(given.constraints, nan=1.0),
    )
    return ScaledModel(evaluator, scales).of(sample)


def restored(point: ScaledPoint, algorithm: Algorithm, tolerance: float) -> ScaledPoint:
    """Where the restoration ends: at a feasible point, or as near one as it gets."""
    with contextlib.suppress(BreakdownError, EvaluationError):
        for _ in range(MAX_RESTORATIONS):
            if point.is_feasible(tolerance):
                break
            before = point
            for step in algorithm.restoration.restore(point, tolerance, algorithm.tools):
                point = as_scaled(step.point)
            if point.violation > 0.5 * before.violation:
                break
    return point
