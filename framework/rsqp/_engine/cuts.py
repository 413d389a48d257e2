"""Gradients from around a point, as planes below f: where they allow a fall, if anywhere."""

import attrs
import numpy as np

from rsqp._base.arrays import Array, dense, largest, lazy
from rsqp._base.errors import BreakdownError
from rsqp._base.polyhedra import nearest_point
from rsqp._model.central import SIGMAS
from rsqp._model.scaled import ScaledPoint
from rsqp._model.view import ActiveSet

Multipliers = tuple[Array, ActiveSet]  # λ and ν


def slack(
    point: ScaledPoint, multipliers: Multipliers, tolerance: float, everywhere: bool = False
) -> tuple[Array, Array]:
    """The error in each entry of ∇L that the tolerance allows, and what differences add to it.

    The second is infinite where no step resolved the slope. Unless `everywhere`, it is zero
    where a bound holds the variable in spite of it.
    """
    units, gradient = point.units, point.gradient
    own = max(1 / units.objective, largest(gradient / units.sizes)) * units.sizes
    allowed = tolerance * np.minimum(own, max(1.0, largest(gradient)))
    errors, doubts = map(units.scaled_gradient, point.sample.blur(units.own_weights(*multipliers)))
    held = np.zeros(point.model.row_lower.size)
    held[multipliers[1].rows] = 0.0 if everywhere else abs(multipliers[1].multipliers)
    blur = np.where(doubts > allowed, np.inf, SIGMAS * errors)
    return allowed, np.where(held[: blur.size] > SIGMAS * (errors + doubts), 0.0, blur)


@attrs.frozen(eq=False, slots=False)
class Cuts:
    """The planes of some points, as seen from a centre that is feasible."""

    centre: ScaledPoint
    points: tuple[ScaledPoint, ...]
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
        room = np.maximum(0.0, [model.row_upper - centre.rows, centre.rows - model.row_lower])
        is_near = room < abs(normals) @ radii
        equal, count = dense(centre.jacobian), centre.equalities.size
        rows = np.vstack([slopes, normals[is_near[0]], -normals[is_near[1]], equal, -equal])
        limits = np.concatenate([drops - fall, room[is_near], np.zeros(2 * count)])
        try:
            move, weights = nearest_point(rows * radii, limits)
        except (RuntimeError, ValueError) as error:
            raise BreakdownError("the sampled gradients are too ill-conditioned") from error
        ends = np.cumsum([drops.size, np.count_nonzero(is_near), count])
        shares, near, up, down = np.split(weights / (weights[: drops.size].sum() or 1.0), ends)
        room[:], room[is_near] = 0.0, near
        binding = (signed := room[0] - room[1]).nonzero()[0]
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
        pulls = np.array([equal @ p.jacobian + weights @ p.inequality_jacobian for p in points])
        values = [
            p.objective + equal.dot(p.equalities) + weights.dot(p.inequalities) for p in points
        ]
        return moves, values - moves @ pulls[0], [p.gradient for p in points] + pulls - pulls[0]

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


def sizes_of(point: ScaledPoint) -> Array:
    return np.asarray(np.maximum(1.0, abs(point.x)))


def size_of_f(point: ScaledPoint) -> float:
    """What a change in f is measured against, so that it is small in the user's units and ours."""
    return max(abs(point.objective), min(1.0, 1 / point.units.objective))
