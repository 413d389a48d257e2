"""The segments of an .nl file. Each count and index is checked: a wrong one is another model."""

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.products import spans
from rsqp.frontends._nl.complementarity import Products
from rsqp.frontends._nl.header import Header
from rsqp.frontends._nl.lines import Lines, letter_table

_IS_HEAD = letter_table({"COVJGSFxdkrb": 1}, 0).astype(bool)
_HAS_TREE = letter_table({"COV": 1}, 0).astype(bool)
_NUMBERS = letter_table({"rb": 0, "Cxdkonvlsh": 1, "OJGf": 2, "VS": 3, "F": 4}, -1)  # on a line
_COUNT_AT = letter_table({"xdk": 0, "JGVS": 1}, -1)  # which of them is the length of a table
# By the kind: both ends, upper, lower, none, equal, and a row that complements a variable.
_RANGE_NUMBERS = np.array([3, 2, 2, 1, 2, 3])
_COMPLEMENTS = 5
_HAS_LOWER, _HAS_UPPER = 1, 2  # the bits that say which of that variable's bounds take part


class Segments:
    """A segment is a line with its letter, a table of numbers, and perhaps an expression."""

    def __init__(self, lines: Lines, header: Header) -> None:
        self.lines, self.header = lines, header
        letters, total = lines.letters, lines.letters.size
        lettered = letters.nonzero()[0]
        has_its_numbers = _NUMBERS[letters[lettered]] == lines.counts[lettered]
        lines.require(has_its_numbers, lettered, "this is no line of the .nl format")
        heads = self._heads = _IS_HEAD[letters].nonzero()[0]
        if not heads.size or heads[0]:
            raise lines.error(0, "expected the first segment of the model")
        kinds = self._kinds = letters[heads]
        lengths = self._lengths = np.zeros(heads.size, dtype=int)
        lengths[kinds == ord("r")] = header.constraints
        lengths[kinds == ord("b")] = header.variables
        for place in (0, 1):
            own = _COUNT_AT[kinds] == place
            lengths[own] = lines.integer(heads[own], place, 2**31, "the count")
        # A table ends at the next line with a letter.
        found = np.diff(lettered, append=total)[_IS_HEAD[letters[lettered]]] - 1
        ends = heads + 1 + np.minimum(found, lengths)
        lines.require(found >= lengths, ends, "the table above lacks some of its lines")
        lines.require(found == lengths, ends, "the table above has more lines than it declares")
        is_closed = ends == np.append(heads[1:], total)
        lines.require(is_closed | _HAS_TREE[kinds], ends, "this expression belongs to no segment")
        self.in_trees = np.ones(total, dtype=bool)  # the heads of C, O and V, and their expressions
        self.in_trees[spans(heads + 1, lengths)] = False
        self.in_trees[heads] = _HAS_TREE[kinds]

    def heads(self, letter: str) -> Array:
        return np.asarray(self._heads[self._kinds == ord(letter)])

    def indices(self, letter: str, count: int, are_all_needed: bool = False) -> Array:
        """Of the segments of one letter, none of which may be repeated."""
        heads = self.heads(letter)
        indices = self.lines.integer(heads, 0, count, f"the index of this {letter} segment")
        self.require_distinct(indices, heads, f"this {letter} segment is repeated")
        if are_all_needed and indices.size < count:
            missing = np.bincount(indices, minlength=count).argmin()
            raise self.lines.error(-1, f"the file ends without the segment {letter}{missing}")
        return indices

    def require_distinct(self, keys: Array, lines: Array, reason: str) -> None:
        if keys.size > 1 and not (keys[1:] > keys[:-1]).all():
            order = keys.argsort(kind="stable")
            self.lines.require(np.diff(keys[order]) > 0, lines[order[1:]], reason)

    def table(self, heads: Array, width: int | None = 2) -> tuple[Array, Array]:
        """The lines of some segments' tables, and how many each segment has."""
        if not heads.size:
            return heads, heads
        lengths = self._lengths[self._heads.searchsorted(heads)]
        own = spans(heads + 1, lengths)
        if width is not None:
            wanted = "an index and a number" if width == 2 else "one number"
            self.lines.require(self.lines.counts[own] == width, own, f"expected {wanted}")
        return own, lengths

    def pairs(self, heads: Array, count: int, what: str) -> tuple[Array, Array]:
        own = self.table(heads)[0]
        return self.lines.integer(own, 0, count, what), self.lines.number(own, 1)

    def limits(self, letter: str, count: int) -> tuple[Array, Array]:
        """The lower and upper ends, from the segment r or b."""
        lines, heads = self.lines, self.heads(letter)
        if heads.size > 1:
            raise lines.error(heads[1], f"this {letter} segment is repeated")
        if count and not heads.size:
            raise lines.error(-1, f"the file ends without the segment {letter}")
        own = self.table(heads, None)[0]
        end = _RANGE_NUMBERS.size if letter == "r" else _COMPLEMENTS
        kinds = lines.integer(own, 0, end, "the kind of these limits")
        counts = _RANGE_NUMBERS[kinds]
        lines.require(lines.counts[own] == counts, own, "these limits do not fit their kind")
        first, last = lines.number(own, counts > 1), lines.number(own, counts - 1)
        lower = np.where((kinds == 1) | (kinds == 3), -np.inf, first)
        upper = np.where((kinds == 2) | (kinds == 3), np.inf, last)
        pairs = (kinds == _COMPLEMENTS).nonzero()[0]
        if pairs.size:
            bits = self._bits(own[pairs])
            lower[pairs] = np.where(bits & _HAS_UPPER, -np.inf, 0.0)
            upper[pairs] = np.where(bits & _HAS_LOWER, np.inf, 0.0)
        return lower, upper

    def products(self, lower: Array, upper: Array) -> Products | None:
        """Of the rows that complement a variable. `lower` and `upper` are the bounds."""
        lines, declared = self.lines, self.header.complementarity
        own = self.table(self.heads("r"), None)[0]
        rows = (lines.number(own) == _COMPLEMENTS).nonzero()[0]
        if rows.size != declared:
            found = f"the segment r has {rows.size} complementarity constraints"
            raise lines.error(-1, f"the file ends, and {found} for the header's {declared}")
        if not declared:
            return None
        own = own[rows]
        columns = lines.integer(own, 2, lower.size + 1, "the number of the variable") - 1
        lines.require(columns >= 0, own, "the variables are numbered from 1 here")
        bits, parts = self._bits(own), []
        for bit, bounds in (_HAS_LOWER, lower[columns]), (_HAS_UPPER, upper[columns]):
            chosen = (bits & bit).nonzero()[0]
            lines.require(np.isfinite(bounds[chosen]), own[chosen], "the variable lacks this bound")
            parts.append((rows[chosen], columns[chosen], bounds[chosen]))
        return Products(*map(np.concatenate, zip(*parts, strict=True)))

    def _bits(self, own: Array) -> Array:
        return self.lines.integer(own, 1, 4, "the kind of this complementarity")

    def linear_parts(self) -> tuple[Array, Array, Array]:
        """The rows, columns and coefficients of J and G. The objective is the last row."""
        header, lines, parts = self.header, self.lines, []
        for letter, count, first, declared in (
            ("J", header.constraints, 0, header.jacobian_entries),
            ("G", header.objectives, header.constraints, header.gradient_entries),
        ):
            indices, (own, lengths) = self.indices(letter, count), self.table(self.heads(letter))
            rows = first + indices.repeat(lengths)
            columns = lines.integer(own, 0, header.variables, "the column")
            self.require_distinct(rows * header.variables + columns, own, "this column is repeated")
            if own.size != declared:
                found = f"the {letter} segments have {own.size} entries"
                raise lines.error(-1, f"the file ends, and {found} for the header's {declared}")
            parts.append((rows, columns, lines.number(own, 1)))
        self._check_columns(parts[0][1])
        rows, columns, coefficients = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, coefficients

    def _check_columns(self, columns: Array) -> None:
        """The segment k has the running total of the Jacobian's entries, column by column."""
        totals = np.bincount(columns, minlength=self.header.variables).cumsum()[:-1]
        for head in self.heads("k")[:, None]:
            own, reason = self.table(head, 1)[0], "this count disagrees with the J segments"
            if own.size != totals.size:
                raise self.lines.error(head[0], f"the segment k must have {totals.size} lines")
            self.lines.require(self.lines.number(own) == totals, own, reason)
