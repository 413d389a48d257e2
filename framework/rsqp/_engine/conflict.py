"""Says why a model is infeasible: from a minimum of the ℓ₁ violation, and its multipliers."""

import contextlib

import attrs
import numpy as np

from rsqp._base.arrays import Array, largest, times, total, transposed_times
from rsqp._base.errors import EvaluationError
from rsqp._engine.infeasibility import linearise, moved, program_at
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample

MAX_PROGRAMS = 40
RADIUS = 1e3  # the first, in units where the violation is 1
SETTLED = 1e-6  # of the violation: a predicted fall below this ends the search
TIE = 1e-3  # of a weight
FEW = 3
NEGLIGIBLE = 1e-6  # of the terms that it came from, for a multiplier


@attrs.frozen
class Conflict:
    """One of the limits that cannot all hold."""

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
    is_tied = total(sample.excess) <= (1 + SETTLED) * total(least.excess)
    sample = sample if is_tied and _violated_rows(sample, tolerance).size <= FEW else least
    rows = _violated_rows(sample, tolerance)
    if not rows.size:
        return sample, ()
    found = [
        Conflict(name, _side(sample.excess[row]), abs(sample.excess.item(row)), True, False)
        for row, name in zip(rows, evaluator.row_names(rows), strict=True)
    ]
    multipliers[rows] = np.sign(sample.excess[rows])
    return sample, (*found, *_binding(evaluator, sample, multipliers, rows))


def _least_violation(
    evaluator: Evaluator, sample: Sample, tolerance: float
) -> tuple[Sample, Array]:
    """By linear programs in a trust region. Their vertices leave few rows violated."""
    program, radius, multipliers = program_at(sample, tolerance), RADIUS, 0 * sample.excess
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
        if predicted > SETTLED * now and now - 0.75 * predicted < violation(trial) < np.inf:
            # A second-order correction, or the rows that hold would keep every step short.
            bend = trial.constraints - sample.constraints - change
            again = program.least_violating(low - bend, high - bend, weights, radius, np.inf)
            trial = min(trial, moved(evaluator, sample, (again or move).direction), key=violation)
        fall, length = now - violation(trial), largest(move.direction / program.columns)
        with contextlib.suppress(EvaluationError):
            if fall > 0.1 * predicted and trial.jacobian is not None:
                sample = trial
        if predicted <= SETTLED * now:
            break
        radius = (
            max(radius, 2 * length) if sample is trial and fall > 0.5 * predicted else length / 4
        )
    return sample, multipliers


def _is_specification(evaluator: Evaluator, sample: Sample) -> Array:
    """Whether each row is an inequality, or sets one variable."""
    low, high = evaluator.constraint_limits
    return np.asarray((low < high) | ((sample.jacobian != 0) @ (1.0 - evaluator.is_fixed) == 1))


def _binding(
    evaluator: Evaluator, sample: Sample, multipliers: Array, rows: Array
) -> list[Conflict]:
    """The inequalities, the specified values and the bounds whose multipliers are not zero."""
    jacobian, violation = sample.jacobian, total(sample.excess)
    counts = (abs(multipliers) > NEGLIGIBLE) & _is_specification(evaluator, sample)
    counts[rows] = False
    found = [
        (Conflict(name, _side(rate), violation / abs(rate), False, False), value)
        for name, rate, value in zip(
            evaluator.row_names(counts.nonzero()[0]),
            multipliers[counts].tolist(),
            sample.constraints[counts],
            strict=True,
        )
    ]
    rates, origins = -transposed_times(jacobian, multipliers), evaluator.problem.bound_origins
    origins = dict(origins.items()) if origins is not None else {}
    limits = np.where(rates > 0, evaluator.upper, evaluator.lower)
    binds = abs(sample.x - limits) <= 1e-9 * (1 + abs(sample.x))
    binds &= abs(rates) > NEGLIGIBLE * (abs(multipliers) @ abs(jacobian))
    for j in binds.nonzero()[0].tolist():
        origin, rate = origins.get((j, _side(rates[j]))), rates.item(j)
        name, slope = origin or (evaluator.variable_name(j), 1.0)
        own = Conflict(name, _side(rate * slope), abs(slope * violation / rate), False, not origin)
        found.append((own, slope * sample.x[j]))
    return [own for own, _ in sorted(found, key=lambda pair: pair[0].amount / max(1, abs(pair[1])))]


def _side(excess: float) -> str:
    return "upper" if excess > 0 else "lower"
