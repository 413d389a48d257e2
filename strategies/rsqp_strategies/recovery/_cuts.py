"""Gradients from around a point, as planes below f: where they allow a fall, if anywhere."""

import attrs
import numpy as np

from rsqp.strategy import ActiveSet, Array, BreakdownError, Point, largest, lazy
from rsqp_strategies._numerics import dense
from rsqp_strategies.recovery._polyhedra import nearest_point

Multipliers = tuple[Array, ActiveSet]  # λ and ν
SLOPE = 1e-5  # that counts as none, as in the optimality tolerance
FALL = 1e-7  # in f, relatively, that counts as none
MAX_ENTRIES = 2_000_000  # in the rows of a model, which are dense here


def can_examine(point: Point) -> bool:
    rows = point.model.row_lower.size + point.equalities.size
    return not point.model.is_simulator and 0 < rows * point.x.size <= MAX_ENTRIES


def best_multipliers(
    point: Point, guess: Multipliers, fall: float, errors: Array | float
) -> Multipliers | None:
    """Those that leave no more of ∇L than the tolerance and these errors explain, if any do."""
    radii = fall / (SLOPE * point.slope_sizes + errors * point.x.size**0.5)
    move, found, _ = Cuts(point, (point,), guess).way_down(fall, radii)
    return found if move is None else None


@attrs.frozen(eq=False, slots=False)
class Cuts:
    """The planes of some points, as seen from a centre that is feasible."""

    centre: Point
    points: tuple[Point, ...]
    multipliers: Multipliers  # they bring the constraints' curvature into the planes
    locality: float = 0.0  # times its squared relative distance, the least by which a plane drops

    def way_down(self, fall: float, radii: Array) -> tuple[Array | None, Multipliers, Array]:
        """The shortest move, within the radii, by which no plane denies f that fall.

        With it come multipliers, and the share of each point in the answer.
        """
        centre, model = self.centre, self.centre.model
        slopes, (drops, squares) = self._planes[2][1:], (part[1:, 0] for part in self._drops)
        drops = np.maximum(abs(drops), self.locality * squares)
        normals = np.vstack([np.eye(model.size), dense(centre.inequality_jacobian)])
        slacks = np.maximum(0.0, [model.row_upper - centre.rows, centre.rows - model.row_lower])
        is_near = slacks < abs(normals) @ radii
        equal, count = dense(centre.jacobian), centre.equalities.size
        rows = np.vstack([slopes, normals[is_near[0]], -normals[is_near[1]], equal, -equal])
        limits = np.concatenate([drops - fall, slacks[is_near], np.zeros(2 * count)])
        try:
            move, weights = nearest_point(rows * radii, limits)
        except (RuntimeError, ValueError) as error:
            raise BreakdownError("the sampled gradients are too ill-conditioned") from error
        ends = np.cumsum([drops.size, np.count_nonzero(is_near), count])
        shares, near, up, down = np.split(weights / (weights[: drops.size].sum() or 1.0), ends)
        slacks[:], slacks[is_near] = 0.0, near
        binding = (signed := slacks[0] - slacks[1]).nonzero()[0]
        found = up - down, ActiveSet(binding, signed[binding])
        return (None if move is None else move * radii), found, shares

    def concavity(self, least: float) -> float:
        """The `locality` that keeps each plane below the points that it passes `least` above."""
        drops, squares = self._drops
        return largest(drops[drops < -least] / squares[drops < -least])

    @lazy
    def _planes(self) -> tuple[Array, Array, Array]:
        """The moves, the values and the slopes, the centre's first. Curved rows add to f."""
        (equal, active), size = self.multipliers, self.centre.x.size
        weights = np.zeros(self.centre.model.row_lower.size)
        weights[active.rows] = active.multipliers
        points, weights = (self.centre, *self.points), weights[size:]
        moves = np.array([p.x for p in points]) - self.centre.x
        terms = np.array([equal @ p.jacobian + weights @ p.inequality_jacobian for p in points])
        values = [
            p.objective + equal.dot(p.equalities) + weights.dot(p.inequalities) for p in points
        ]
        return moves, values - moves @ terms[0], [p.gradient for p in points] + terms - terms[0]

    @lazy
    def _drops(self) -> tuple[Array, Array]:
        """How far plane i passes below point j, and the square of their relative distance."""
        moves, values, slopes = self._planes
        heights = (values - (slopes * moves).sum(axis=1))[:, None] + slopes @ moves.T
        relative = moves / sizes_of(self.centre)
        lengths = (relative**2).sum(axis=1)
        return values - heights, np.maximum(
            lengths[:, None] + lengths - 2 * relative @ relative.T, 1e-300
        )


def sizes_of(point: Point) -> Array:
    return np.asarray(np.maximum(1.0, abs(point.x)))
