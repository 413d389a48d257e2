"""The first point of a run, and the structure that it shows."""

import contextlib

import numpy as np

from rsqp._base.arrays import Array, clip
from rsqp._base.errors import EvaluationError
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample
from rsqp._model.units import is_kept_sparse
from rsqp._strategy.base import Structure


def first_sample(evaluator: Evaluator) -> Sample:
    """The start, or a point near it if the model fails there, as log(0) or the slope of √0 does."""
    lower, upper = evaluator.presolved.lower, evaluator.presolved.upper
    start = clip(evaluator.start, lower, upper)
    with contextlib.suppress(EvaluationError):
        return _evaluated(evaluator, start)
    margin = 1e-2 * np.minimum(upper - lower, np.maximum(1.0, np.abs(start)))
    inside = clip(start, lower + margin, upper - margin)
    try:
        return _evaluated(evaluator, inside)
    except EvaluationError:
        sample = evaluator.at(inside)
        if not sample.has_values:
            raise
    # Only a derivative is missing, as at the tip of a norm, and then any direction leads off it.
    return _evaluated(
        evaluator, inside + margin * np.random.default_rng(0).uniform(0.05, 0.1, start.size)
    )


def _evaluated(evaluator: Evaluator, x: Array) -> Sample:
    sample = evaluator.at(x)
    if not sample.has_values:
        sample.evaluate()
    if not sample.has_derivatives:
        sample.differentiate()
    if evaluator.problem.factors is not None:
        sample.factors  # noqa: B018 - reading it calls the simulator
    return sample


def structure_of(evaluator: Evaluator, sample: Sample) -> Structure:
    problem, (low, high) = evaluator.problem, evaluator.constraint_limits
    presolved = evaluator.presolved
    if presolved.dropped.size:
        low, high = np.delete(low, presolved.dropped), np.delete(high, presolved.dropped)
    lower, upper = np.concatenate([presolved.lower, low]), np.concatenate([presolved.upper, high])
    equalities, is_simulator = int(np.count_nonzero(low == high)), problem.factors is not None
    linearisation = sample.linearisation
    return Structure(
        variables=int(np.count_nonzero(presolved.lower < presolved.upper)),
        equalities=equalities,
        limits=int(np.count_nonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))),
        sparse=equalities > 0 and not is_simulator and is_kept_sparse(sample.jacobian),
        has_hessian=evaluator.has_hessian,
        is_simulator=is_simulator,
        has_hessian_pattern=problem.hessian_sparsity is not None,
        residuals=0 if sample.fit is None else sample.fit.residuals.size,
        has_sparse_residuals=linearisation is not None and is_kept_sparse(linearisation.jacobian),
    )
