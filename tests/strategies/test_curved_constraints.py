"""The barrier step where long steps leave the linearised constraints far behind."""

import casadi as ca
import numpy as np
import pytest

from rsqp.frontends.casadi import from_nlp
from support import solved


def charges_on_a_sphere(count, seed):
    points = ca.SX.sym("points", count, 3)
    first, second = (own.tolist() for own in np.triu_indices(count, 1))
    energy = ca.sum1(ca.sum2((points[first, :] - points[second, :]) ** 2) ** -0.5)
    start = np.random.default_rng(seed).normal(size=(count, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    nlp = {"x": ca.vec(points), "f": energy, "g": ca.sum2(points**2)}
    return from_nlp(nlp, x0=start.ravel("F"), lbg=1, ubg=1)


def test_the_funnel_keeps_a_run_from_leaving_the_sphere_again_and_again():
    problems = [charges_on_a_sphere(60, seed) for seed in range(3)]
    narrowed = [solved(problem) for problem in problems]
    wide = [solved(problem, {"acceptance.funnel": 1}) for problem in problems]
    # The least known energy. Other local minima lie just above it.
    assert [own.fun for own in narrowed] == pytest.approx([1543.8304] * 3, rel=2e-4)
    assert sum(own.nit for own in narrowed) < 0.9 * sum(own.nit for own in wide)


def test_the_primal_regularization_does_not_hold_back_a_huge_slack():
    """The row is inactive, and x must move its value by 1e6 while W is indefinite."""
    x = ca.SX.sym("x")
    nlp = {"x": x, "f": ca.cos(x), "g": 1e6 * x**2}
    config = {"step": "barrier", "scaling": "none", "barrier_update": "monotone"}
    problem = from_nlp(nlp, x0=0.5, lbg=0)
    result = solved(problem, config)
    assert result.fun == pytest.approx(-1)
    assert result.nit < solved(problem, config | {"step.shift_slacks": True}).nit / 2
