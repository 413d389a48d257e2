"""Finite differences that stay inside the bounds."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from rsqp._arrays import EPSILON, Array, Matrix, clip, largest
from rsqp._errors import EvaluationError, InputError
from rsqp._interfaces import DENSE_LIMIT

RELATIVE_STEPS = {"2-point": 2.0**-26, "3-point": 2.0**-17, "cs": 1e-30, "coarse": 2.0**-11}
ACCURACY = {"2-point": 1e-8, "3-point": 1e-10, "cs": EPSILON, "coarse": 1e-5}


def colour_columns(pattern: Matrix) -> list[Array]:
    """Greedy groups of columns that share no row, so that one probe serves a whole group."""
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
        steps = sizes * (RELATIVE_STEPS[self.method] if self._step is None else self._step)
        jacobian, single = self._assemble(x, values, steps, 1 if self.method == "2-point" else 2)
        if self.method == "cs" or self._step is not None:
            return jacobian
        # Rounding in a float32 model, or beside a huge constant, would pass for a zero slope.
        slope = largest(jacobian if self._pattern is None else jacobian.data)
        self.is_coarse = single or EPSILON * largest(values) > 1e-5 * max(1.0, slope) * steps.min()
        if self.is_coarse:
            return self._assemble(x, values, RELATIVE_STEPS["coarse"] * sizes, 2)[0]
        return jacobian

    def _assemble(self, x: Array, values: Array, steps: Array, order: int) -> tuple[Matrix, bool]:
        """The Jacobian, and whether the probes look like those of a single-precision model."""
        offsets = self._box.offsets(x, steps, order)
        matrix = np.zeros((values.size, x.size)) if self._pattern is None else None
        entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        single = True
        for group in self._groups:
            terms = self._terms(x, values, group, [offset[group] for offset in offsets], steps)
            single = single and all(_is_single(values + change, change) for change, _ in terms)
            if matrix is not None:
                matrix[:, group[0]] = sum(change * weight for change, weight in terms)
            elif self._pattern is not None:
                block = self._pattern[:, group].tocoo()
                slopes = sum(change[block.row] * weight[block.col] for change, weight in terms)
                entries.append((np.asarray(slopes), block.row, group[block.col]))
        if matrix is None:
            data, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
            return sparse.csr_array((data, (rows, columns)), shape=(values.size, x.size)), single
        return matrix, single

    def _terms(
        self, x: Array, values: Array, group: Array, offsets: list[Array], steps: Array
    ) -> list[tuple[Array, Array]]:
        """Changes in the function, each with its weight in the difference formula."""
        if self.method == "cs":
            probe = x.astype(complex)
            probe[group] += 1j * steps[group]
            return [(self._function(probe).imag, 1 / steps[group])]
        probes = [self._probe(x, values, group, offset) for offset in offsets]
        found = [probe for probe in probes if probe is not None]
        if not found and (other_side := self._probe(x, values, group, -offsets[0])):
            found = [other_side]
        if not found:
            raise EvaluationError("the model fails on both sides of a finite difference")
        if len(found) == 1:
            return [(found[0][0], 1 / found[0][1])]
        (first, a), (second, b) = found
        return [(first, b / (a * (b - a))), (second, a / (b * (a - b)))]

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
    return not change.any() or bool((values.astype(np.float32) == values).all())
