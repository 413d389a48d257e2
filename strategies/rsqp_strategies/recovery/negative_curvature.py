import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    Iterate,
    Outcome,
    Point,
    Recovery,
    Resume,
    Situation,
    largest,
    norm,
    option,
)
from rsqp_strategies._numerics import eigenpairs
from rsqp_strategies.recovery._gains import is_lower, is_nearer

NOTE = "saddle"
DIRECTIONS = 3
PROBE = 1e-2
CLEAR = 0.03 * PROBE**2  # of f: a rise that an inflection would hardly give
SLOW = 0.15  # the last step over the last two, where the rate is only linear
EXPLORED = 1e-3  # the share of a direction in the last steps
NONSMOOTH_FALL = 1e-6  # of f: more than a solution within noise or at a kink may be off by
MAX_SEARCHED = 30  # directions: a simplex is of no use in more
STRIDE = 0.3  # its first edges: a small one would shrink in the noise
SEARCH_CALLS = 50  # for each direction: about as many as ten noisy gradients take


@attrs.frozen
class NegativeCurvature(Recovery):
    """Leaves a saddle point along a direction of negative curvature, found from function values."""

    name = "negative-curvature"
    max_variables: int = option(1000, "With more variables, no saddle is looked for.", at_least=0)
    max_escapes: int = option(5, "The most saddles to leave in a run.", at_least=1)

    def with_settings(self, settings: Mapping[str, Any]) -> Recovery | None:
        return self if settings["escape_saddles"] else None

    def at_solution(self, situation: Situation) -> Iterator[Outcome]:
        point = situation.iterate.point
        is_nonsmooth = situation.cause in ("within_noise", "nonsmooth")
        if (
            point.x.size > self.max_variables
            or situation.is_convex
            or situation.cause == "degenerate"
        ):
            return
        if not point.gradient.any() and _is_constant(point):
            return
        left = [attempt.before for attempt in situation.history if attempt.note == NOTE]
        has_paid = (
            not left or is_nonsmooth or is_lower(point, left[-1]) or is_nearer(point, left[-1])
        )
        most = 4 * self.max_escapes if is_nonsmooth else self.max_escapes
        if has_paid and len(left) < most:
            iterate = situation.tools.with_basis(situation.iterate)
            trail = () if is_nonsmooth else situation.trail
            if lower := _lower_point(iterate, trail, is_nonsmooth):
                yield Resume(lower, NOTE)


def _lower_point(iterate: Iterate, trail: Sequence[Array], is_nonsmooth: bool) -> Point | None:
    """A nearby point where the Lagrangian is clearly lower, if a few probes find one.

    Steps end at a saddle only if they never tried its way down, as from a symmetric start. So the
    probes go across the `trail` of the last points. A slow approach may end at an inflection.
    """
    if not iterate.basis.dimension:
        return None
    point, firm = iterate.point, iterate.firm_rows()
    frame, held = iterate.frame(firm, 1e-9)
    if not (free := iterate.basis.matrix().dot(frame[held:].T)).size:
        return None
    probe, ways = _Probe(iterate, is_nonsmooth), point.x - np.reshape(trail, (-1, point.x.size))
    if (
        is_nonsmooth
        and _may_hide_a_slope(point)
        and free.shape[1] <= MAX_SEARCHED
        and probe.search(free)
    ):
        return probe.lowest
    ways = ways[ways.any(axis=1)]
    along = ways.dot(free) / np.sqrt((ways * ways).sum(axis=1)[:, None] * (free * free).sum(axis=0))
    if len(ways) > 6 and norm(ways[-1]) > SLOW * norm(ways[-2]) and along[-1].any():
        probe(_sized(free @ along[-1], point))
    # A limit that the steps ran into has stopped them, and shows nothing of what is beside it.
    if along.size and not _has_weak_limits(point, firm):
        if free.shape[1] == 1 and largest(along) > EXPLORED:  # the usual case, made cheap
            return probe.lowest
        _, values, across = lapack.dgesdd(along)[:3]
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
            values, vectors = eigenpairs(bends)
            if values[0] < 0:
                probe.bend(vectors[:, 0] @ np.array(moves))
    return probe.lowest


def _is_constant(point: Point) -> bool:
    """Whether f is, as in a system of equations."""
    move = PROBE * (1 + abs(point.x)) * np.sin(np.arange(1, point.x.size + 1))
    is_outside = (point.x + move < point.model.lower) | (point.x + move > point.model.upper)
    trial = point.model.at(point.x + np.where(is_outside, -move, move))
    return trial.is_defined and trial.objective == point.objective


def _may_hide_a_slope(point: Point) -> bool:
    is_noisy = point.rounding > NONSMOOTH_FALL * max(1.0, abs(point.objective))
    return is_noisy and not point.model.has_gradient and point.residuals is None


def _sized(direction: Array, point: Point, length: float = PROBE) -> Array:
    unit = direction / norm(direction)
    return np.asarray(length * (1 + abs(point.x).dot(abs(unit))) * unit)


def _has_weak_limits(point: Point, firm: Array) -> bool:
    slacks = np.minimum(point.rows - point.model.row_lower, point.model.row_upper - point.rows)
    slacks[firm] = np.inf
    return bool(slacks.min() < PROBE**2)


class _Probe:
    """Measures the Lagrangian's change along a move, and keeps the lowest point."""

    def __init__(self, iterate: Iterate, is_nonsmooth: bool) -> None:
        self._iterate, self._is_nonsmooth, point = iterate, is_nonsmooth, iterate.point
        least = (NONSMOOTH_FALL if is_nonsmooth else 1e-9) * max(1.0, abs(point.objective))
        self._record = -least - 2 * point.rounding
        self.lowest: Point | None = None

    def bend(self, move: Array, clear: float = CLEAR) -> float:
        """The change, from one side if that shows clear curvature and no limit is in the way."""
        point, model = self._iterate.point, self._iterate.point.model
        change, end = self(move), point.x + move
        is_clear = change > clear * max(1.0, abs(point.objective)) + 2 * point.rounding
        if (
            is_clear
            and not self._is_nonsmooth
            and ((model.lower <= end) & (end <= model.upper)).all()
        ):
            return change
        return (change + self(-move)) / 2

    def search(self, free: Array) -> Point | None:
        """By Nelder and Mead's method. Over a long way, a slope that noise hides can add up."""
        from scipy.optimize import minimize  # it is slow to import, and most runs never get here

        edges = np.array([_sized(direction, self._iterate.point, STRIDE) for direction in free.T])
        simplex = np.eye(len(edges) + 1, len(edges), -1)
        options = {"initial_simplex": simplex, "maxfev": SEARCH_CALLS * len(edges)}
        minimize(
            lambda shares: np.nan_to_num(self(shares @ edges), nan=np.inf),
            simplex[0],
            method="Nelder-Mead",
            options=options | {"xatol": 1e-2, "fatol": np.inf},
        )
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
        if not self._is_nonsmooth:  # what is left of the slope is no curvature
            change -= iterate.basis.residual(iterate.reduced_gradient) @ moved
        stays_feasible = max(norm(back), largest(trial.excess) * 10) <= 0.3 * norm(moved)
        if change < self._record and stays_feasible:
            self._record, self.lowest = change, trial
        return float(change)
