"""Without derivatives, the calls that come after the answer has been found."""

import attrs
import numpy as np
import pytest
from scipy import special

import rsqp
from support import history, solved


def poisson_regression(seed):
    rng = np.random.default_rng(seed)
    data = np.column_stack([np.ones(500), rng.normal(50, 10, 500), *rng.normal(size=(3, 500))])
    counts = rng.poisson(np.exp(data @ [-1, 0.03, 0.4, 0.5, 0]))

    def likelihood(p):
        with np.errstate(over="ignore"):
            return np.sum(np.exp(data @ p) - counts * (data @ p) + special.gammaln(counts + 1))

    return rsqp.Problem(
        likelihood, np.zeros(5), gradient=lambda p: (np.exp(data @ p) - counts) @ data
    )


def test_likelihoods_of_five_parameters():
    calls = []
    for seed in range(4):
        problem = poisson_regression(seed)
        result = rsqp.solve(attrs.evolve(problem, gradient=None))
        assert result.success and result.x == pytest.approx(solved(problem).x, abs=1e-6)
        calls.append(result.counts["objective"])
    assert np.mean(calls) < 250


def test_forward_and_central_differences_that_agree_spare_the_table_of_noise():
    result = rsqp.solve(rsqp.Problem(lambda x: x[0] + 2 * x[1], [1.0, 1.0], lower=0.5))
    assert result.x == pytest.approx([0.5, 0.5])
    assert result.counts["objective"] <= 3 * (result.nit + 1) + 4  # two a variable at the end


def test_no_fall_is_bought_with_the_violation_that_is_allowed():
    """Its solutions form a curve, along which the multipliers change."""
    problem = attrs.evolve(
        rsqp.load_problem("cutest:CSFI2"), gradient=None, jacobian=None, hessian=None
    )
    result, iterations = history(problem)
    assert result.fun == pytest.approx(55.0176056, abs=1e-6)
    assert sum("lower-point" in own.notes for own in iterations) <= 1


@pytest.mark.parametrize("seed", range(6))
def test_a_long_step_up_a_steep_wall_is_not_taken_for_exact(seed):
    """f is quadratic in the mean, so every step agrees, but the values out there are rounded."""
    data = 1e-8 * np.random.default_rng(seed).normal(0.6, 0.2, 500)

    def likelihood(x):
        return np.sum(np.log(x[1] / 1e-8) + 0.5 * ((data - x[0]) / x[1]) ** 2)

    result = rsqp.solve(rsqp.Problem(likelihood, [5e-9, 1e-9], lower=[-np.inf, 1e-11]))
    assert result.success and result.x == pytest.approx([data.mean(), data.std()], rel=1e-6, abs=0)
