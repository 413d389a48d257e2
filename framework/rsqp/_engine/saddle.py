"""A cheap look for a way down from a KKT point, with function values alone."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from rsqp._base import simplex
from rsqp._base.arrays import Array, largest, norm
from rsqp._base.errors import or_breakdown
from rsqp._engine.state import State
from rsqp._model.view import Point
from rsqp._strategy.values import Iterate

DIRECTIONS = 3
MAX_VARIABLES = 1000
PROBE = 1e-2
CLEAR = 0.03 * PROBE**2  # of f: a rise that an inflection would hardly give
SLOW = 0.15  # the last step over the last two, where the rate is only linear
EXPLORED = 1e-3  # the share of a direction in the last steps
ROUGH_FALL = 1e-6  # of f: more than a rough solution may be off by
MAX_ROAMING = 30  # directions: a simplex is of no use in more
STRIDE = 0.3  # its first edges: a small one would shrink in the noise
ROAMING = 50  # function calls for each: about as many as ten noisy gradients take


def firm_rows(iterate: Iterate) -> Array:
    """The active rows whose multipliers are clearly not zero."""
    active = iterate.active
    pull = np.abs(active.multipliers) * np.abs(iterate.reduced_rows(active.rows)).max(
        axis=1, initial=0.0
    )
    return np.asarray(active.rows[pull > 1e-7 * max(1.0, largest(iterate.point.gradient))])


def free_directions(iterate: Iterate, firm: Array) -> Array:
    """Orthonormal reduced directions along which none of the `firm_rows` changes."""
    frame, held = iterate.frame(firm, 1e-9)
    return frame[held:].T


def lower_point(state: State, trail: Sequence[Array], is_rough: bool) -> Point | None:
    """A nearby point where the Lagrangian is clearly lower, if a few probes find one.

    Steps end at a saddle only if they never tried its way down, as from a symmetric start. So the
    probes go across the `trail` of the last points. A slow approach may end at an inflection.
    """
    point = state.point
    if point.x.size > MAX_VARIABLES or state.position.is_convex:
        return None
    iterate = state.with_basis()
    firm = firm_rows(iterate)
    if not (free := iterate.basis.matrix().dot(free_directions(iterate, firm))).size:
        return None
    probe, ways = _Probe(iterate, is_rough), point.x - np.reshape(trail, (-1, point.x.size))
    if is_rough and _may_hide_a_slope(point) and free.shape[1] <= MAX_ROAMING and probe.roam(free):
        return probe.lowest
    ways = ways[ways.any(axis=1)]
    along = ways.dot(free) / np.sqrt((ways * ways).sum(axis=1)[:, None] * (free * free).sum(axis=0))
    if len(ways) > 6 and norm(ways[-1]) > SLOW * norm(ways[-2]) and along[-1].any():
        probe(_sized(free @ along[-1], point))
    # A limit that the steps ran into has stopped them, and shows nothing of what is beside it.
    if along.size and not _has_weak_limits(point, firm):
        if free.shape[1] == 1 and largest(along) > EXPLORED:  # the usual case, made cheap
            return probe.lowest
        _, values, across = or_breakdown(np.linalg.svd, along)
        free = free @ across[np.count_nonzero(values > EXPLORED) :].T
    if free.shape[1] > DIRECTIONS:  # then one mix of them sees about as much as several would
        probe.bend(
            _sized(free @ np.random.default_rng(0).standard_normal(free.shape[1]), point), 0.0
        )
        return probe.lowest
    moves = [_sized(direction, point) for direction in free.T]
    bends = np.diag([probe.bend(move) for move in moves])
    if probe.lowest is None and len(moves) > 1:
        for i, j in itertools.combinations(range(len(moves)), 2):
            both = probe.bend(moves[i] + moves[j])
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        if probe.lowest is None and np.isfinite(bends).all():
            values, vectors = or_breakdown(np.linalg.eigh, bends)
            if values[0] < 0:
                probe.bend(vectors[:, 0] @ np.array(moves))
    return probe.lowest


def _may_hide_a_slope(point: Point) -> bool:
    is_noisy = point.rounding > ROUGH_FALL * max(1.0, abs(point.objective))
    return is_noisy and not point.model.has_gradient


def _sized(direction: Array, point: Point, length: float = PROBE) -> Array:
    unit = direction / norm(direction)
    return np.asarray(length * (1 + abs(point.x).dot(abs(unit))) * unit)


def _has_weak_limits(point: Point, firm: Array) -> bool:
    room = np.minimum(point.rows - point.model.row_lower, point.model.row_upper - point.rows)
    room[firm] = np.inf
    return bool(room.min() < PROBE**2)


class _Probe:
    """Measures the Lagrangian's change along a move, and keeps the lowest point."""

    def __init__(self, iterate: Iterate, is_rough: bool) -> None:
        self._iterate, self._is_rough, point = iterate, is_rough, iterate.point
        least = (ROUGH_FALL if is_rough else 1e-9) * max(1.0, abs(point.objective))
        self._record = -least - 2 * point.rounding
        self.lowest: Point | None = None

    def bend(self, move: Array, clear: float = CLEAR) -> float:
        """The change, from one side if that shows clear curvature and no limit is in the way."""
        point, model = self._iterate.point, self._iterate.point.model
        change, end = self(move), point.x + move
        is_clear = change > clear * max(1.0, abs(point.objective)) + 2 * point.rounding
        if is_clear and not self._is_rough and ((model.lower <= end) & (end <= model.upper)).all():
            return change
        return (change + self(-move)) / 2

    def roam(self, free: Array) -> Point | None:
        """Over a long way, a slope that noise hides can add up."""
        edges = np.array([_sized(direction, self._iterate.point, STRIDE) for direction in free.T])
        simplex.roam(self, edges, ROAMING * len(edges))
        return self.lowest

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
        change += iterate.active.multipliers @ rows
        if not self._is_rough:  # what is left of the slope is no curvature
            change -= iterate.basis.residual(iterate.reduced_gradient) @ moved
        stays_feasible = max(norm(back), largest(trial.excess) * 10) <= 0.3 * norm(moved)
        if change < self._record and stays_feasible:
            self._record, self.lowest = change, trial
        return float(change)
