import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import rsqp
from rsqp.frontends.jax import from_jax
from rsqp.peer import Task
from support import solved, strategy


def test_a_small_model_runs_in_float64():
    problem = from_jax(
        lambda x: jnp.sum((x - 1 - 1e-9) ** 2), [0, 0], constraints=lambda x: [x[0] - x[1]]
    )
    assert solved(problem, {"hessian": "exact", "optimality_tolerance": 1e-12}).x == pytest.approx(
        1 + 1e-9, abs=1e-13
    )
    assert jnp.zeros(1).dtype == jnp.float32
    assert not jax.config.jax_enable_x64
    assert solved(from_jax(lambda x: jnp.sum(jnp.cosh(x - 2)), [0.0], upper=1)).x == 1


def test_a_large_model_is_sparse_and_agrees_with_ipopt():
    steps, h = 400, 5 / 400
    control = np.arange(steps) * 10 // steps

    def constraints(x):
        a, b, u = x[:steps], x[steps : 2 * steps], x[2 * steps :]
        first = jnp.diff(a, prepend=0.0) - h * ((1 - b**2) * a - b + u[control])
        return jnp.concatenate([first, jnp.diff(b, prepend=1.0) - h * a])

    problem = from_jax(
        lambda x: h * jnp.sum(x[:-10] ** 2) + 0.5 * jnp.sum(x[-10:] ** 2),
        np.zeros(2 * steps + 10),
        constraints=constraints,
    )
    own, x = rsqp.load_problem(f"vdp:N={steps}"), np.cos(np.arange(2 * steps + 10))
    assert sparse.issparse(problem.jacobian(x))
    assert abs(problem.jacobian(x) - own.jacobian(x)).max() < 1e-14
    assert solved(problem).x == pytest.approx(
        strategy("peer", "ipopt-exact").solve(Task(own, 60)).x, abs=1e-4
    )
