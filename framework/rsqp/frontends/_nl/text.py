"""Splits the body of a text .nl file into lines and numbers. No Python loop sees every line."""

import re

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError
from rsqp._base.products import run_starts
from rsqp.frontends._nl.lines import Lines

CHUNK = 1 << 17  # bytes at a time, so that the arrays stay in the processor's cache
_COMMENT = re.compile(rb"#.*")
_WORDED = re.compile(rb"\n[ \t]*(?:h(\d+):|[SF][-\d \t]*[ \t]([^-\d\s#][^\s#]*))")
_PADDING = b" " * 8
_LAST_BYTES = np.array([2**64 - 256 ** (8 - count) for count in range(9)], dtype=np.uint64)


def read_text(body: bytes, first_line: int) -> Lines:
    body, words = _without_words(body)
    if body[body.rfind(b"\n") + 1 :].strip():
        line = first_line + body.count(b"\n")
        raise InputError(
            f"line {line}: the file ends inside this line, so it may be cut short. "
            "If it is whole, add a line break."
        )
    body = _COMMENT.sub(b"", body) if b"#" in body else body
    start, line = 0, first_line
    parts: list[list[Array]] = []
    while start < len(body) or not parts:
        end = body.find(b"\n", start + CHUNK) + 1 or len(body)
        *part, line = _split(body[start:end], line)
        parts.append(part)
        start = end
    letters, counts, numbers, places = map(np.concatenate, zip(*parts, strict=True))
    return Lines(letters, counts, numbers, words, np.append(places, line), "line")


def _without_words(body: bytes) -> tuple[bytes, list[bytes]]:
    """Replace each name and string by its index. A string may hold anything, line breaks too."""
    end = body.find(b"\n", max(map(body.rfind, (b"S", b"F", b"h"))) + 1)
    body, parts, place = b"\n" + body, [], 0
    words: list[bytes] = []
    while found := _WORDED.search(body, place, end + 1):
        if found[1] is None:
            start, word = found.start(2), found[2]
            stop = found.end()
        else:
            start, word = found.start(1), _string(body, found.end(), int(found[1]))
            stop = found.end() + len(word)
        parts += [body[place:start], b"%d" % len(words), b"\n" * word.count(b"\n")]
        words.append(word)
        place = stop
    return b"".join([*parts, body[place:]])[1:], words


def _string(body: bytes, start: int, length: int) -> bytes:
    """AMPL counts its bytes, and Pyomo its characters."""
    word = body[start : start + length]
    if word.isascii() or body[start + length : start + length + 1].isspace():
        return word
    text = body[start : start + 4 * length].decode(errors="surrogateescape")
    return text[:length].encode(errors="surrogateescape")


def _split(chunk: bytes, first_line: int) -> tuple[Array, Array, Array, Array, int]:
    """The letters, counts, numbers and places of some whole lines, and the next line's place."""
    text = np.frombuffer(bytearray(_PADDING + chunk), dtype=np.uint8)
    gaps = (text <= ord(" ")).nonzero()[0]
    blanks = text[gaps]
    rows = (blanks == ord("\n")).cumsum()
    if (is_control := (blanks < ord("\t")) | ((blanks > ord("\r")) & (blanks < ord(" ")))).any():
        raise InputError(f"line {first_line + rows[is_control.argmax()]}: this is not text.")
    starts, ends = gaps[:-1] + 1, gaps[1:]
    is_token = starts < ends
    starts, ends, next_line, rows = starts[is_token], ends[is_token], rows[-1], rows[:-1][is_token]
    edges = run_starts(rows)
    leading, counts = edges[:-1], edges[1:] - edges[:-1]
    letters = text[starts[leading]]
    is_lettered = letters >= ord("A")
    letters *= is_lettered
    text[starts[leading[is_lettered]]] = ord(" ")
    starts[leading] += is_lettered
    places, is_token = first_line + rows[leading], starts < ends
    if not is_token.all():  # a letter that stands alone
        counts -= ~is_token[leading]
        starts, ends, rows = starts[is_token], ends[is_token], rows[is_token]
    numbers, is_done = _short_integers(text, ends, ends - starts)
    rest = (~is_done).nonzero()[0]
    bounds = np.concatenate([[0], np.stack([starts[rest], ends[rest] + 1], 1).ravel(), [text.size]])
    is_inside = (np.arange(bounds.size - 1) & 1).astype(bool).repeat(bounds[1:] - bounds[:-1])
    words = text[is_inside].tobytes().replace(b"_", b"?").split()  # Python would read 1_0
    try:
        distinct = set(words)  # as a rule far fewer, and `float` is slow
        values = dict(zip(distinct, map(float, distinct), strict=True))
        numbers[rest] = np.fromiter(map(values.__getitem__, words), float, rest.size)
    except ValueError:
        for token in rest:
            _check_number(text[starts[token] : ends[token] + 1].tobytes(), first_line + rows[token])
        raise
    return letters, counts, numbers, places, first_line + next_line


def _check_number(word: bytes, line: int) -> None:
    try:
        float(word.replace(b"_", b"?"))
    except ValueError:
        found = word.strip().decode("latin-1")
        raise InputError(f"line {line}: expected a number, found {found!r:.40}.") from None


def _short_integers(text: Array, ends: Array, lengths: Array) -> tuple[Array, Array]:
    """The tokens of up to eight digits, which most are, and which ones those were.

    Eight bytes are read as one integer, and their digits combined in pairs, fours and eights.
    """
    eights = np.ndarray((text.size - 7,), "<u8", text.data, strides=(1,))
    digits = (eights[ends - 8] ^ 0x3030303030303030) & _LAST_BYTES[np.minimum(lengths, 8)]
    is_done = ((digits + 0x7676767676767676) | digits) & 0x8080808080808080 == 0  # each is < 10
    digits = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF
    digits = (digits * 100 + (digits >> 16)) & 0x0000FFFF0000FFFF
    digits = (digits * 10000 + (digits >> 32)) & 0xFFFFFFFF
    return digits.view(np.int64).astype(float), is_done & (lengths <= 8)
