"""The first ten lines of an .nl file, which are text in either format."""

from collections.abc import Sequence

import attrs

from rsqp._base.errors import InputError

LINES = 10


@attrs.frozen
class Header:
    kind: str  # g for text, and b or z for binary
    options: tuple[str, ...]  # their number, the options, and perhaps a tolerance
    variables: int
    constraints: int
    arithmetic: int
    entries: int  # in the Jacobian and the gradient


def read_header(lines: Sequence[str]) -> Header:
    """Raises ValueError or IndexError if this is none, and refuses what rsqp cannot solve."""
    first, *rest = (line.partition("#")[0].strip() for line in lines)
    sizes, nonlinear, _, _, functions, discrete, entries, _, _ = (
        [int(word) for word in line.split()] for line in rest
    )
    if first[0] not in "gbz":
        raise ValueError(first)
    for found, what in (
        (sum(discrete), "integer or binary variables, and rsqp solves continuous problems"),
        (functions[1], "external functions, which are not supported"),
        (sum(nonlinear[2:4]) + sum(sizes[5:]), "complementarity or logical constraints"),
        (sizes[2] > 1, "several objectives. Keep one"),
        (not sizes[0], "no variables"),
    ):
        if found:
            raise InputError(f"the model has {what}.")
    options = tuple(first[1:].split())
    return Header(first[0], options, sizes[0], sizes[1], [*functions, 0][2], sum(entries))
