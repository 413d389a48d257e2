"""Declared complementarity, as products in extra rows after the file's own.

A row c complements a variable x if c ≥ 0 at x's lower bound, c ≤ 0 at its upper one, and c = 0
between them. That is (x − bound) c ≤ 0 for each bound, with a limit of 0 on c for each one missing.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp.frontends._expressions.graph import CODES, DEFINED, NUMBER, SUM, VARIABLE, Graph

# The nodes of one product, in prefix order: root, times, sum, x, −bound, c.
_PRODUCT = SUM, CODES["times"], SUM, VARIABLE, NUMBER, DEFINED
_COUNTS = 1, 2, 2, 0, 0, 0
_CHILDREN = 1, 2, 5, 3, 4


class Products(NamedTuple):
    """Product k is (x[columns[k]] − bounds[k]) times the row `rows[k]`."""

    rows: Array
    columns: Array
    bounds: Array

    def added_to(self, graph: Graph) -> Graph:
        """Each of the rows becomes a defined variable, which its products and a new root use."""
        own = np.unique(self.rows)
        new_roots = graph.codes.size + 2 * np.arange(own.size)
        roots = graph.codes.size + 2 * own.size + len(_PRODUCT) * np.arange(self.rows.size)
        uses = np.zeros((own.size, 2))
        uses[:, 1] = graph.rows[own]
        values = np.zeros((roots.size, len(_PRODUCT)))
        values[:, 3:] = np.column_stack([self.columns, -self.bounds, graph.rows[self.rows]])
        rows = graph.rows.copy()
        rows[own] = new_roots

        def extended(old: Array, of_root: Any, of_product: Any) -> Array:
            return np.concatenate(
                [old, np.tile(of_root, own.size), np.tile(of_product, roots.size)]
            )

        children = (roots[:, None] + _CHILDREN).ravel()
        return attrs.evolve(
            graph,
            codes=extended(graph.codes, (SUM, DEFINED), _PRODUCT),
            values=np.concatenate([graph.values, uses.ravel(), values.ravel()]),
            counts=extended(graph.counts, (1, 0), _COUNTS),
            children=np.concatenate([graph.children, new_roots + 1, children]),
            rows=np.concatenate([rows[:-1], roots, rows[-1:]]),
        )

    def fields(self, old: dict[str, Any]) -> dict[str, Any]:
        """The `Problem`'s fields that have an entry for each row."""
        count, names = self.rows.size, list(old["constraint_names"])
        added = {"constraint_lower": -np.inf, "constraint_upper": 0.0, "constraint_scale": np.nan}
        fields: dict[str, Any] = {
            name: np.append(old[name], np.full(count, value))
            for name, value in added.items()
            if name in old
        }
        fields["constraint_names"] = names + [f"the product of {names[i]}" for i in self.rows]
        return fields

    def folded(self, duals: Array, x: Array, first: int) -> Array:
        """The duals, with each product's share moved to its row. `first` is the first product."""
        shares = duals[first : first + self.rows.size] * (x[self.columns] - self.bounds)
        return np.asarray(duals + np.bincount(self.rows, shares, duals.size))
