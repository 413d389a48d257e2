"""The first derivatives of a tape's rows: the Jacobian, and last the gradient."""

import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, with_entries
from rsqp._base.errors import InputError
from rsqp._base.products import Rows, sorted_with_order, starts_of
from rsqp.frontends._expressions.accumulation import Accumulation, accumulation
from rsqp.frontends._expressions.tape import Tape

# Multiplications in one evaluation: a number, and a multiple of the tape's edges.
CHEAP, CHEAP_PER_EDGE = 4_000_000, 20
MOST = 100_000_000


class Jacobian:
    """In forward mode, whose gradients of all forms serve the Hessian too.

    Where many nodes depend on many variables, as in a softmax, those would fill a large dense
    matrix. Then reverse mode is used, and `forward` is None.
    """

    def __init__(self, tape: Tape) -> None:
        self._size, levels = tape.size, [level.forms for level in tape.levels]
        cheap = CHEAP + CHEAP_PER_EDGE * tape.edges.entries.size
        self.forward = accumulation(tape.edges, levels, cheap)
        self._reverse = None if self.forward else _reverse(tape, levels, max(cheap, MOST))
        self._places: slice | Array
        if self.forward:
            starts = self.forward.starts[tape.rows.start :]
            self._places = slice(starts[0], None)
            starts, columns = starts - starts[0], self.forward.columns[self._places]
        elif self._reverse:  # it numbers the variables and the rows from the back
            starts = self._reverse.starts[-tape.size - 1 :]
            places = np.arange(starts[0], starts[-1])[::-1]
            rows, order = sorted_with_order(tape.row_count - 1 - self._reverse.columns[places])
            columns = np.arange(tape.size).repeat(np.diff(starts)[::-1])[order]
            starts, self._places = starts_of(rows, tape.row_count), places[order]
        else:
            raise InputError(f"The model's Jacobian takes more than {MOST:,} multiplications.")
        self._split = starts[-2]
        self.pattern = compressed(starts[:-1], columns[: self._split], tape.size)
        self._gradient_columns = columns[self._split :]

    def entries(self, partials: Array) -> Array:
        """Of every form in the accumulation."""
        if self._reverse:
            return self._reverse.entries(partials[::-1])
        assert self.forward is not None
        return self.forward.entries(partials)

    def gradient(self, entries: Array) -> Array:
        gradient = np.zeros(self._size)
        gradient[self._gradient_columns] = entries[self._places][self._split :]
        return gradient

    def matrix(self, entries: Array) -> Matrix:
        return with_entries(self.pattern, entries[self._places][: self._split].copy())


def _reverse(tape: Tape, levels: list[slice], most: int) -> Accumulation | None:
    (starts, columns, factors), count = tape.edges, tape.form_count
    users = np.arange(count)[::-1].repeat(np.diff(starts))
    used, order = sorted_with_order(count - 1 - columns)
    turned = [slice(count - own.stop, count - own.start) for own in (slice(0, tape.size), *levels)]
    edges = Rows(starts_of(used, count), users[order], factors[order])
    return accumulation(edges, turned[-2::-1], most)
