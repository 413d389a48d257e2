"""The judge's search for a way down that a test on one norm of ∇L overlooks.

It shares nothing with the solver's own test, so that the two cannot be wrong in the same way.
"""

import numpy as np
from scipy import sparse

from rsqp._base.arrays import EPSILON, Array, clip, largest, row_sizes, scaled_matrix
from rsqp._base.errors import EvaluationError
from rsqp._model.evaluator import Evaluator
from rsqp._model.sample import Sample

MAX_SIZE = 5000  # variables and constraints
MOVE = 1e-2  # of a variable's size: the least move that counts
MOVE_IN_F = 1e-5  # and the least for some variable that f depends on
SLOPE = 1e-2  # of its usual size: a slope that is no steeper counts as zero
PROBE = 0.1  # of the sizes: the distance over which the usual slopes are measured
CLEAR = 3e3  # times the rounding of f: the least fall that counts
TIER = 1e-4  # the range of slopes that one linear program can tell apart
ROUNDING = 1e-14  # of a row's terms
MAX_CORRECTIONS = 6
SECONDS = 5.0  # for each linear program


def has_way_down(evaluator: Evaluator, sample: Sample) -> bool:
    """Whether f is lower at a point as feasible, with some variable a hundredth of its size away.

    Light variables get a search of their own, with the heavier ones held still.
    """
    if sample.x.size + sample.constraints.size > MAX_SIZE:
        return False
    try:
        search = _Search(evaluator, sample)
        weights = search.usual_slopes
        top = largest(weights)
        while top > 0:
            if search.finds_lower(is_free=weights <= top):
                return True
            top = largest(weights[weights < TIER * top])
    except EvaluationError:
        pass
    return False


def _sizes(evaluator: Evaluator, x: Array) -> Array:
    """A start at zero or on a bound says nothing of a variable's unit."""
    start = evaluator.start
    is_silent = (start == 0) | (start == evaluator.lower) | (start == evaluator.upper)
    return np.asarray(np.maximum(abs(x), np.where(is_silent, 1.0, abs(start))))


class _Search:
    """Moves are in multiples of the variables' sizes."""

    def __init__(self, evaluator: Evaluator, sample: Sample) -> None:
        self._evaluator, self._sample = evaluator, sample
        self._sizes = _sizes(evaluator, sample.x)
        self._gradient = sample.gradient * self._sizes
        self._row_sizes = abs(sparse.csr_array(sample.jacobian)) @ self._sizes
        # A limit that is nearly reached, or passed, counts as lying at the point.
        low, high = evaluator.constraint_limits
        self._low, self._high = _tightened(sample.constraints, low, high, self._row_sizes)
        self._lower, self._upper = _tightened(
            sample.x, evaluator.lower, evaluator.upper, self._sizes
        )
        self.usual_slopes = abs(self._gradient) + self._slope_changes()
        # Where f only levels out, as exp(−x) does, a slope stays large beside its own change.
        if (first := evaluator.at(evaluator.start)).is_defined:
            self.usual_slopes += SLOPE * abs(first.gradient) * self._sizes

    def _slope_changes(self) -> Array:
        """Over each variable's size."""
        evaluator, x = self._evaluator, self._sample.x
        move = PROBE * self._sizes * np.random.default_rng(0).choice([-1.0, 1.0], x.size)
        changes = np.zeros(x.size)
        for end in x + move, x - move, x + abs(move):
            inside = clip(end, (x + evaluator.lower) / 2, (x + evaluator.upper) / 2)
            if (probe := evaluator.at(inside)).is_defined:
                change = abs(probe.gradient * self._sizes - self._gradient)
                changes = np.maximum(changes, change / PROBE)
        return changes

    def finds_lower(self, is_free: Array) -> bool:
        sample = self._sample
        slopes = self._gradient * is_free
        margins = SLOPE * self.usual_slopes * is_free
        direction = self._best_move(sample, slopes, margins, is_free, radius=MOVE)
        if direction is None or largest(direction) < MOVE / 2:
            return False
        # Along a flat valley, f drifts by what the constraints' tolerance allows.
        if largest(direction[slopes != 0]) < MOVE_IN_F:
            return False
        predicted = -float(slopes.dot(direction))
        rounding = EPSILON * (abs(sample.objective) + abs(sample.gradient).dot(abs(sample.x)))
        if not predicted > MOVE * CLEAR * rounding:
            return False
        length = max(1.0, CLEAR * rounding / predicted)
        trial = self._corrected(sample.x + length * direction * self._sizes, is_free)
        if trial is None:
            return False
        share = (sample.objective - trial.objective) / (length * predicted)
        return 0.2 < share < 2  # a fall far from the predicted one may be noise

    def _corrected(self, x: Array, is_free: Array) -> Sample | None:
        """Back on the constraints, to rounding: huge multipliers turn any violation into a fall."""
        for _ in range(MAX_CORRECTIONS):
            trial = self._evaluator.at(clip(x, self._lower, self._upper))
            if not trial.is_defined:
                return None
            values = trial.constraints
            excess = abs(values - clip(values, self._low, self._high))
            error = largest(excess / np.maximum(self._row_sizes, np.finfo(float).tiny))
            if error <= ROUNDING:
                return trial
            radius = min(MOVE, error / TIER)
            move = self._best_move(trial, np.zeros(x.size), np.ones(x.size), is_free, radius)
            if move is None:
                return None
            x = trial.x + move * self._sizes
        return None

    def _best_move(
        self, origin: Sample, slopes: Array, margins: Array, is_free: Array, radius: float
    ) -> Array | None:
        """Minimises slopesᵀd + marginsᵀ|d| within the linearised constraints and the radius."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        units = radius * self._sizes
        rows = scaled_matrix(sparse.csr_array(origin.jacobian), None, units * is_free)
        norms = row_sizes(rows)
        norms[norms == 0] = np.inf
        rows = scaled_matrix(rows, 1 / norms)
        with np.errstate(invalid="ignore"):
            low = np.nan_to_num(
                (self._low - origin.constraints) / norms, nan=-np.inf, neginf=-np.inf
            )
            high = np.nan_to_num(
                (self._high - origin.constraints) / norms, nan=np.inf, posinf=np.inf
            )
        room = np.concatenate([self._upper - origin.x, origin.x - self._lower]) / np.tile(units, 2)
        costs = np.concatenate([margins + slopes, margins - slopes])
        found = milp(
            costs / (largest(costs) or 1.0) + 1e-6 * TIER,
            constraints=LinearConstraint(sparse.hstack([rows, -rows]), low, high),
            bounds=Bounds(0, clip(room, 0.0, 1.0) * np.tile(is_free, 2)),
            options={"time_limit": SECONDS},
        )
        if not found.success:
            return None
        up, down = np.split(found.x, 2)
        return np.asarray(radius * (up - down))


def _tightened(values: Array, low: Array, high: Array, sizes: Array) -> tuple[Array, Array]:
    is_at_low = (values - low <= MOVE * sizes) | (low == high)
    is_at_high = (high - values <= MOVE * sizes) | (low == high)
    return np.where(is_at_low, values, low), np.where(is_at_high, values, high)
