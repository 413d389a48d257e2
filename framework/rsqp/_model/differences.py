"""Finite differences that stay inside the bounds."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp._base.arrays import DENSE_LIMIT, EPSILON, Array, Matrix, clip, largest
from rsqp._base.errors import EvaluationError, InputError

RELATIVE_STEPS = {"2-point": 2.0**-26, "3-point": 2.0**-17, "cs": 1e-30, "coarse": 2.0**-11}
LADDER = ("2-point", "3-point", "coarse")
ACCURACY = {"2-point": 1e-8, "3-point": 1e-10, "cs": EPSILON, "coarse": 1e-5}


def colour_columns(pattern: Matrix) -> list[Array]:
    """Groups of a CSC pattern's columns that share no row, so that one probe serves a group."""
    starts, rows = pattern.indptr.tolist(), pattern.indices.tolist()
    taken = [0] * pattern.shape[0]  # a bit for each colour that the row has met
    colours = np.empty(pattern.shape[1], dtype=int)
    for column in range(colours.size):
        own = rows[starts[column] : starts[column + 1]]
        forbidden = 0
        for row in own:
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    order = np.argsort(colours, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(colours[order])) + 1)


@attrs.frozen(eq=False)
class Box:
    """Where probes may go, and the size below which a variable counts as zero."""

    lower: Array
    upper: Array
    typical: Array

    def offsets(self, x: Array, steps: Array, count: int) -> list[Array]:
        """One offset a variable, or two for second order: central where both sides have room."""
        above, below = self.upper - x, x - self.lower
        forward = (above >= count * steps) | (above >= below)
        one_sided = np.where(
            forward, np.minimum(steps, above / count), -np.minimum(steps, below / count)
        )
        if count == 1:
            return [one_sided]
        central = (above >= steps) & (below >= steps)
        return [np.where(central, steps, one_sided), np.where(central, -steps, 2 * one_sided)]


@attrs.define
class _Estimate:
    jacobian: Matrix
    is_single: bool  # whether the probes look like those of a float32 model
    bend: float  # the largest gap between the two one-sided slopes

    @property
    def slope(self) -> float:
        dense = isinstance(self.jacobian, np.ndarray)
        return max(1.0, largest(self.jacobian if dense else self.jacobian.data))


class Differences:
    """The Jacobian of one function. `method` may sharpen during a run."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        method: str,
        box: Box,
        pattern: Matrix,
        step: Array | None,
    ) -> None:
        self.method = method
        self.is_coarse = False  # whether the last Jacobian needed long steps
        self._function = function
        self._box = box
        self._step = step
        self._pattern = None if pattern is None else sparse.csc_array(pattern, dtype=float)
        free = box.lower < box.upper
        if self._pattern is None:
            self._groups = list(np.flatnonzero(free)[:, None])
        else:
            groups = [group[free[group]] for group in colour_columns(self._pattern)]
            self._groups = [group for group in groups if group.size]

    def sharpen(self) -> bool:
        """Move from forward to central differences. False if there is nothing to gain."""
        forward = self.method == "2-point" and not self.is_coarse
        if forward:
            self.method = "3-point"
            if self._step is not None:  # a user who asks for long steps has a noisy model
                self._step = np.maximum(self._step, RELATIVE_STEPS[self.method])
        return forward

    @property
    def accuracy(self) -> float:
        return ACCURACY["coarse" if self.is_coarse else self.method]

    def __call__(self, x: Array, values: Array) -> Matrix:
        if self._pattern is None and values.size * x.size > DENSE_LIMIT:
            raise InputError(
                f"Finite differences would fill a dense {values.size:,}×{x.size:,} Jacobian. "
                "Give the Jacobian, or its sparsity pattern."
            )
        sizes = np.maximum(np.abs(x), self._box.typical)
        sizes = np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
        if self.method == "cs" or self._step is not None:
            steps = sizes * (RELATIVE_STEPS["cs"] if self._step is None else self._step)
            return self._estimate(x, values, steps, self.method).jacobian
        # Rounding in a float32 model, or beside a huge constant, would pass for a zero slope.
        for method in LADDER[LADDER.index(self.method) :]:
            steps = RELATIVE_STEPS[method] * sizes
            found = self._estimate(x, values, steps, method)
            if (
                not found.is_single
                and EPSILON * largest(values) <= 1e-5 * found.slope * steps.min()
            ):
                break
        self.is_coarse = method == "coarse"
        if found.bend <= 1e-2 * found.slope:
            return found.jacobian
        # The function curves so sharply that the truncation error matters: extrapolate it away.
        return (4 * self._estimate(x, values, steps / 2, method).jacobian - found.jacobian) / 3

    def _estimate(self, x: Array, values: Array, steps: Array, method: str) -> _Estimate:
        offsets = self._box.offsets(x, steps, 1 if method == "2-point" else 2)
        entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        found = _Estimate(
            np.zeros((values.size, x.size)) if self._pattern is None else None, True, 0.0
        )
        for group in self._groups:
            rows: Any = slice(None)
            columns: Any = 0
            if self._pattern is not None:
                rows, columns = self._pattern[:, group].tocoo().coords
            probes = self._probes(x, values, group, offsets, steps)
            found.is_single = found.is_single and all(_is_single(values, c) for c, _ in probes)
            (slopes, a), *other = [
                (c[rows] / moved[columns], moved[columns]) for c, moved in probes
            ]
            for second, b in other:  # the slope at x of the parabola through all three points
                found.bend = max(found.bend, largest(slopes - second))
                slopes = (b * slopes - a * second) / (b - a)
            if self._pattern is None:
                found.jacobian[:, group[0]] = slopes
            else:
                entries.append((slopes, rows, group[columns]))
        if self._pattern is not None:
            data, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
            found.jacobian = sparse.csr_array((data, (rows, columns)), shape=(values.size, x.size))
        return found

    def _probes(
        self, x: Array, values: Array, group: Array, offsets: list[Array], steps: Array
    ) -> list[tuple[Array, Array]]:
        """One or two changes in the function, each with the move of the group that caused it."""
        if self.method == "cs":
            probe = x.astype(complex)
            probe[group] += 1j * steps[group]
            return [(self._function(probe).imag, steps[group])]
        probes = [self._probe(x, values, group, offset[group]) for offset in offsets]
        if not any(probes):
            probes = [self._probe(x, values, group, -offsets[0][group])]
        if not any(probes):
            raise EvaluationError("the model fails on both sides of a finite difference")
        return [probe for probe in probes if probe]

    def _probe(
        self, x: Array, values: Array, group: Array, offset: Array
    ) -> tuple[Array, Array] | None:
        probe = x.copy()
        probe[group] = clip(x[group] + offset, self._box.lower[group], self._box.upper[group])
        moved = probe[group] - x[group]
        try:
            return (self._function(probe) - values, moved) if moved.all() else None
        except EvaluationError:
            return None


def _is_single(values: Array, change: Array) -> bool:
    probed = values + change
    return not change.any() or bool((probed.astype(np.float32) == probed).all())
