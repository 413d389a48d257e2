"""An object with cyipopt's methods, as the functions of a problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, Matrix, compressed, with_entries
from rsqp._base.errors import EvaluationError, InputError


def fields_of(owner: Any, size: int, count: int) -> dict[str, Any]:
    """For `Problem`."""
    needed = ("objective", "gradient", *("constraints", "jacobian") * bool(count))
    for name in needed:
        if not callable(getattr(owner, name, None)):
            raise InputError(f"The problem needs a method '{name}'")
    fields = {name: _guarded(getattr(owner, name)) for name in needed}
    if count:
        given = getattr(owner, "jacobianstructure", None)
        places = given() if given else np.divmod(np.arange(count * size), size)
        jacobian, values = _Assembly("jacobian", places, (count, size), False), fields["jacobian"]
        fields["jacobian"] = lambda x: jacobian(values(x))
    if callable(second := getattr(owner, "hessian", None)):
        given = getattr(owner, "hessianstructure", None)
        hessian = _Assembly(
            "hessian", given() if given else np.tril_indices(size), (size, size), True
        )
        fields["hessian"] = _guarded(lambda x, weights: hessian(second(x, weights, 1.0)))
        fields["hessian_sparsity"] = hessian.pattern
    return fields


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            # The user's code may still raise cyipopt's own class, which need not be installed.
            if type(error).__name__ == "CyIpoptEvaluationError":
                raise EvaluationError(str(error) or "the model cannot be evaluated") from error
            raise

    return call


class _Assembly:
    """A CSR array from values in the order of their (row, column) pairs. Repeated pairs add up."""

    def __init__(self, name: str, places: Any, shape: tuple[int, int], is_triangle: bool) -> None:
        rows, columns = (np.ravel(part).astype(int) for part in places)
        is_inside = rows.size == columns.size and all(
            ((part >= 0) & (part < end)).all()
            for part, end in zip((rows, columns), shape, strict=True)
        )
        if not is_inside:
            raise InputError(f"{name}structure must give rows and columns within the shape {shape}")
        self._name, self._size = name, rows.size
        self._mirrored = (rows != columns).nonzero()[0] if is_triangle else rows[:0]
        keys = np.append(rows * shape[1] + columns, (columns * shape[1] + rows)[self._mirrored])
        keys, self._places = np.unique(keys, return_inverse=True)
        starts = keys.searchsorted(np.arange(shape[0] + 1) * shape[1])
        self.pattern = compressed(starts, keys % shape[1], shape[1])

    def __call__(self, returned: Any) -> Matrix:
        values: Array = np.asarray(returned, dtype=float).ravel()
        if values.size != self._size:
            raise InputError(f"{self._name}: expected {self._size} values, found {values.size}")
        entries = np.bincount(self._places, np.append(values, values[self._mirrored]))
        return with_entries(self.pattern, entries.astype(float, copy=False))
