import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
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


def test_a_model_with_a_reverse_derivative_only():
    def end(rate):
        return odeint(lambda y, t: -rate[0] * y, 1.0, jnp.array([0.0, 1]), rtol=1e-11, atol=1e-12)[
            1
        ]

    problem = from_jax(lambda k: k[0], [0.1], constraints=end, constraint_upper=0.5)
    assert solved(problem).x == pytest.approx(np.log(2), abs=1e-6)
    assert problem.hessian_product is None


def test_a_model_with_a_forward_derivative_only():
    def root(x):
        return jax.lax.while_loop(
            lambda r: abs(r * r - x[0]) > 1e-14, lambda r: (r + x[0] / r) / 2, x[0]
        )

    assert solved(from_jax(lambda x: (root(x) - 2) ** 2, [3.0], lower=2)).x == pytest.approx(
        4, abs=1e-4
    )


def test_constraints_whose_pattern_cannot_be_traced():
    size = 110
    matrix = 3 * np.eye(size) + np.eye(size, k=1)
    problem = from_jax(
        lambda x: x @ x,
        np.zeros(size),
        constraints=lambda x: jnp.linalg.solve(matrix + jnp.diag(x) / 10, jnp.ones(size)) - 0.24,
    )
    expected = 10 * (1 / 0.24 - matrix.sum(axis=1))
    assert solved(problem).x == pytest.approx(expected, abs=1e-5)
