"""The judge: decides from the problem alone whether a point is a solution."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import clip, largest
from rsqp._base.errors import EvaluationError
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._model.sample import Sample
from rsqp.compare._descent import has_way_down
from rsqp.compare._stationarity import Residual, Stationarity

FEASIBILITY, OPTIMALITY, OBJECTIVE = 1e-6, 1e-4, 1e-6
ROUNDING = 1e-14  # of Σⱼ|Jᵢⱼxⱼ|, which a row may be violated by on top


@attrs.frozen
class Verdict:
    """`optimality` is a KKT residual over max(1, ‖g‖∞) under some sign-correct multipliers."""

    solved: bool
    objective: float = math.nan
    infeasibility: float = math.nan
    optimality: float = math.nan
    undecided: bool = False  # True if it is not `solved`, and yet not shown to be wrong


def judge(problem: Problem, x: ArrayLike, multipliers: ArrayLike | None = None) -> Verdict:
    """Whether x is feasible to 1e-6, and is a KKT point to 1e-4 or has the best known f to 1e-6.

    Even then it is no solution if a search finds a plainly lower feasible point nearby.
    The constraints' `multipliers`, signed as in a result, spare the search for some if they pass.
    If that search ends with neither such multipliers nor a proof that there are none, as it may
    on a large problem, the verdict is `undecided`.
    """
    x, evaluator = np.array(x, dtype=float), Evaluator(problem)
    if x.shape != problem.x0.shape or not np.isfinite(x).all():
        return Verdict(False)
    evaluator.sharpen()
    inside = clip(x, evaluator.lower, evaluator.upper)
    try:
        # Ipopt's points may lie a hair outside the bounds, where some models cannot be evaluated.
        sample = evaluator.at(x)
        if largest(x - inside) and not _is_defined(sample):
            sample = evaluator.at(inside)
        f, values = evaluator.sign * sample.objective, sample.constraints
    except EvaluationError:
        return Verdict(False)
    infeasibility = max(
        largest(x - inside), largest(values - clip(values, *evaluator.constraint_limits))
    )
    if infeasibility > FEASIBILITY and not (
        largest(x - inside) <= FEASIBILITY and _is_rounding(sample)
    ):
        return Verdict(False, f, infeasibility)
    best = problem.best_objective
    is_best = best is not None and abs(f - best) <= OBJECTIVE * max(1.0, abs(best))
    try:
        residual = Residual(0.0, _left_by_certificate(evaluator, sample, multipliers))
        if not residual.at_most <= OPTIMALITY:
            residual = Stationarity(evaluator, sample).residual(OPTIMALITY)
    except EvaluationError:
        residual = Residual(math.nan, math.nan)
    passes = is_best or residual.at_most <= OPTIMALITY
    may_pass = passes or residual.at_least <= OPTIMALITY
    if not may_pass or has_way_down(evaluator, sample):
        return Verdict(False, f, infeasibility, residual.at_most)
    return Verdict(passes, f, infeasibility, residual.at_most, undecided=not passes)


def _is_rounding(sample: Sample) -> bool:
    """Whether each violation beyond the tolerance is what rounding leaves of huge terms."""
    try:
        terms = abs(sample.jacobian) @ np.abs(sample.x)
    except EvaluationError:
        return False
    return bool((np.abs(sample.excess) <= FEASIBILITY + ROUNDING * terms).all())


def _is_defined(sample: Sample) -> bool:
    try:
        return bool(np.isfinite(sample.objective + sample.constraints.sum()))
    except (EvaluationError, ValueError, ArithmeticError):
        return False


def _left_by_certificate(
    evaluator: Evaluator, sample: Sample, multipliers: ArrayLike | None
) -> float:
    """The KKT residual under the given multipliers, and the best ones for the bounds."""
    if multipliers is None or np.shape(multipliers) != sample.constraints.shape:
        return math.inf
    (low, high) = evaluator.constraint_limits
    weights = evaluator.sign * np.asarray(multipliers, dtype=float)
    weights = np.where(np.isinf(np.where(weights > 0, low, high)), 0.0, weights)  # of a wrong sign
    slacks = np.where(weights > 0, sample.constraints - low, high - sample.constraints)
    left = sample.gradient - weights @ sample.jacobian
    room = np.where(left > 0, sample.x - evaluator.lower, evaluator.upper - sample.x)
    products = (
        np.maximum(0.0, slacks[(low < high) & (weights != 0)])
        * weights[(low < high) & (weights != 0)]
    )
    return largest(np.append(left * clip(room, 0.0, 1.0), products)) / max(
        1.0, largest(sample.gradient)
    )
