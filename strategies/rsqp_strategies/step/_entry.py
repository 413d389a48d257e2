"""From a point that may lie on its limits to an interior one, with a barrier weight to suit it."""

import numpy as np

from rsqp.strategy import ActiveSet, Array, Hint, Point, largest, transposed_times
from rsqp_strategies.step._interior import BarrierModel, BarrierPoint, Interior, Limits

LEAST_WEIGHT = 1e-14
RESUMED_WEIGHT = 1e-2  # the least after a restoration, whose point is far from centred
ROOM = 3e-3  # times its error, the least weight for a warm start: it must be able to move
CEILING = 1e4  # times the first violation


def enter(point: Point, hint: Hint, initial: float, push: float) -> Interior:
    limits, near = Limits(point.model), hint.near
    multipliers = np.zeros(point.equalities.size + point.inequalities.size)
    if near and near.point is point and not near.has_basis and near.error < 1:
        return _warm(point, limits, near.multipliers, near.active, initial, push)
    if hint.multipliers is not None:
        return _warm(point, limits, hint.multipliers, hint.active, initial, push)
    if near is None:
        return Interior(
            _inside(point, limits, push * _reach(limits), initial),
            multipliers,
            np.ones(limits.rows.size),
        )
    weight = min(initial, max(RESUMED_WEIGHT, _weight_of(near.point, near.active)))
    first = _inside(point, limits, min(push, weight) * _reach(limits), weight)
    return Interior(first, multipliers, weight / first.room)


def _warm(
    point: Point, limits: Limits, equal: Array, active: ActiveSet, initial: float, push: float
) -> Interior:
    """As near the point and its multipliers as their distance from a solution allows."""
    signed = np.zeros(limits.size)
    signed[active.rows] = active.multipliers
    duals = np.maximum(0.0, -limits.signs * signed[limits.rows])
    error = largest(point.adjusted_gradient(active) + transposed_times(point.jacobian, equal))
    least = max(ROOM * error, ROOM * point.largest_violation, LEAST_WEIGHT)
    weight = min(initial, max(_weight_of(point, active), least))
    margins = np.minimum(push * _reach(limits), 0.1 * weight / np.maximum(duals, weight**0.5))
    first = _inside(point, limits, margins, weight)
    return Interior(
        first,
        np.append(equal, signed[point.x.size :]),
        np.maximum(duals, 0.1 * weight / first.room),
    )


def _weight_of(point: Point, active: ActiveSet) -> float:
    """The weight that some multipliers go with: their typical product with their gaps."""
    products = (np.abs(active.multipliers) * point.gaps(active))[active.multipliers != 0]
    return float(np.median(products)) if products.size else 0.0


def _reach(limits: Limits) -> Array:
    return np.asarray(np.minimum(np.maximum(1.0, np.abs(limits.ends)), limits.widths))


def _inside(point: Point, limits: Limits, margins: Array, weight: float) -> BarrierPoint:
    margins = np.maximum(margins, 4 * np.spacing(np.abs(limits.ends)))
    x = limits.inside(point.rows, margins)[: point.x.size]
    inner = point if (x == point.x).all() else point.model.at(x)
    inner.gradient  # noqa: B018 - reading it evaluates
    rows = limits.inside(np.append(x, inner.inequalities), margins)
    violation = float(
        np.abs(inner.equalities).sum() + np.abs(inner.inequalities - rows[x.size :]).sum()
    )
    return BarrierPoint(BarrierModel(limits, weight, CEILING * max(1.0, violation)), rows, inner)
