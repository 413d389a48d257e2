"""Numbers in CasADi's order."""

from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError, import_extra
from rsqp._model.inputs import broadcast, numbers

casadi = import_extra("casadi", "casadi")
compiled = import_extra("casadi._casadi", "casadi")  # the module behind its Python functions


def plain(value: Any) -> Any:
    """The column behind a struct of `casadi.tools`."""
    if type(value).__name__ == "DMStruct":
        return value.master
    return value.cat if type(value).__module__.startswith("casadi.tools") else value


def is_empty(values: Any) -> bool:
    if isinstance(values, casadi.DM):
        return not values.numel()
    if isinstance(values, np.ndarray):
        return not values.size
    return isinstance(values, list | tuple) and not values


def column(values: Any, shape: tuple[int, int], name: str, is_strict: bool = True) -> Array:
    """For a symbol of this shape: from a DM, a struct, an array, or a list of those.

    A nested list is a matrix if the symbol is one. Unless `is_strict`, a column takes any matrix.
    """
    values, size, is_matrix = plain(values), shape[0] * shape[1], min(shape) > 1
    if isinstance(values, casadi.DM):
        if values.shape == shape and len(entries := values.nonzeros()) == size:
            return np.array(entries)  # the usual case, and quicker
        found = values.full()
    elif isinstance(values, list | tuple) and not (is_matrix and _is_table(values)):
        found = _joined(values, name)
    else:
        found = numbers(values, name)
    if found.size not in (1, *found.shape) and found.shape != shape and (is_matrix or is_strict):
        raise InputError(f"{name}: expected shape {shape}, found shape {found.shape}")
    flat = found.ravel("F")
    return flat if flat.size == size else broadcast(flat, size, name)


def _is_table(values: Any) -> bool:
    return all(isinstance(row, list | tuple | np.ndarray) and np.ndim(row) == 1 for row in values)


def _joined(values: Any, name: str) -> Array:
    if not isinstance(values := plain(values), list | tuple):
        return numbers(values.full() if isinstance(values, casadi.DM) else values, name).ravel("F")
    if set(map(type, values)) <= {int, float}:
        return np.array(values, dtype=float)
    return np.concatenate([_joined(part, name) for part in values])
