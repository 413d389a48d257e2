"""Says why a model is infeasible: from a minimum of the ℓ₁ violation, and its multipliers."""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest, times, total, transposed_times
from rsqp._base.errors import EvaluationError
from rsqp._engine.infeasibility import linearise, moved, program_at
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample

MAX_PROGRAMS = 40
RADIUS = 1e3  # the first, in units where the violation is 1
CONVERGED = 1e-6  # of the violation: a predicted fall below this ends the search
TIE = 1e-3  # of a weight
FEW = 3
NEGLIGIBLE = 1e-6  # of the terms that it came from, for a multiplier


@attrs.frozen
class Conflict:
    """One of the constraints and bounds that cannot all hold."""

    name: str  # of the constraint or the variable
    side: str  # "lower" or "upper". For an equality, "lower" means that its value must fall
    amount: float  # how far it must give. Unless `is_violated`, a linear estimate for it alone
    is_violated: bool  # at the result's point. The others hold there, and bind
    is_bound: bool  # True for a variable's bound, and False for a constraint

    @property
    def label(self) -> str:
        return f"the {self.side} {'bound' if self.is_bound else 'limit'} of {self.name}"


def violated(evaluator: Evaluator, sample: Sample, tolerance: float) -> list[str]:
    """The names of the violated constraints, the worst first."""
    return evaluator.row_names(_violated_rows(sample, tolerance))


def _violated_rows(sample: Sample, tolerance: float) -> Array:
    excess = np.abs(sample.excess)
    rows = (excess > tolerance + sample.rounding()).nonzero()[0]
    return np.asarray(rows[np.argsort(-excess[rows], kind="stable")])


def diagnose(
    evaluator: Evaluator, sample: Sample, tolerance: float
) -> tuple[Sample, tuple[Conflict, ...]]:
    """The minimum, and the conflict there. That is empty if the minimum is feasible after all."""
    least, multipliers = _least_violation(evaluator, sample, tolerance)
    # Between a few rows that simply contradict each other, none is the one to blame.
    is_tied = total(sample.excess) <= (1 + CONVERGED) * total(least.excess)
    sample = sample if is_tied and _violated_rows(sample, tolerance).size <= FEW else least
    rows = _violated_rows(sample, tolerance)
    if not rows.size:
        return sample, ()
    found = [
        Conflict(
            name=name,
            side=_side(sample.excess[row]),
            amount=abs(sample.excess.item(row)),
            is_violated=True,
            is_bound=False,
        )
        for row, name in zip(rows, evaluator.row_names(rows), strict=True)
    ]
    multipliers[rows] = np.sign(sample.excess[rows])
    return sample, (*found, *_binding(evaluator, sample, multipliers, rows))


def _least_violation(
    evaluator: Evaluator, sample: Sample, tolerance: float
) -> tuple[Sample, Array]:
    """By linear programs in a trust region. Their vertices leave few rows violated."""
    program = program_at(sample, tolerance)
    radius = RADIUS
    multipliers = np.zeros(sample.excess.size)
    # Ties, as along a chain of balances, would spread the violation. They go to a specification.
    weights = 1 + TIE * (
        ~_is_specification(evaluator, sample) + np.linspace(0, 1, sample.excess.size)
    )

    def violation(own: Sample) -> float:
        return float(weights.dot(abs(own.excess))) if own.is_defined else np.inf

    for _ in range(MAX_PROGRAMS):
        low, high = linearise(program, evaluator, sample)
        move = program.least_violating(low, high, weights, radius, evaluator.calls.check_time())
        if move is None:
            radius /= 100
            continue
        multipliers = move.multipliers
        change, now = times(sample.jacobian, move.direction), violation(sample)
        predicted = now - weights.dot(abs(change - np.clip(change, low, high)))
        trial = moved(evaluator, sample, move.direction)
        if predicted > CONVERGED * now and now - 0.75 * predicted < violation(trial) < np.inf:
            # A second-order correction, or the rows that hold would keep every step short.
            bend = trial.constraints - sample.constraints - change
            again = program.least_violating(low - bend, high - bend, weights, radius, np.inf)
            trial = min(trial, moved(evaluator, sample, (again or move).direction), key=violation)
        fall, length = now - violation(trial), largest(move.direction / program.columns)
        with contextlib.suppress(EvaluationError):
            if fall > 0.1 * predicted and trial.jacobian is not None:
                sample = trial
        if predicted <= CONVERGED * now:
            break
        if sample is trial and fall > 0.5 * predicted:
            radius = max(radius, 2 * length)
        else:
            radius = length / 4
    return sample, multipliers


def _is_specification(evaluator: Evaluator, sample: Sample) -> Array:
    """Whether each row is an inequality, or sets one variable."""
    low, high = evaluator.constraint_limits
    return np.asarray((low < high) | ((sample.jacobian != 0) @ (1.0 - evaluator.is_fixed) == 1))


def _binding(
    evaluator: Evaluator, sample: Sample, multipliers: Array, violated_rows: Array
) -> list[Conflict]:
    """Those whose multipliers are not zero, the one that must give least for its size first."""
    found = [
        *_binding_rows(evaluator, sample, multipliers, violated_rows),
        *_binding_bounds(evaluator, sample, multipliers),
    ]
    found.sort(key=lambda pair: pair[0].amount / max(1, abs(pair[1])))
    return [conflict for conflict, _ in found]


def _binding_rows(
    evaluator: Evaluator, sample: Sample, multipliers: Array, violated_rows: Array
) -> Iterator[tuple[Conflict, float]]:
    """The inequalities and the specified values, each with its value."""
    binds = (abs(multipliers) > NEGLIGIBLE) & _is_specification(evaluator, sample)
    binds[violated_rows] = False
    rows, violation = binds.nonzero()[0], total(sample.excess)
    for row, name in zip(rows, evaluator.row_names(rows), strict=True):
        rate = multipliers.item(row)
        amount = violation / abs(rate)
        conflict = Conflict(name, _side(rate), amount, is_violated=False, is_bound=False)
        yield conflict, sample.constraints[row]


def _binding_bounds(
    evaluator: Evaluator, sample: Sample, multipliers: Array
) -> Iterator[tuple[Conflict, float]]:
    """Each with its value. A bound that a front end made from a constraint gets that one's name."""
    rates, violation = -transposed_times(sample.jacobian, multipliers), total(sample.excess)
    origins = evaluator.problem.bound_origins
    origins = {} if origins is None else dict(origins.items())
    bounds = np.where(rates > 0, evaluator.upper, evaluator.lower)
    binds = abs(sample.x - bounds) <= 1e-9 * (1 + abs(sample.x))
    binds &= abs(rates) > NEGLIGIBLE * (abs(multipliers) @ abs(sample.jacobian))
    for j in binds.nonzero()[0].tolist():
        rate = rates.item(j)
        origin = origins.get((j, _side(rate)))
        name, slope = origin or (evaluator.variable_name(j), 1.0)
        amount = abs(slope * violation / rate)
        conflict = Conflict(
            name, _side(rate * slope), amount, is_violated=False, is_bound=not origin
        )
        yield conflict, slope * sample.x[j]


def _side(excess: float) -> str:
    return "upper" if excess > 0 else "lower"
