"""The body of an .nl file as arrays, whichever format it had."""

import attrs
import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import InputError


def letter_table(entries: dict[str, int], default: int) -> Array:
    """For a look-up by the lines' letters."""
    table = np.full(256, default)
    for letters, value in entries.items():
        table[list(letters.encode())] = value
    return table


@attrs.frozen(eq=False, slots=False)
class Lines:
    """Each is a letter, or none, and some numbers. A name or a string is an index of `words`."""

    letters: Array  # as bytes, and zero for none
    counts: Array  # of each line's numbers
    numbers: Array
    words: list[bytes]
    places: Array  # of each line in the file, and then of the end
    unit: str  # of the places

    @lazy
    def starts(self) -> Array:
        return np.asarray(self.counts.cumsum() - self.counts)

    def error(self, line: int, reason: str) -> InputError:
        return InputError(f"{self.unit} {self.places[line]}: {reason}.")

    def require(self, holds: Array, lines: Array, reason: str) -> None:
        if holds.size and not holds[first := holds.argmin()]:
            raise self.error(lines[first], reason)

    def number(self, lines: Array, place: int | Array = 0) -> Array:
        places: Array = self.starts[lines] + place
        return self.numbers[places]

    def integer(self, lines: Array, place: int, end: int, what: str) -> Array:
        """A number of each line, which must be a whole one from 0 to `end` − 1."""
        if not lines.size:
            return lines
        numbers = self.number(lines, place)
        integers = numbers.astype(np.int64)
        holds = (integers == numbers) & (integers.view(np.uint64) < end)  # a negative one is huge
        if not holds[first := holds.argmin()]:
            wanted = f"a whole number from 0 to {end - 1}" if end else "none in this model"
            found = f"{what} is {numbers[first]:.12g}, and must be {wanted}"
            raise self.error(lines[first], found)
        return integers
