"""Active constraints that are nearly dependent, whose huge multipliers can fake a solution."""

import contextlib
import itertools
import weakref

import attrs
import numpy as np

from rsqp._base.arrays import Array, dense, largest, norm, row_sizes
from rsqp._base.errors import BreakdownError, EvaluationError, or_breakdown
from rsqp._engine.state import State, Team
from rsqp._model.scaled import ScaledPoint, as_scaled

HUGE = 300.0  # a multiplier's pull, over the gradient that it balances
LONGEST_ROW = 100.0  # as a rule, after scaling
DEPENDENT = 1e-2  # a singular value of the active normals, each of unit length
MAX_ENTRIES = 300_000
PROBE = 1e-2
MAX_STEPS = 20  # of a restoration


@attrs.frozen(eq=False)
class Degeneracy:
    names: list[str]  # of the constraints and the bounds that are nearly dependent
    move: Array  # a short one, downhill and nearly tangent to them all
    is_open: bool  # whether the Lagrangian falls along it, as it must if a feasible point is lower


_known = weakref.WeakKeyDictionary[State, Degeneracy | None]()  # a verdict asks a second time


def degeneracy_of(state: State) -> Degeneracy | None:
    """If the gradient is balanced only by multipliers that nearly cancel each other."""
    if state not in _known:
        _known[state] = _examined(state)
    return _known[state]


def _examined(state: State) -> Degeneracy | None:
    point, iterate = state.point, state.iterate
    size, count = point.x.size, point.equalities.size
    active = iterate.active if iterate.has_basis else point.binding(iterate.active)
    if point.model.is_simulator or not 0 < size * (count + active.rows.size) <= MAX_ENTRIES:
        return None
    multipliers, slope = np.append(iterate.multipliers, active.multipliers), norm(point.gradient)
    if not largest(multipliers) * LONGEST_ROW > HUGE * slope > 0:
        return None
    bounds, general = np.split(active.rows, [active.rows.searchsorted(size)])
    normals = np.zeros((bounds.size, size))
    normals[np.arange(bounds.size), bounds] = 1.0
    normals = np.vstack(
        [dense(point.jacobian), normals, dense(point.inequality_jacobian[general - size])]
    )
    # A normal that vanishes is as bad as two that are parallel, so short ones stay short.
    lengths = np.maximum(1.0, row_sizes(normals))
    if not largest(pulls := multipliers * lengths) > HUGE * slope:
        return None
    direction = _firm_part(point.gradient, normals / lengths[:, None]) - point.gradient
    if norm(direction) < 1e-3 * slope:
        return None
    direction /= norm(direction)
    move = PROBE * (1 + abs(point.x).dot(abs(direction))) * direction
    if not (trial := point.model.at(point.x + move)).is_defined:
        return None
    changes = np.append(trial.equalities - point.equalities, (trial.rows - point.rows)[active.rows])
    bend = multipliers.dot(changes - normals @ (trial.x - point.x))
    if abs(bend) < abs(point.gradient.dot(move)):  # flat constraints have their multipliers
        return None
    huge = (abs(pulls) > 0.1 * largest(pulls)).nonzero()[0]
    return Degeneracy([_name(point, i, active.rows) for i in huge], move, bend < 0)


def _firm_part(vector: Array, normals: Array) -> Array:
    """Its projection onto what the normals clearly span. An SVD would take thrice as long."""
    is_wide = len(normals) < vector.size
    gram = normals @ normals.T if is_wide else normals.T @ normals
    squares, frame = or_breakdown(np.linalg.eigh, gram)
    squares, frame = squares[squares > DEPENDENT**2], frame[:, squares > DEPENDENT**2]
    if is_wide:
        return np.asarray(frame @ (normals @ vector @ frame / squares) @ normals)
    return np.asarray(frame @ (vector @ frame))


def _name(point: ScaledPoint, place: int, active: Array) -> str:
    units, evaluator, size = point.units, point.model.evaluator, point.x.size
    if place < units.equal.size:
        return evaluator.row_names(units.equal[[place]])[0]
    if (row := active[place - units.equal.size]) < size:
        return f"the bound on {evaluator.variable_name(units.free[row])}"
    return evaluator.row_names(units.unequal[[row - size]])[0]


def lower_point(state: State, found: Degeneracy, tolerance: float) -> ScaledPoint | None:
    """A feasible point a short way along, if it keeps most of the fall that the slope promises."""
    point = state.point
    for move in (found.move, found.move / 10) if found.is_open else ():
        wanted = point.objective + 0.5 * point.gradient.dot(move) - point.rounding
        lower = made_feasible(point.model.at(point.x + move), state.team, tolerance)
        if lower and lower.objective < wanted:
            return lower
    return None


def made_feasible(point: ScaledPoint, team: Team, tolerance: float) -> ScaledPoint | None:
    """By a few steps of the restoration, which may hand back before it is there."""
    with contextlib.suppress(BreakdownError, EvaluationError):
        start = None
        while point.is_defined and not point.is_feasible(tolerance):
            if start is not None and point.violation > 0.01 * start.violation:
                return None
            start, steps = point, team.restoration.restore(point, tolerance, team.tools)
            for restored in itertools.islice(steps, MAX_STEPS):
                point = as_scaled(restored.point)
        return point if point.is_defined else None
    return None
