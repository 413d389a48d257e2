from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    Array,
    Finding,
    Iterate,
    Outcome,
    Recovery,
    Resume,
    Situation,
    largest,
    norm,
    option,
    row_sizes,
)
from rsqp_strategies._numerics import dense
from rsqp_strategies.recovery._cuts import FALL, best_multipliers, can_examine
from rsqp_strategies.recovery._gains import is_lower
from rsqp_strategies.recovery.restoration import made_feasible

NOTE = "degenerate"
LONGEST_ROW = 100.0  # as a rule, after scaling
DEPENDENT = 1e-2  # a singular value of the active normals, each of unit length
PASSES = 3  # of Tikhonov's filter: each halves a part with that singular value


class _Dependence(NamedTuple):
    names: list[str]  # of the constraints and the bounds that are nearly dependent
    move: Array  # a short one, downhill and nearly tangent to them all
    is_open: bool  # whether the Lagrangian falls along it, as it must if a feasible point is lower


@attrs.frozen
class Degeneracy(Recovery):
    """Where constraints are nearly dependent and multipliers huge, seeks a lower feasible point."""

    name = "degeneracy"
    huge: float = option(
        300.0, "A term of Jᵀλ is suspect at this multiple of the gradient.", above=1
    )
    probe: float = option(1e-2, "The length of the move, relative to x.", above=0)
    max_entries: int = option(
        300_000, "The most entries in the active rows, held dense.", at_least=0
    )

    def with_settings(self, settings: Mapping[str, Any]) -> Recovery | None:
        return self if settings["escape_saddles"] else None

    def at_solution(self, situation: Situation) -> Iterator[Outcome]:
        if found := self._dependence(situation.iterate):
            yield from self._past(found, situation)

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        """Where constraints touch, the steps shrink to nothing, whether or not the way goes on."""
        if found := self._dependence(situation.iterate):
            yield from self._past(found, situation)
            yield from _at_cusp(situation)

    def when_slow(self, situation: Situation) -> Iterator[Outcome]:
        """At a cusp the multipliers grow without end."""
        if situation.is_feasible and (found := self._dependence(situation.iterate)):
            for finding in _at_cusp(situation):
                yield from self._past(found, situation)
                yield finding

    def _past(self, found: _Dependence, situation: Situation) -> Iterator[Outcome]:
        """A feasible point a short way along, if it keeps half the fall that the slope promises."""
        point = situation.iterate.point
        earlier = [a.after for a in situation.history if a.note == NOTE]
        for move in (
            (found.move, found.move / 10) if found.is_open and situation.is_feasible else ()
        ):
            wanted = point.objective + 0.5 * point.gradient.dot(move) - point.rounding
            lower = made_feasible(point.model.at(point.x + move), situation)
            if lower and lower.objective < wanted and all(is_lower(lower, own) for own in earlier):
                yield Resume(lower, NOTE)
        names = ", ".join(found.names[:5]) + f" and {len(found.names) - 5} more" * (
            len(found.names) > 5
        )
        yield (
            "These active constraints are degenerate (nearly dependent, or flat), so the solution "
            f"may have no multipliers, and those reported mean little: {names}."
        )

    def _dependence(self, iterate: Iterate) -> _Dependence | None:
        """If the gradient is balanced only by multipliers that nearly cancel each other."""
        point, size, count = iterate.point, iterate.point.x.size, iterate.point.equalities.size
        if point.model.is_simulator or size * count > self.max_entries:
            return None
        most = max(largest(iterate.multipliers), largest(iterate.active.multipliers))
        slope = norm(point.gradient)
        if not most * LONGEST_ROW > self.huge * slope > 0:
            return None
        active = iterate.active if iterate.has_basis else point.binding(iterate.active)
        if not 0 < size * (count + active.rows.size) <= self.max_entries:
            return None
        multipliers = np.append(iterate.multipliers, active.multipliers)
        split = active.rows.searchsorted(size)
        general = point.inequality_jacobian[active.rows[split:] - size]
        lengths = np.concatenate([row_sizes(point.jacobian), np.ones(split), row_sizes(general)])
        # A normal that vanishes is as bad as two that are parallel, so short ones stay short.
        lengths = np.maximum(1.0, lengths)
        if not largest(terms := multipliers * lengths) > self.huge * slope:
            return None
        bounds = active.rows[:split, None] == np.arange(size)
        normals = np.vstack([dense(point.jacobian), bounds, dense(general)])
        direction = -_loose_part(point.gradient, normals / lengths[:, None])
        if norm(direction) < 1e-3 * slope:
            return None
        direction /= norm(direction)
        move = self.probe * (1 + abs(point.x).dot(abs(direction))) * direction
        if not (trial := point.model.at(point.x + move)).is_defined:
            return None
        changes = np.append(
            trial.equalities - point.equalities, (trial.rows - point.rows)[active.rows]
        )
        bend = multipliers.dot(changes - normals @ (trial.x - point.x))
        if abs(bend) < abs(point.gradient.dot(move)):  # flat constraints have their multipliers
            return None
        rows = np.append(point.rows.size + np.arange(count), active.rows)[
            abs(terms) > 0.1 * largest(terms)
        ]
        return _Dependence([*map(point.model.row_name, rows)], move, bend < 0)


def _at_cusp(situation: Situation) -> Iterator[Finding]:
    iterate, point = situation.iterate, situation.iterate.point
    guess = iterate.multipliers, iterate.active
    applies = situation.is_feasible and can_examine(point)
    if not (applies and np.isfinite(point.slope_errors(*guess)).all()):
        return
    if found := best_multipliers(point, guess, FALL * point.objective_size, 0.0):
        yield Finding("degenerate", point, *found)


def _loose_part(vector: Array, normals: Array) -> Array:
    """What the normals do not clearly span, by Tikhonov's filter. An SVD would take far longer."""
    is_wide = len(normals) < vector.size
    gram = normals @ normals.T if is_wide else normals.T @ normals
    factor = lapack.dpotrf(gram / DEPENDENT**2 + np.eye(len(gram)))[0]
    for _ in range(PASSES):
        if is_wide:
            vector = vector - lapack.dpotrs(factor, normals @ vector)[0] @ normals / DEPENDENT**2
        else:
            vector = lapack.dpotrs(factor, vector)[0]
    return vector
