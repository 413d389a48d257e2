"""SciPy's ways of stating bounds, constraints and derivatives, as one `Problem`."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rsqp._base.arrays import Array, Matrix, dense
from rsqp._base.errors import InputError, suggestion
from rsqp._model import shapes
from rsqp._model.blocks import Block
from rsqp._model.inputs import Function, check_derivative, numbers
from rsqp._model.problem import Problem

_DICT_KEYS = ("type", "fun", "jac", "hess", "args", "kwargs")
_Curvature = Callable[[Array, Array], Matrix] | None


@attrs.frozen
class _WithArguments:
    """Unlike a closure, it can be pickled for `workers`."""

    function: Function
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, *given: Array) -> Any:
        return self.function(*given, *self.args, **self.kwargs)


def with_args(function: Any, args: Any, kwargs: Any = None) -> Any:
    args = args if isinstance(args, tuple) else (args,)
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise InputError(f"kwargs must be a dict, found {type(kwargs).__name__}")
    is_bound = (args or kwargs) and callable(function)
    return _WithArguments(function, args, kwargs or {}) if is_bound else function


class Together:
    """Splits a function that returns its value and its gradient at once."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._gradients: dict[bytes, Any] = {}

    def value(self, x: Array) -> Any:
        key, returned = x.tobytes(), self._function(x)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError("With jac=True, fun must return the pair (value, gradient)")
        self._gradients[key] = (
            returned[1].copy() if sparse.issparse(returned[1]) else np.array(returned[1])
        )
        if len(self._gradients) > 4 + 100_000 // x.size:
            del self._gradients[next(iter(self._gradients))]
        return returned[0]

    def gradient(self, x: Array) -> Any:
        if (key := x.tobytes()) not in self._gradients:
            self.value(x)
        return self._gradients[key]


def read_bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return _side(np.ravel(bounds.lb), -np.inf), _side(np.ravel(bounds.ub), np.inf)
    try:
        bounds = bounds.to_numpy() if hasattr(bounds, "to_numpy") else bounds  # a table's rows
        pairs = [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        raise InputError("bounds must be Bounds, or a (min, max) pair a variable") from None
    if not pairs:
        return None, None
    if len(pairs) not in (1, size):
        raise InputError(f"bounds: expected {size} pairs, one a variable, found {len(pairs)}")
    lower, upper = zip(*pairs, strict=True)
    return _side(lower, -np.inf), _side(upper, np.inf)


def _side(values: Any, missing: float) -> Any:
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values
    return [
        missing if v is None else v.item() if isinstance(v, np.ndarray) and v.size == 1 else v
        for v in values
    ]


def read_constraints(
    constraints: Any, size: int, method: str | None, step: Any, unknown: dict[str, str]
) -> list[tuple[Block, _Curvature]]:
    """Each constraint as a block, with its weighted Hessian if that is known.

    `unknown` gets each key that has no meaning, with the first constraint that has it.
    """
    if constraints is not None and (
        isinstance(constraints, Mapping) or not np.iterable(constraints)
    ):
        constraints = [constraints]
    found = []
    for i, given in enumerate(() if constraints is None else constraints):
        name = f"constraints[{i}]"
        curvature: _Curvature = None
        if isinstance(given, Mapping):
            for key in given.keys() - _DICT_KEYS:
                unknown.setdefault(_harmless(key, name), name)
            block, curvature = _from_dict(given, name, method, step)
        elif isinstance(given, LinearConstraint):
            block = _from_matrix(given, name, size)
            curvature = lambda x, weights: sparse.csr_array((size, size))  # noqa: E731
        elif isinstance(given, NonlinearConstraint):
            own_step = step if given.finite_diff_rel_step is None else given.finite_diff_rel_step
            pattern = given.finite_diff_jac_sparsity
            block = Block(
                name, given.fun, f"{name} jac", given.jac, given.lb, given.ub, pattern, own_step
            )
            curvature = given.hess if callable(given.hess) else None
        else:
            kinds = "a dict, a LinearConstraint or a NonlinearConstraint"
            raise InputError(f"{name} must be {kinds}, found {type(given).__name__}")
        if not callable(block.function):
            raise InputError(f"{name} needs a function as its 'fun'")
        check_derivative(block.derivative, block.derivative_name)
        found.append((block, curvature))
    return found


def warn_of_keys(unknown: Mapping[str, str], stacklevel: int) -> list[str]:
    """An unknown key may be part of the model. It returns the warning's sentences."""
    notices = [f"{name} has the key '{key}', which is ignored." for key, name in unknown.items()]
    if notices:
        warnings.warn(" ".join(notices), OptimizeWarning, stacklevel=stacklevel)
    return notices


def _harmless(key: Any, name: str) -> str:
    """SLSQP ignores other keys, and scripts keep labels there, so only a likely slip is refused."""
    if str(key).lower().startswith(("typ", "fun", "jac", "arg", "kwa")):
        raise InputError(f"{name}: unknown key '{key}'. {suggestion(key.lower(), _DICT_KEYS)}")
    return str(key)


def _from_dict(
    given: Mapping[str, Any], name: str, method: str | None, step: Any
) -> tuple[Block, _Curvature]:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise InputError(f"{name}: 'type' must be 'eq' or 'ineq', found {given.get('type')!r}")
    args, kwargs = _spread(given.get("args", ()), given.get("fun")), given.get("kwargs")
    function, jacobian, hessian = (
        with_args(given.get(k), args, kwargs) for k in ("fun", "jac", "hess")
    )
    if jacobian is True:  # as in cyipopt
        together = Together(function)
        function, jacobian = together.value, together.gradient
    upper = 0.0 if kind == "eq" else np.inf
    rest = jacobian or method, 0.0, upper, None, step, None, True
    return Block(name, function, f"{name} jac", *rest), hessian if callable(hessian) else None


def _spread(args: Any, function: Any) -> Any:
    """SLSQP spreads any iterable. One that the function can only take whole stays so."""
    if isinstance(args, tuple | list) or (isinstance(args, np.ndarray) and args.ndim):
        return tuple(args)
    if isinstance(args, str | Mapping) or not np.iterable(args):
        return args
    items = tuple(args)
    try:
        inspect.signature(function).bind_partial(None, *items)
    except TypeError:
        return (items if isinstance(args, Iterator) else args,)
    except ValueError:  # it has no signature
        pass
    return (args,) if hasattr(args, "columns") else items


def _from_matrix(given: Any, name: str, size: int) -> Block:
    matrix = sparse.csr_array(given.A) if sparse.issparse(given.A) else numbers(given.A, name)
    shapes.matrix(matrix, (matrix.shape[0], size), f"{name} A")
    return Block(
        name,
        lambda x: matrix @ x,
        f"{name} A",
        lambda x: matrix,
        given.lb,
        given.ub,
        is_linear=True,
    )


def with_hessian(
    problem: Problem, hess: Any, hessp: Any, constraints: list[tuple[Block, _Curvature]]
) -> Problem:
    """The problem with the Lagrangian's Hessian, if every one of its terms was given."""
    curvatures = [curvature for _, curvature in constraints if curvature is not None]
    if not (callable(hess) or callable(hessp)) or len(curvatures) < len(constraints):
        return problem
    shape = problem.x0.size, problem.x0.size
    last: dict[bytes, list[Matrix]] = {}  # the terms at the latest point

    def terms(x: Array, weights: list[Array]) -> list[Matrix]:
        key = b"".join(part.tobytes() for part in (x, *weights))
        if key not in last:
            last.clear()
            found = [
                curvature(x.copy(), part)
                for curvature, part in zip(curvatures, weights, strict=False)
            ]
            found += [hess(x.copy())] if callable(hess) else []
            last[key] = [shapes.matrix(term, shape, "hessian") for term in found]
        return last[key]

    def product(x: Array, weights: list[Array], vector: Array) -> Array:
        total = shapes.vector(hessp(x, vector.copy()), x.size, "hessp")
        return np.asarray(sum((term @ vector for term in terms(x, weights)), total))

    def matrix(x: Array, weights: list[Array]) -> Matrix:
        parts = terms(x, weights)
        if any(isinstance(part, LinearOperator) for part in parts):
            parts = list(map(aslinearoperator, parts))
        elif not all(map(sparse.issparse, parts)):
            parts = list(map(dense, parts))
        return sum(parts[1:], parts[0])

    if callable(hess):
        return attrs.evolve(problem, hessian=matrix)
    return attrs.evolve(problem, hessian_product=product)
