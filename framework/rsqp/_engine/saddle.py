"""A cheap look for a way down from a KKT point, with function values alone."""

import itertools
import math

import numpy as np

from rsqp._base.arrays import Array, largest, norm
from rsqp._engine.state import State
from rsqp._model.view import Point
from rsqp._strategy.values import Iterate

DIRECTIONS = 3
MAX_VARIABLES = 1000
PROBE = 1e-2


def firm_rows(iterate: Iterate) -> Array:
    """The active rows whose multipliers are clearly not zero."""
    active = iterate.active
    pull = np.abs(active.multipliers) * np.abs(iterate.reduced_rows(active.rows)).max(
        axis=1, initial=0.0
    )
    return np.asarray(active.rows[pull > 1e-7 * max(1.0, largest(iterate.point.gradient))])


def free_directions(iterate: Iterate) -> Array:
    """Orthonormal reduced directions along which no firmly active row changes."""
    frame, held = iterate.frame(firm_rows(iterate), 1e-9)
    return frame[held:].T


def lower_point(state: State, travelled: Array) -> Point | None:
    """A nearby point where the Lagrangian is clearly lower, if a few probes find one."""
    point = state.point
    if point.x.size > MAX_VARIABLES or state.position.is_convex:
        return None
    iterate = state.with_basis()
    free = iterate.basis.matrix() @ free_directions(iterate)
    along = travelled.dot(free)
    is_explored = norm(along) > 1e-3 * norm(travelled)
    if is_explored and along.size == 1:
        return None
    if is_explored or along.size > DIRECTIONS:
        # The curvature along the way here is known to be positive, so look across it.
        mixed = np.random.default_rng(0).standard_normal((free.shape[1], DIRECTIONS))
        free = free @ np.linalg.qr(np.column_stack([along, mixed]))[0][:, 1:]
    moves = [PROBE * (1 + abs(point.x) @ abs(v) / norm(v)) / norm(v) * v for v in free.T]
    probe = _Probe(iterate)
    bends = np.diag([probe(move) + probe(-move) for move in moves])
    for i, j in itertools.combinations(range(len(moves)), 2):
        both = moves[i] + moves[j]
        bends[i, j] = bends[j, i] = (probe(both) + probe(-both) - bends[i, i] - bends[j, j]) / 2
    if probe.lowest is None and len(moves) > 1 and np.isfinite(bends).all():
        values, vectors = np.linalg.eigh(bends)
        if values[0] < 0:
            move = vectors[:, 0] @ np.array(moves)
            probe(move)
            probe(-move)
    return probe.lowest


class _Probe:
    """Measures the Lagrangian's change along a move, and keeps the lowest point."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._slope = iterate.basis.residual(iterate.reduced_gradient)
        self._record = -1e-9 * max(1.0, abs(iterate.point.objective))
        self.lowest: Point | None = None

    def __call__(self, move: Array) -> float:
        iterate, point = self._iterate, self._iterate.point
        trial = point.model.at(point.x + move)
        if not trial.is_defined:
            return math.nan
        moved = trial.x - point.x
        # λᵀc = gᵀY pY (2.25), so the Lagrangian needs no λ.
        back = iterate.basis.range_step(trial.equalities - point.equalities)
        rows = np.concatenate([moved, trial.inequalities - point.inequalities])[iterate.active.rows]
        change = trial.objective - point.objective + iterate.gradient @ back
        change += iterate.active.multipliers @ rows - self._slope @ moved
        stays_feasible = max(norm(back), largest(trial.excess) * 10) <= 0.3 * norm(moved)
        if change < self._record and stays_feasible:
            self._record, self.lowest = change, trial
        return float(change)
