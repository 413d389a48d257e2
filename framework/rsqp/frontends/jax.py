"""JAX functions as problems, in float64, with sparse Jacobians by asdex (extra `jax`)."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from rsqp._base.arrays import Array, Matrix
from rsqp._base.errors import import_extra
from rsqp._model.problem import Function, Problem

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

    return attrs.evolve(
        problem,
        objective=_compiled(objective),
        gradient=_compiled(jax.grad(objective)),
        constraints=_compiled(rows) if constraints else None,
        jacobian=_jacobian(rows, problem.x0) if constraints else None,
        hessian_product=_compiled(product),
    )


def _compiled(function: Function) -> Callable[..., Array]:
    jitted = jax.jit(function)

    def call(*arguments: Array) -> Array:
        with jax.enable_x64(True):
            return np.asarray(jitted(*arguments))

    return call


def _jacobian(rows: Function, x0: Array) -> Callable[[Array], Matrix]:
    with jax.enable_x64(True), warnings.catch_warnings():
        shape = jax.eval_shape(rows, x0).size, x0.size
        if shape[0] * shape[1] <= DENSE_ENTRIES:
            return _compiled(jax.jacfwd(rows))
        asdex = import_extra("asdex", "jax")
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)
        # asdex picks the mode after colouring both ways, and a dense column makes one of them slow.
        pattern = asdex.jacobian_sparsity(rows, x0)
        longest = [
            np.bincount(np.asarray(side), minlength=1).max()
            for side in (pattern.rows, pattern.cols)
        ]
        colouring = asdex.jacobian_coloring_from_sparsity(
            pattern, mode="fwd" if longest[0] <= longest[1] else "rev"
        )
        whole = asdex.jacobian_from_coloring(rows, colouring)
    entries = _compiled(lambda x: whole(x).data)
    places = np.asarray(pattern.rows), np.asarray(pattern.cols)
    order = sparse.csr_array((np.arange(places[0].size), places), shape=shape)
    return lambda x: sparse.csr_array(
        (entries(x)[order.data], order.indices, order.indptr), shape=shape
    )
