"""Splits the body of a binary .nl file into the lines that its text would have."""

import struct

import numpy as np

from rsqp._base.errors import InputError
from rsqp.frontends._nl.header import Header
from rsqp.frontends._nl.lines import Lines
from rsqp.frontends._nl.trees import LISTS, OPCODES, unsupported

BIG_ENDIAN = 2  # the header's word for it
# What follows each letter: i is an integer, d a double, and h a short.
_FIELDS = {"n": "d", "s": "h", "l": "i", "v": "i", "f": "ii", "h": "", "o": "i", "C": "i"}
_FIELDS |= {"O": "ii", "V": "iii", "J": "ii", "G": "ii", "S": "ii", "F": "iii"}
_FIELDS |= {"k": "i", "x": "i", "d": "i", "r": "", "b": ""}
_RANGES = dict(zip(b"012345", ("dd", "d", "d", "", "d", "ii"), strict=True))


def read_binary(data: bytes, header: Header) -> Lines:
    reader = _Reader(data, header)
    try:
        reader.read()
    except (KeyError, IndexError, struct.error):
        reason = "the binary .nl file is damaged or incomplete"
        raise InputError(f"byte {reader.place}: {reason}.") from None
    letters, counts, places = np.array(reader.lines, dtype=int).reshape(-1, 3).T
    numbers, places = np.array(reader.numbers, dtype=float), np.append(places, len(data))
    return Lines(letters.astype(np.uint8), counts, numbers, reader.words, places, "byte")


class _Reader:
    def __init__(self, data: bytes, header: Header) -> None:
        self._data, self._header, self.place = data, header, header.length
        order = ">" if header.arithmetic == BIG_ENDIAN else "<"
        self._fields = {ord(letter): layout for letter, layout in _FIELDS.items()}
        if header.kind == "z":
            self._fields[ord("o")] = "h"
        self._layouts = {own: struct.Struct(order + own) for own in (*_FIELDS.values(), "id", "dd")}
        self.lines: list[int] = []  # the letter, the count of numbers and the place of each
        self.numbers: list[float] = []
        self.words: list[bytes] = []

    def read(self) -> None:
        while self.place < len(self._data):
            letter = self._data[self.place]
            layout = self._fields[letter]
            self.place += 1
            numbers = self._line(letter, layout)
            if letter not in b"nv":
                self._rest(chr(letter), numbers)

    def _line(self, letter: int, layout: str) -> tuple[int, ...]:
        own = self._layouts[layout]
        numbers = own.unpack_from(self._data, self.place)
        self.lines += letter, len(numbers), self.place
        self.numbers += numbers
        self.place += own.size
        return numbers

    def _rest(self, letter: str, numbers: tuple[int, ...]) -> None:
        if letter == "o":
            if numbers[0] not in OPCODES:
                raise InputError(f"byte {self.lines[-1]}: {unsupported(numbers[0])}.")
            self._table("i", numbers[0] in LISTS)
        if letter in "SFh":
            self._word()
        if letter in "JGVS":
            self._table("ii" if letter == "S" and not numbers[0] & 4 else "id", numbers[1])
        elif letter in "xdk":
            self._table("i" if letter == "k" else "id", numbers[0])
        elif letter in "rb":
            for _ in range(self._header.constraints if letter == "r" else self._header.variables):
                kind = self._data[self.place]
                layout = _RANGES[kind]
                self.place += 1
                self.numbers.append(kind - ord("0"))
                self._line(0, layout)
                self.lines[-2] += 1

    def _table(self, layout: str, count: int) -> None:
        for _ in range(count):
            self._line(0, layout)

    def _word(self) -> None:
        (length,), start = self._layouts["i"].unpack_from(self._data, self.place), self.place + 4
        if not 0 <= length <= len(self._data) - start:
            raise IndexError
        self.numbers.append(len(self.words))
        self.lines[-2] += 1
        self.words.append(self._data[start : start + length])
        self.place = start + length
