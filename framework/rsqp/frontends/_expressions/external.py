"""Functions that are no part of the graph: compiled ones, and Python's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError
from rsqp._model.calls import check_deadline
from rsqp.frontends._expressions.operators import Operator

Argument = str | float | None  # a string, a constant, or None for an expression


class NoDerivative(EvaluationError):
    """The function does not give its derivatives of this order."""

    def __init__(self, order: int, message: str) -> None:
        super().__init__(message)
        self.order = order


class Call(NamedTuple):
    """A function, bound to its string arguments.

    `evaluate(numbers, order)` gives its value, its gradient, or the upper triangle of its Hessian
    column by column. Strings have no place in those. Where it fails, it raises `EvaluationError`.
    """

    name: str
    arguments: tuple[Argument, ...]
    evaluate: Callable[[list[float], int], Any]
    order: int = 2  # of the highest derivatives that it may give


Linker = Callable[[str, Sequence[Argument]], Call]  # finds a function by name, and binds it


class External:
    """A call as an operator. A failure gives NaN, since it may lie in a branch not taken."""

    def __init__(self, call: Call) -> None:
        self._call, self.order = call, call.order
        self.failure: str | None = None  # at the last point
        self._numbers = [i for i, own in enumerate(call.arguments) if not isinstance(own, str)]
        pairs = tuple((i, j) for j in self._numbers for i in self._numbers if i <= j)
        self._widths = 1, len(self._numbers), len(pairs)
        self._last: dict[int, tuple[Array, Array]] = {}
        self.operator = Operator(self._value, self._first, self._second, pairs)

    def _value(self, arguments: Array) -> Array:
        return self._results(arguments, 0)

    def _second(self, arguments: Array, values: Array, partials: Array) -> Array:
        return self._results(arguments, 2)

    def _first(self, arguments: Array, values: Array) -> Array:
        partials = np.zeros(arguments.shape)
        partials[self._numbers] = self._results(arguments, 1)
        return partials

    def _results(self, arguments: Array, order: int) -> Array:
        """Only the nodes whose arguments have changed are called, as finite differences need."""
        unknown = np.full((self._widths[order], arguments.shape[1]), np.nan)
        if order > self._call.order:
            return unknown
        arguments = arguments[self._numbers]
        known, results = self._last.get(order, (np.nan, unknown))
        is_same = (arguments == known).all(axis=0) & np.isfinite(results).all(axis=0)
        results = np.where(is_same, results, unknown)
        self.failure = self.failure if order else None
        for node in (~is_same & np.isfinite(arguments).all(axis=0)).nonzero()[0]:
            check_deadline()
            numbers = arguments[:, node].tolist()
            try:
                results[:, node] = self._call.evaluate(numbers, order)
            except EvaluationError as error:
                listed = ", ".join(f"{number:.6g}" for number in numbers)
                self.failure = f"{self._call.name}({listed}) fails: {error}"
                if isinstance(error, NoDerivative):
                    self.order = min(self.order, error.order - 1)
        self._last[order] = arguments, results
        return results
