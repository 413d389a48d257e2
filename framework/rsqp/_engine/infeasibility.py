"""Checks the claim that no nearby point is feasible. Neither our scales nor the user's enter it."""

from collections.abc import Iterator

import numpy as np

from rsqp._base.arrays import Array, clip, largest, times
from rsqp._base.linear_program import MoveProgram
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample

LEAST = 1e-2  # of the violation: a fall by this share refutes the claim
BEND = 1e-2  # of a row's first-order terms: with less curvature than this, it counts as straight
PROBE, GROWTH, PROBES = 1e-2, 100.0, 7  # the first relative distance, its factor, and their number
FEW = 20  # variables, up to which each is also probed alone


def less_infeasible(evaluator: Evaluator, sample: Sample, tolerance: float) -> Sample | None:
    """A point which shows that this one is no local minimum of the violation, if one is found."""
    return _to_first_order(evaluator, sample, tolerance) or _by_probes(evaluator, sample, tolerance)


def program_at(sample: Sample, tolerance: float) -> MoveProgram:
    return MoveProgram(sample.jacobian, sample.excess * (abs(sample.excess) > tolerance))


def linearise(program: MoveProgram, evaluator: Evaluator, sample: Sample) -> tuple[Array, Array]:
    """Load the constraints there. Returns the least and the most by which each may change."""
    program.load(sample.jacobian, evaluator.lower - sample.x, evaluator.upper - sample.x)
    low, high = evaluator.constraint_limits
    return low - sample.constraints, high - sample.constraints


def moved(evaluator: Evaluator, sample: Sample, move: Array) -> Sample:
    return evaluator.at(clip(sample.x + move, evaluator.lower, evaluator.upper))


def _to_first_order(evaluator: Evaluator, sample: Sample, tolerance: float) -> Sample | None:
    """By a move that shrinks all violations at once, which no weighting of the rows can hide.

    Near a true minimum such a move is absent, or so long that the rows bend before it gains.
    """
    program, excess = program_at(sample, tolerance), sample.excess
    low, high = linearise(program, evaluator, sample)
    for share, lengths in (1.0, (1.0, 0.1, LEAST)), (LEAST, (1.0,)):
        kept = (1 - share) * excess
        least, most = low + np.minimum(kept, 0.0), high + np.maximum(kept, 0.0)
        move = program.shortest(least, most, evaluator.calls.check_time())
        if move is None:
            evaluator.calls.check_time()  # which may be why
            continue
        terms = abs(sample.jacobian) @ abs(move.direction)
        for length in lengths:
            trial = moved(evaluator, sample, length * move.direction)
            falls = share * abs(excess) / 2
            allowed = abs(excess) - length * (falls - BEND * terms) + 0.01 * tolerance
            left = abs(trial.excess) if trial.is_defined else np.inf
            has_fallen = (left < abs(excess) - length * falls) & (abs(excess) > tolerance)
            if has_fallen.any() and (left <= allowed).all():
                return trial
    return None


def _by_probes(evaluator: Evaluator, sample: Sample, tolerance: float) -> Sample | None:
    """Where gradients vanish, as at a start of zeros, only a move shows how a row changes."""
    excess, sizes = abs(sample.excess), np.maximum(1.0, abs(sample.x))
    is_violated = excess > tolerance
    for direction in _directions(sample.x.size):
        distance = PROBE
        last_factor = None
        for _ in range(PROBES):
            trial = moved(evaluator, sample, distance * sizes * direction)
            change = np.inf  # the largest, as a share of its row's violation
            if trial.is_defined:
                falls = (excess - abs(trial.excess))[is_violated]
                straight = abs(times(sample.jacobian, trial.x - sample.x))[is_violated]
                is_bent = falls > np.maximum(2 * straight, 1e-6 * excess[is_violated])
                if is_bent.any() and (falls > -1e-6 * excess[is_violated]).all():
                    return trial
                change = largest(falls / excess[is_violated])
            factor = _next_factor(change)
            if factor is None or last_factor not in (None, factor):
                break
            distance *= factor
            last_factor = factor
    return None


def _next_factor(change: float) -> float | None:
    """Further out if nothing has changed, and closer in if the probe leapt past the other side."""
    if change < 1e-6:
        return GROWTH
    if change > 1:
        return 1 / GROWTH
    return None


def _directions(size: int) -> Iterator[Array]:
    directions = [np.ones(size), *np.random.default_rng(0).uniform(-1, 1, (2, size))]
    if 1 < size <= FEW:
        directions.extend(np.eye(size))
    for direction in directions:
        yield direction
        yield -direction
