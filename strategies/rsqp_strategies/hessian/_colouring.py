"""A sparse Hessian from a few of its products, exact or by differences."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from rsqp import InputError
from rsqp.strategy import ActiveSet, Array, Matrix, Point, colour_columns, norm, with_entries
from rsqp_strategies._numerics import too_large

NOISE = 1e-7  # of a column's largest entry: differences cannot tell a smaller one from zero
BAND = 100  # the widest that is looked for
MAX_DENSE = 25_000_000  # entries


class Colouring:
    """Directions whose products with W give all of its entries.

    A crowded column gets a direction of its own, and its row follows by symmetry.
    """

    def __init__(self, pattern: Matrix, most: float) -> None:
        self._pattern, lengths = pattern, np.diff(pattern.indptr)
        self._rows, self._columns = np.repeat(np.arange(lengths.size), lengths), pattern.indices
        # Setting aside the k longest columns takes about k directions more than the next needs.
        longest = np.append(np.sort(lengths)[::-1], 0)
        count = int(np.argmin(np.arange(longest.size) + longest))
        crowded = lengths > longest[count]
        self.groups: list[Array] = list(crowded.nonzero()[0][:, None])
        self.is_affordable = count + longest[count] <= most
        if self.is_affordable:
            rest = (~crowded & (lengths > 0)).nonzero()[0]
            self.groups += [
                rest[group]
                for group in colour_columns(pattern[rest][:, rest].tocsc())
                if group.size
            ]
            self.is_affordable = len(self.groups) <= 2 * most
        self._colours = np.zeros(lengths.size, dtype=int)
        for colour, group in enumerate(self.groups):
            self._colours[group] = colour
        # Both triangles are read from one place, so that the result is symmetric.
        rank = np.arange(lengths.size) + lengths.size * crowded
        mirrored = rank[self._rows] > rank[self._columns]
        self._rows, self._columns = np.where(
            mirrored, (self._columns, self._rows), (self._rows, self._columns)
        )

    def by_differences(self, point: Point, multipliers: Array, active: ActiveSet) -> Matrix:
        steps, change = _differencing(point, multipliers, active)
        return self._gathered(
            np.array([*map(change, self.groups)]).reshape(len(self.groups), steps.size), steps
        )

    def by_products(self, point: Point, multipliers: Array, active: ActiveSet) -> Matrix:
        directions = self._colours[:, None] == np.arange(len(self.groups))
        return self._gathered(
            point.hessian_times(multipliers, active, 1.0 * directions).T, np.ones(point.x.size)
        )

    def _gathered(self, products: Array, steps: Array) -> Matrix:
        entries = products[self._colours[self._columns], self._rows] / steps[self._columns]
        return with_entries(self._pattern, entries)


def _differencing(
    point: Point, multipliers: Array, active: ActiveSet
) -> tuple[Array, Callable[[Array], Array]]:
    """A step for each variable within its bounds, and the change in ∇L if some of them take it."""
    model, x = point.model, point.x
    steps = 10 * model.accuracy**0.5 * np.maximum(np.abs(x), 0.1)
    above = model.upper - x
    below = x - model.lower
    steps = np.where(
        above >= np.minimum(steps, below), np.minimum(steps, above), -np.minimum(steps, below)
    )
    gradient_at = model.lagrangian_gradient(multipliers, active)
    centre = gradient_at(point)

    def change(group: Array) -> Array:
        probe = x.copy()
        probe[group] += steps[group]
        return np.asarray(gradient_at(model.at(probe)) - centre)

    return steps, change


def colouring_of(point: Point, most: float) -> Colouring | None:
    """None if it would take many more than `most` directions."""
    pattern, size = point.model.hessian_pattern, point.x.size
    if pattern is None and size > min(most, BAND):
        if (band := _of_band(point, min(most, BAND))) or size > most:
            return band
        if objection := too_large(
            size, size, MAX_DENSE, "Give hessian_sparsity, or choose 'lbfgs'."
        ):
            raise InputError(f"hessian: the barrier step cannot measure W here: {objection}")
    colouring = Colouring(
        sparse.csr_array(np.ones((size, size))) if pattern is None else pattern, most
    )
    return colouring if colouring.is_affordable else None


def _of_band(point: Point, most: float) -> Colouring | None:
    """Unknowns in order of time or space often give a band, which a few probes show."""
    size, count = point.x.size, point.inequalities.size
    random = np.random.default_rng(0)
    weights = (
        random.uniform(1, 2, point.equalities.size),
        ActiveSet(size + np.arange(count), random.uniform(1, 2, count)),
    )
    steps, change = _differencing(point, *weights)
    bandwidth = 0
    for column in np.linspace(0, size - 1, 5).astype(int)[:, None]:
        sizes = np.abs(change(column))
        rows = (sizes > NOISE * sizes.max()).nonzero()[0]
        bandwidth = max(bandwidth, int(np.abs(rows - column).max(initial=0)))
        if 2 * bandwidth + 1 > most:
            return None
    offsets = np.arange(-bandwidth, bandwidth + 1)
    colouring = Colouring(
        sparse.diags_array([1.0] * offsets.size, offsets=offsets, shape=(size, size)).tocsr(), most
    )
    # A move of half the variables shows whether the band holds everywhere.
    half = random.random(size) < 0.5
    found, expected = change(half), colouring.by_differences(point, *weights) @ (steps * half)
    return colouring if norm(found - expected) <= 1e-3 * norm(found) else None
