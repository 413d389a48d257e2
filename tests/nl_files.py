"""Writes small .nl files for the tests."""

import itertools
import struct

import numpy as np

import rsqp


def nl_text(size, objective, rows=(), defined=(), linear=None, functions=(), start=None):
    """An expression is its lines, with spaces between. `linear` is J, with G as its last row.

    A defined variable is an expression and a mapping from indices to coefficients.
    """
    count = len(rows)
    linear = np.zeros((count + 1, size)) if linear is None else np.asarray(linear, dtype=float)
    entries = np.count_nonzero(linear[:-1]), np.count_nonzero(linear[-1])
    lines = ["g3 1 1 0", f"{size} {count} 1 0 0", f"{count} 1", "0 0", f"{size} {size} {size}"]
    lines += [f"0 {len(functions)} 0 1", "0 0 0 0 0", "{} {}".format(*entries), "0 0"]
    lines += [f"{len(defined)} 0 0 0 0", *(f"F{i} 1 -1 {name}" for i, name in enumerate(functions))]

    def split(expression):
        return [word.replace("~", " ") for word in expression.split()]

    for i, (expression, terms) in enumerate(defined):
        lines += [f"V{size + i} {len(terms)} 0", *(f"{j} {a}" for j, a in terms.items())]
        lines += split(expression)
    for i, expression in enumerate(rows):
        lines += [f"C{i}", *split(expression)]
    lines += ["O0 0", *split(objective)]
    if start is not None:
        lines += [f"x{size}", *(f"{j} {value}" for j, value in enumerate(start))]
    lines += ["r", *["1 100.5"] * count, "b", *["3"] * size, f"k{size - 1}"]
    lines += map(str, np.count_nonzero(linear[:-1], axis=0).cumsum()[:-1])
    for i, row in enumerate(linear):
        if columns := row.nonzero()[0].tolist():
            lines.append(f"J{i} {len(columns)}" if i < count else f"G0 {len(columns)}")
            lines += [f"{j} {row[j]}" for j in columns]
    return "\n".join(lines) + "\n"


def as_binary(text):
    """The same file in the binary format."""
    lines = text.splitlines()
    parts, segment = ["\n".join(["b" + lines[0][1:], *lines[1:10], ""]).encode()], ""

    def packed(layout, words):
        numbers = (float(w) if k == "d" else int(w) for k, w in zip(layout, words, strict=False))
        return struct.pack("<" + layout[: len(words)], *numbers)

    def named(word):
        return struct.pack("<i", len(word)) + word.encode()

    for previous, line in itertools.pairwise(lines[9:]):
        letter, words = line[0], line[1:].split()
        if letter == "h":
            parts.append(b"h" + named(line.partition(":")[2]))
        elif letter == "F":
            parts.append(b"F" + packed("iii", words[:3]) + named(words[3]))
        elif letter.isalpha():
            parts.append(letter.encode() + packed("d" if letter == "n" else "iii", words))
            segment = letter
        elif segment in "rb":
            parts.append(letter.encode() + packed("ii" if letter == "5" else "dd", words))
        else:
            parts.append(packed("i" if previous[0] == "o" else "id", line.split()))
    return b"".join(parts)


def loaded(folder, content):
    path = folder / "model.nl"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return rsqp.load_problem(path)
