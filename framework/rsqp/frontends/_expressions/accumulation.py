"""Sparse gradients by the chain rule, with their patterns worked out once."""

from collections.abc import Sequence

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.products import Rows, run_starts, sorted_with_order, spans, starts_of
from rsqp._model.calls import check_deadline


@attrs.frozen(eq=False)
class Accumulation:
    """The derivatives of each vertex of a graph by its first vertices, the seeds.

    A vertex is a weighted sum of earlier ones, each multiplied by its partial. On a tape's edges
    this is forward mode, and on the same edges turned around it is reverse mode.
    """

    starts: Array  # of each vertex's entries
    columns: Array  # the seed of each entry
    _owners: Array  # the vertex of each entry
    _steps: list[tuple[slice, Rows]]  # for each level: its entries, as sums of earlier ones

    def entries(self, partials: Array) -> Array:
        entries, passed = np.zeros(self.columns.size), partials[self._owners]
        for own, sums in self._steps:
            sums.add_product(passed, entries[own])
            passed[own] *= entries[own]
        return entries


def accumulation(edges: Rows, levels: Sequence[slice], most: float) -> Accumulation | None:
    """None if an evaluation would take more than `most` multiplications."""
    seeds, fan_in = levels[0].start, np.diff(edges.starts)
    bits = seeds.bit_length()
    starts, columns, steps = np.arange(fan_in.size + 1), np.arange(seeds), []
    for level in levels:
        check_deadline()
        own = slice(edges.starts[level.start], edges.starts[level.stop])
        firsts = starts[used := edges.columns[own]]
        lengths = starts[1:][used] - firsts
        if (most := most - np.add.reduce(lengths)) < 0:
            return None
        sources, count = spans(firsts, lengths), level.stop - level.start
        owners = (np.arange(count) << bits).repeat(fan_in[level]).repeat(lengths)
        keys, order = sorted_with_order(owners | columns[sources])
        runs = run_starts(keys)
        keys, begin = keys[runs[:-1]], starts[level.start]
        entries = slice(begin, begin + keys.size)
        starts[level.start : level.stop + 1] = begin + starts_of(keys >> bits, count)
        if entries.stop > columns.size:
            columns = np.concatenate([columns[:begin], np.empty(entries.stop, dtype=int)])
        columns[entries] = keys & ((1 << bits) - 1)
        indices = runs.astype(np.int32), sources[order].astype(np.int32)
        steps.append((entries, Rows(*indices, edges.entries[own].repeat(lengths)[order])))
    owners = np.arange(fan_in.size).repeat(np.diff(starts))
    return Accumulation(starts, columns[: starts[-1]], owners, steps)
