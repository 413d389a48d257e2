"""The first ten lines of an .nl file, which are text in either format."""

import io

import attrs

from rsqp._base.errors import InputError
from rsqp.frontends._nl.complementarity import Products

LINES = 10


@attrs.frozen
class Header:
    kind: str  # g for text, and b or z for binary
    options: tuple[str, ...]  # their number, the options, and perhaps a tolerance
    variables: int
    constraints: int
    objectives: int
    functions: int
    arithmetic: int
    jacobian_entries: int
    gradient_entries: int
    lines: int  # with any blank ones
    length: int  # in bytes
    complementarity: int  # the rows that complement a variable
    products: Products | None = None  # the rows that the reader has added for those


def read_header(data: bytes) -> Header:
    """It refuses what rsqp cannot solve."""
    file, number, first = io.BytesIO(data), 0, ""
    rows: list[list[int]] = []
    while len(rows) < LINES - 1:
        line, number = file.readline(), number + 1
        if not line.endswith(b"\n"):
            raise InputError(f"line {number}: the file ends inside the header of the .nl format.")
        words = line.partition(b"#")[0].split()
        if words and not first:
            first = b" ".join(words).decode("latin-1")
            if first[0] not in "gbz" or not all(map(_is_number, first[1:].split())):
                raise InputError(f"line {number}: this is not the start of an .nl file.")
        elif words:
            # AMPL writes −1 for a count that it does not know.
            if len(words) < 2 or not all(word.isdigit() or word == b"-1" for word in words):
                raise InputError(f"line {number}: expected the counts of an .nl header.")
            rows.append([*map(int, words), 0, 0])
    sizes, nonlinear, _, _, functions, discrete, entries, _, _ = rows
    for found, what in (
        (sum(discrete), "integer or binary variables, and rsqp solves continuous problems"),
        (sum(sizes[5:]), "logical constraints"),
        (sizes[2] > 1, "several objectives. Keep one"),
        (not sizes[0], "no variables"),
    ):
        if found:
            raise InputError(f"the model has {what}.")
    counts = sizes[0], sizes[1], sizes[2], functions[1], functions[2], entries[0], entries[1]
    if not all(0 <= count <= len(data) for count in counts):
        raise InputError(f"lines 2 to {number}: the header's counts do not fit the file's size.")
    options = tuple(first[1:].split())
    return Header(first[0], options, *counts, number, file.tell(), sum(nonlinear[2:4]))


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
