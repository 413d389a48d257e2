"""The passes over a tape at one point."""

import numpy as np

from rsqp._base.arrays import Array, is_finite, lazy
from rsqp._base.products import Rows
from rsqp.frontends._expressions.operators import PARAMETER
from rsqp.frontends._expressions.tape import Tape


class Evaluation:
    """The values at x. Derivatives follow on demand."""

    def __init__(self, tape: Tape, x: Array, parameters: Array) -> None:
        self._tape = tape
        values = self._values = np.empty(tape.value_count)
        forms = self._forms = np.zeros(tape.form_count)
        values[: x.size], values[x.size] = x, 1.0
        for level in tape.levels:
            level.terms.add_product(values, forms[level.forms])
            for operator, nodes, arguments, shape in level.groups:
                if operator is PARAMETER:
                    values[nodes] = parameters[forms[arguments].astype(int)]
                else:
                    values[nodes] = operator.value(forms[arguments].reshape(shape))
        self.rows = forms[tape.rows]

    @lazy
    def _all_partials(self) -> Array:
        """For each argument, the derivative of its node. It is one for a variable or a row."""
        partials, values, forms = np.ones(self._forms.size), self._values, self._forms
        for operator, nodes, arguments, shape in self._tape.groups:
            found = operator.first(forms[arguments].reshape(shape), values[nodes])
            partials[arguments].reshape(shape)[:] = found
        return partials

    @lazy
    def partials(self) -> Array:
        """The same, with zeros for the idle arguments if any partial is not finite."""
        if is_finite(self._all_partials):
            return self._all_partials
        return np.where(self._is_idle, 0.0, self._all_partials)

    @lazy
    def _is_idle(self) -> Array:
        """The forms that are constant, or in a branch not taken. There 0 · ∞ must give zero."""
        tape, partials = self._tape, self._all_partials
        edges = Rows(*tape.edges[:2], np.ones(tape.edges.entries.size, dtype=bool))
        is_open, varies, is_used = np.ones((3, partials.size), dtype=bool)
        varies[tape.size :] = is_used[: tape.rows.start] = False
        for group in tape.groups:
            if group.operator.selects:
                is_open[group.forms] = partials[group.forms] != 0
        for forms, _, _ in tape.levels:
            edges.part(forms.start, forms.stop).add_product(varies, varies[forms])
            varies[forms] &= is_open[forms]
        for forms, _, _ in reversed(tape.levels):
            is_used[forms] &= is_open[forms]
            edges.part(forms.start, forms.stop).add_transposed_product(is_used[forms], is_used)
        return ~(varies & is_used)

    def tangents(self, direction: Array) -> Array:
        """How each form changes along a direction (forward mode)."""
        edges, partials = self._tape.edges, self.partials
        tangents, passed = np.zeros((2, partials.size))
        passed[: direction.size] = direction
        for forms, _, _ in self._tape.levels[:-1]:
            edges.part(forms.start, forms.stop).add_product(passed, tangents[forms])
            passed[forms] = tangents[forms] * partials[forms]
        return np.asarray(tangents)

    def adjoints(self, seeds: Array) -> Array:
        """The derivatives of Σ seeds · forms by each variable, and by each argument's node."""
        edges, partials, adjoints = self._tape.edges, self.partials, np.zeros(seeds.size)
        for forms, _, _ in reversed(self._tape.levels):
            passed = adjoints[forms] * partials[forms] + seeds[forms]
            edges.part(forms.start, forms.stop).add_transposed_product(passed, adjoints)
        return adjoints

    def curvatures(self, weights: Array) -> Array:
        """For each of the tape's pairs: its second partial in Σ weights · rows."""
        tape, seeds = self._tape, np.zeros(self._forms.size)
        seeds[tape.rows] = weights
        (left, right), start = tape.pairs, 0
        curvatures = self.adjoints(seeds)[left]
        for operator, nodes, arguments, shape in tape.groups:
            if operator.second is not None:
                own = curvatures[start : (start := start + len(operator.pairs) * shape[1])]
                own.reshape(-1, shape[1])[:] *= operator.second(
                    self._forms[arguments].reshape(shape),
                    self._values[nodes],
                    self._all_partials[arguments].reshape(shape),
                )
        if not is_finite(curvatures):
            curvatures[self._is_idle[left] | self._is_idle[right]] = 0.0
        return np.asarray(curvatures)
