"""Turns the body of a binary .nl file into the lines of the text format."""

import struct
from collections.abc import Iterator

from rsqp.frontends._nl_graph import has_operand_count

# What follows each letter: i is an integer, d a double, and h a short.
_FIELDS = {"n": "d", "s": "h", "l": "i", "v": "i", "C": "i", "O": "ii", "V": "iii", "k": "i"}
_FIELDS |= {"J": "ii", "G": "ii", "x": "i", "d": "i", "S": "ii", "r": "", "b": ""}
_RANGES = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}
BIG_ENDIAN = 2  # the header's word for it


class BinaryBody:
    """`kind` is the file's first letter: z stands for short opcodes."""

    def __init__(self, data: bytes, kind: str, arithmetic: int, size: int, count: int) -> None:
        self._data, self.place = data, 0
        self._order = ">" if arithmetic == BIG_ENDIAN else "<"
        self._fields = _FIELDS | {"o": "h" if kind == "z" else "i"}
        self._ranges = {"r": count, "b": size}

    def lines(self) -> Iterator[str]:
        while self.place < len(self._data):
            letter = self._text(1)
            numbers = self._numbers(self._fields[letter])
            line = letter + " ".join(map(repr, numbers))
            yield f"{line} {self._text(int(self._numbers('i')[0]))}" if letter == "S" else line
            if letter == "o" and has_operand_count(line):
                yield from self._table("i", 1)
            elif letter in "JGVS":
                is_whole = letter == "S" and not int(numbers[0]) & 4
                yield from self._table("ii" if is_whole else "id", numbers[1])
            elif letter in "xdk":
                yield from self._table("i" if letter == "k" else "id", numbers[0])
            for _ in range(self._ranges.get(letter, 0)):
                kind = self._text(1)
                yield " ".join([kind, *map(repr, self._numbers(_RANGES[kind]))])

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self.place:
            raise IndexError
        self.place += size
        return self._data[self.place - size : self.place]

    def _text(self, size: int) -> str:
        return self._take(size).decode("latin-1")

    def _numbers(self, layout: str) -> tuple[float, ...]:
        return struct.unpack(self._order + layout, self._take(struct.calcsize("<" + layout)))

    def _table(self, layout: str, count: float) -> Iterator[str]:
        data = self._take(int(count) * struct.calcsize("<" + layout))
        return (" ".join(map(repr, row)) for row in struct.iter_unpack(self._order + layout, data))
