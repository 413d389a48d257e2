"""JAX functions as problems, in float64, with sparse Jacobians by asdex (extra `jax`)."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp._base.arrays import DENSE_LIMIT, Array, Matrix
from rsqp._base.errors import InputError, import_extra
from rsqp._model.inputs import Function
from rsqp._model.problem import Problem

__all__ = ["from_jax"]

jax = import_extra("jax", "jax")
DENSE_ENTRIES = 10_000  # a smaller Jacobian is not worth colouring


def from_jax(
    objective: Function, x0: Any, *, constraints: Function | None = None, **fields: Any
) -> Problem:
    """A problem with compiled functions and derivatives. Further keywords go to `Problem`.

    The functions run in float64 whatever JAX's global setting, which is left alone.
    """
    problem = Problem(objective, x0, constraints=constraints, **fields)

    def rows(x: Any) -> Any:
        return (
            jax.numpy.ravel(jax.numpy.asarray(constraints(x)))
            if constraints
            else jax.numpy.zeros(0)
        )

    def product(x: Any, weights: Any, vector: Any) -> Any:
        return jax.jvp(jax.grad(lambda y: objective(y) + weights @ rows(y)), (x,), (vector,))[1]

    x0 = problem.x0
    with jax.enable_x64(True):
        jax.eval_shape(objective, x0)  # a fault of the model's own is no reason to fall back
        weights = np.zeros(jax.eval_shape(rows, x0).size)
    return attrs.evolve(
        problem,
        objective=_compiled(objective),
        gradient=_derivative("objective", [jax.grad(objective), jax.jacfwd(objective)], x0),
        constraints=_compiled(rows) if constraints else None,
        jacobian=_jacobian(rows, x0, weights.size) if constraints else None,
        hessian_product=_compiled(product) if _traces(product, x0, weights, x0) else None,
    )


def _compiled(function: Function) -> Callable[..., Array]:
    jitted = jax.jit(function)

    def call(*arguments: Array) -> Array:
        with jax.enable_x64(True):
            return np.asarray(jitted(*arguments))

    return call


def _traces(function: Function, *arguments: Array) -> bool:
    """Some operations have a derivative in one mode only: `odeint` in reverse, a loop forward."""
    try:
        with jax.enable_x64(True):
            jax.jit(function).lower(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _derivative(name: str, ways: list[Function], x0: Array) -> Callable[..., Array]:
    for way in ways:
        if _traces(way, x0):
            return _compiled(way)
    raise InputError(f"JAX can differentiate the {name} neither forward nor in reverse")


def _jacobian(rows: Function, x0: Array, count: int) -> Callable[[Array], Matrix]:
    if count * x0.size > DENSE_ENTRIES and (found := _sparse_jacobian(rows, x0, count)):
        return found
    if count * x0.size > DENSE_LIMIT:
        raise InputError(
            f"asdex cannot trace the constraints, and their {count:,}×{x0.size:,} Jacobian is too "
            "large to be dense. Build an rsqp.Problem with a sparse jacobian of your own."
        )
    ways = [jax.jacfwd(rows), jax.jacrev(rows)]
    return _derivative("constraints", ways[::-1] if x0.size > max(100, 3 * count) else ways, x0)


def _sparse_jacobian(rows: Function, x0: Array, count: int) -> Callable[[Array], Matrix] | None:
    asdex = import_extra("asdex", "jax")
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)
        try:
            pattern = asdex.jacobian_sparsity(rows, x0)
        except Exception:  # it has no rule for some operation, and says so in many ways
            return None
        places = np.asarray(pattern.rows), np.asarray(pattern.cols)
        # asdex picks the mode after colouring both ways, and a dense column makes one of them slow.
        widest, tallest = (np.bincount(side, minlength=1).max() for side in places)
        for mode in ("fwd", "rev") if widest <= tallest else ("rev", "fwd"):
            colouring = asdex.jacobian_coloring_from_sparsity(pattern, mode=mode)
            if _traces(whole := asdex.jacobian_from_coloring(rows, colouring), x0):
                break
        else:
            return None
    entries, shape = _compiled(lambda x: whole(x).data), (count, x0.size)
    order = sparse.csr_array((np.arange(places[0].size), places), shape=shape)
    return lambda x: sparse.csr_array(
        (entries(x)[order.data], order.indices, order.indptr), shape=shape
    )
