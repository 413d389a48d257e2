"""What each kind of strategy promises, checked call by call for `rsqp.testing`."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._arrays import Array, dense, largest
from rsqp._interfaces import Basis, Curvature, Factorization, Strategy
from rsqp._model.model import Model, Point
from rsqp._options import option_values
from rsqp._values import Accepted, Estimate, Iterate, Line, Move, Step, Subproblem


class Breach(BaseException):
    """Not an Exception, so that the solver does not try to recover from it."""


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise Breach(message)


def _is(value: Any, kind: type, method: str) -> None:
    _require(
        isinstance(value, kind),
        f"{method} must return {kind.__name__}, found {type(value).__name__}",
    )


def _vector(value: Any, size: int, what: str) -> None:
    found = f"shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
    _require(
        found == f"shape {(size,)}", f"{what} must be an array of shape ({size},), found {found}"
    )
    _require(np.isfinite(value).all(), f"{what} holds NaN or infinity")


def _close(found: Array, expected: Any, scale: float, message: str) -> None:
    error = largest(found - expected)
    _require(error <= 1e-7 * (1 + scale), f"{message} (off by {error:.2g})")


def _factorize(solver: Any, factors: Factorization, matrix: Any, previous: Any) -> None:
    _is(factors, Factorization, "factorize")
    square = dense(matrix)
    right = np.column_stack([np.arange(1.0, len(square) + 1), square[:, 0]])
    if np.linalg.cond(square) > 1e7:
        return
    solver.factorize(2 * matrix, factors)  # which must leave `factors` usable
    for given in (right[:, 0], right):
        for transpose, system in ((False, square), (True, square.T)):
            found = factors.solve(given.copy(), transpose)
            _require(
                found.shape == given.shape,
                f"solve must return shape {given.shape}, found {found.shape}",
            )
            what = f"solve(transpose={transpose}), after a later factorization,"
            _close(system @ found, given, largest(given), f"{what} does not solve the system")


def _decompose(_: Any, basis: Basis, point: Point, previous: Any, solver: Any) -> None:
    _is(basis, Basis, "decompose")
    jacobian, size = dense(point.jacobian), point.x.size
    freedom = size - np.linalg.matrix_rank(jacobian, 1e-10)
    _require(basis.size == size, f"size must be n = {size}, found {basis.size}")
    _require(
        basis.dimension == freedom,
        f"dimension must be n − rank(J) = {freedom}, found {basis.dimension}",
    )
    null_space, vector, reduced = basis.matrix(), np.cos(np.arange(size)), np.ones(freedom)
    _require(null_space.shape == (size, freedom), f"matrix() must have shape {(size, freedom)}")
    scale = largest(null_space) * (1 + largest(jacobian))
    _close(jacobian @ null_space, 0.0, scale, "J Z must be zero")
    _close(basis.expand(reduced), null_space @ reduced, scale, "expand(p) must equal Z p")
    _close(basis.reduce(vector), vector @ null_space, scale, "reduce(v) must equal Zᵀv")
    values = jacobian @ vector
    _close(jacobian @ basis.range_step(values), -values, scale, "J range_step(c) must equal −c")
    residual = vector + basis.multipliers(vector) @ jacobian
    _close(
        basis.residual(basis.reduce(vector)),
        residual,
        scale,
        "residual(Zᵀg) must equal g + Jᵀ multipliers(g)",
    )


def _curvature(strategy: Any, curvature: Curvature, iterate: Iterate) -> None:
    _is(curvature, Curvature, "a Hessian strategy")
    matrix, size = curvature.matrix(), iterate.basis.dimension
    _require(
        matrix.shape == (size, size), f"B must have shape {(size, size)}, found {matrix.shape}"
    )
    _require(np.isfinite(matrix).all(), "B holds NaN or infinity")
    _close(matrix, matrix.T, largest(matrix), "B must be symmetric")
    _require(
        (np.linalg.eigvalsh(matrix) > 0).all(),
        "B must be positive definite. Skip or damp the update.",
    )
    _close(
        matrix @ curvature.solve(np.ones(size)),
        1.0,
        np.linalg.cond(matrix) if size else 0,
        "solve(v) must equal B⁻¹v",
    )
    if (products := curvature.products()) is not None:
        shape = size, iterate.basis.size
        _require(strategy.knows_cross_term, "it has products(), so set knows_cross_term = True")
        _require(
            products.shape == shape, f"products() must have shape {shape}, found {products.shape}"
        )


def _estimate(_: Any, estimate: Estimate, state: Any, subproblem: Subproblem) -> None:
    _is(estimate, Estimate, "estimate")
    _vector(estimate.vector, subproblem.iterate.basis.dimension, "w")
    _require(0 <= estimate.damping <= 1, f"ζ must lie in [0, 1], found {estimate.damping}")
    _require(
        subproblem.range_step.any() or not estimate.vector.any(),
        "w must vanish with the range step",
    )


def _correction(_: Any, returned: Any, state: Any, move: Move) -> None:
    _require(
        isinstance(returned, tuple) and len(returned) == 2, "update must return the pair (state, w̄)"
    )
    _vector(returned[1], move.after.basis.dimension, "w̄")


def _penalty(_: Any, penalty: Any, last: Any, iterate: Iterate, step: Step) -> None:
    _require(
        isinstance(penalty, float | int) and 0 < penalty < np.inf,
        f"μ must be a positive number, found {penalty!r}",
    )
    slope = iterate.point.gradient @ step.direction - penalty * step.decrease
    _require(
        slope < 1e-12,
        f"μ = {penalty:.3g} leaves D = gᵀstep − μ·step.decrease = {slope:.2g}. "
        "It must make D negative.",
    )


def _search(_: Any, accepted: Accepted | None, state: Any, line: Line) -> None:
    if accepted is not None:
        _is(accepted, Accepted, "search")
        _require(
            0 < accepted.length <= accepted.line.longest, "the length must lie in (0, line.longest]"
        )
        _require(
            accepted.point.is_defined,
            "it accepts a point where the model fails. Test point.is_defined.",
        )
        before, after = accepted.line.iterate.point, accepted.point
        worse = after.objective > before.objective + 1e-9 and after.violation >= before.violation
        _require(
            not worse or accepted.provisional or state is not None,
            "it accepts, for good, a point that is worse in f and no better in violation",
        )


_CONTRACTS: Mapping[str, Mapping[str, Callable[..., None]]] = {
    "linear_solver": {"factorize": _factorize},
    "basis": {"decompose": _decompose},
    "hessian": {
        "start": lambda own, curvature, iterate, guess: _curvature(own, curvature, iterate),
        "update": lambda own, curvature, old, move, correction: _curvature(
            own, curvature, move.after
        ),
    },
    "cross_term": {"estimate": _estimate, "update": _correction},
    "penalty": {"update": _penalty},
    "globalization": {"search": _search},
}


def _contents(value: Any, path: str, found: dict[str, Any], seen: set[int]) -> dict[str, Any]:
    """Copies of the numbers that can be reached from `value`, by path."""
    if isinstance(value, np.ndarray | float | int):
        found[path] = copy.copy(value)
    elif id(value) not in seen and not isinstance(
        value, Model | Point | Factorization | Strategy | type
    ):
        seen.add(id(value))
        if isinstance(value, list | tuple | dict):
            found[f"len({path})"] = len(value)
            parts: dict[Any, Any] = (
                dict(value) if isinstance(value, dict) else dict(enumerate(value))
            )
        elif attrs.has(type(value)):
            parts = attrs.asdict(value, recurse=False)
        else:
            parts = {} if callable(value) else getattr(value, "__dict__", {})
        for key, part in list(parts.items()):
            _contents(part, f"{path}.{key}", found, seen)
    return found


def watched(strategy: Strategy) -> Strategy:
    """A copy of the strategy that checks each of its own calls."""

    def checked(name: str, contract: Callable[..., None]) -> Callable[..., Any]:
        def method(_: Any, *arguments: Any) -> Any:
            def snapshot() -> dict[str, Any]:
                own = attrs.asdict(strategy, recurse=False) | getattr(strategy, "__dict__", {})  # type: ignore[arg-type]
                return _contents(arguments, "arguments", _contents(own, "self", {}, set()), set())

            before = snapshot()
            returned = getattr(strategy, name)(*arguments)
            after = snapshot()
            for path, value in before.items():
                _require(
                    np.array_equal(value, after.get(path, np.nan), equal_nan=True),
                    f"{name} changes {path} in place, which breaks a roll-back. "
                    "Return a new state instead.",
                )
            contract(strategy, returned, *arguments)
            return returned

        return method

    methods = {
        name: checked(name, contract) for name, contract in _CONTRACTS[strategy.kind].items()
    }
    owner = type(type(strategy).__name__, (type(strategy),), methods)
    twin: Strategy = owner(**option_values(strategy))
    return twin
