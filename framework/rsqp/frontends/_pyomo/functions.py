"""The external functions of a Pyomo model: compiled ones, and Python's."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rsqp._base.errors import EvaluationError, InputError, import_extra
from rsqp.frontends._expressions.external import Argument, Call, NoDerivative
from rsqp.frontends._nl import libraries

_external = import_extra("pyomo.core.base.external", "pyomo")
_find_library = import_extra("pyomo.common.fileutils", "pyomo").find_library
# The writer gives every Python function this name, and its place in a registry as a last argument.
_PYTHON = "pyomo_socket_server"


def link(block: Any, paths: Sequence[str], name: str, arguments: Sequence[Argument]) -> Call:
    """`paths` are the libraries that the writer met."""
    if name == _PYTHON:
        function = _external.PythonCallbackFunction.global_registry[int(arguments[-1] or 0)]()
        return _python_call(function, tuple(arguments))
    paths = [path for path in paths if path != "pyomo_ampl.so"]
    if paths[1:]:  # several may have the name
        declared = block.model().component_objects(_external.ExternalFunction)
        own = {function._library for function in declared if function._function == name}
        paths.sort(key=lambda path: path not in own)
    if None in paths:
        return libraries.link_by_amplfunc(name, arguments)
    return libraries.link([_find_library(path) or path for path in paths], name, arguments)


@contextlib.contextmanager
def outside_its_domain() -> Iterator[None]:
    """Python raises where compiled code gives NaN, as in math.log(-1)."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        raise EvaluationError(f"{type(error).__name__}: {error}") from error


def _python_call(function: Any, arguments: tuple[Argument, ...]) -> Call:
    """It reads the callbacks, since Pyomo's `evaluate_fgh` cannot say which are there."""
    together, callbacks = function._fgh, (function._fcn, function._grad, function._hess)
    given, fixed = arguments[:-1], [own is not None for own in arguments[:-1]]
    places = [i for i, own in enumerate(given) if not isinstance(own, str)]
    triangle = [i + j * (j + 1) // 2 for j in places for i in places if i <= j]
    sizes = 1, len(given), len(given) * (len(given) + 1) // 2

    def evaluate(numbers: list[float], order: int) -> Any:
        rest = iter(numbers)
        values = [own if isinstance(own, str) else next(rest) for own in given]
        with outside_its_domain():
            if together:
                found = together(values, order, list(fixed))[order]
            else:
                found = callbacks[order](values, list(fixed)) if order else callbacks[0](*values)
        if found is None and order:
            raise NoDerivative(order, "it gives no derivative")
        if found is None or np.size(found) != sizes[order]:
            what = f"The {('value', 'gradient', 'Hessian')[order]} of {function.name}"
            raise InputError(f"{what} must be {sizes[order]} number(s), found {found!r:.80}")
        if np.iscomplexobj(found):  # as from a root of a negative float
            raise EvaluationError("it returns a complex number")
        if not order:
            return np.ravel(found)[0]
        # The last argument is a constant, with derivatives of zero.
        own, last = (places, 1) if order == 1 else (triangle, len(places) + 1)
        return np.concatenate([np.ravel(found)[own].astype(float), np.zeros(last)])

    order = 2 if together else 0 if callbacks[1] is None else 1 if callbacks[2] is None else 2
    return Call(function.name, arguments, evaluate, order)
