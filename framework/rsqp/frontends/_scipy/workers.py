"""SciPy's `workers`, for the calls of finite differences."""

import contextlib
import multiprocessing
import operator
import pickle
import warnings
from collections.abc import Iterator
from typing import Any

import attrs

from rsqp._base.errors import InputError
from rsqp._model.inputs import Function


@contextlib.contextmanager
def mapping_of(workers: Any, function: Function) -> Iterator[Function | None]:
    """SciPy's `workers`: a function like `map`, or a number of processes, with −1 for all cores."""
    if workers is None or callable(workers):
        yield workers
        return
    try:
        if (count := operator.index(workers)) < 1 and count != -1:
            raise TypeError
    except TypeError:
        raise InputError(
            f"workers must be -1, at least 1, or like map, found {workers!r}"
        ) from None
    if count == 1 or not _can_be_sent(function):
        yield None
        return
    with multiprocessing.Pool(None if count == -1 else count) as pool:
        mapping = _WhileOpen(pool.map)
        try:
            yield mapping
        finally:
            mapping.map = map


@attrs.define
class _WhileOpen:
    """A result may call the model after the pool has closed, as for its standard errors."""

    map: Function

    def __call__(self, function: Function, points: Any) -> Any:
        return self.map(function, points)


def _can_be_sent(function: Function) -> bool:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        from scipy.optimize import OptimizeWarning

        advice = "Define it at the top of a module, or pass the map of a pool of threads."
        message = f"workers: fun cannot be pickled, so its differences run in turn. {advice}"
        warnings.warn(message, OptimizeWarning, stacklevel=5)
        return False
    return True
