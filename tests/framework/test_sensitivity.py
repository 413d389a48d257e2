import attrs
import numpy as np
import pytest

import rsqp
from rsqp.sensitivity import Sensitivity
from support import nearest, solved

TIGHT = {"optimality_tolerance": 1e-10, "feasibility_tolerance": 1e-12}
SPHERE = {"constraints": lambda x: [x @ x - 1], "jacobian": lambda x: [2 * x]}


@pytest.mark.parametrize("basis", ["qr", "coordinate"])
@pytest.mark.parametrize(
    "fields",
    [{}, {"variable_scale": [8, 1, 0.1]}, {"hessian": lambda x, w: np.eye(3) * (1 + 2 * w)}],
)
def test_the_reduced_hessian_on_a_sphere(basis, fields):
    # The distance from a point at radius 5 has curvature 5 along the unit sphere.
    result = solved(nearest([0, 3, 4], [1, 1, 1], **SPHERE, **fields), TIGHT | {"basis": basis})
    found = Sensitivity(result)
    assert found.reduced_hessian == pytest.approx(5 * np.eye(2), abs=1e-6)
    assert found.directions @ found.directions.T == pytest.approx(
        np.eye(3) - np.outer(result.x, result.x), abs=1e-8
    )
    assert found.second_order == "minimum"


@pytest.mark.parametrize(
    ("problem", "verdict"),
    [
        (nearest([0, 0, 5], [0, 0, -1], **SPHERE), "saddle"),
        (
            rsqp.Problem(lambda x: x[0] ** 2, [1, 1], gradient=lambda x: [2 * x[0], 0]),
            "inconclusive",
        ),
        (
            rsqp.Problem(lambda x: x[0] * x[1], [0, 0], gradient=lambda x: x[::-1], lower=0),
            "inconclusive",
        ),
        (nearest([3, 3], [0, 0], upper=1), "minimum"),
    ],
)
def test_the_second_order_check(problem, verdict):
    assert Sensitivity(solved(problem, {"escape_saddles": False})).second_order == verdict


def test_the_covariance_of_a_linear_fit():
    random = np.random.default_rng(0)
    design, data = random.normal(size=(30, 3)), random.normal(size=30)
    rows = np.hstack([design, -np.eye(30)])  # the predictions are variables too
    problem = rsqp.Problem(
        lambda z: 0.5 * np.sum((z[3:] - data) ** 2),
        np.zeros(33),
        gradient=lambda z: np.append(np.zeros(3), z[3:] - data),
        constraints=lambda z: rows @ z,
        jacobian=lambda z: rows,
    )
    covariance = Sensitivity(solved(problem)).covariance([0, 1, 2], variance=0.04)
    assert covariance == pytest.approx(0.04 * np.linalg.inv(design.T @ design), rel=1e-6)


def test_the_covariance_of_rate_constants_matches_refits():
    fits = np.array(
        [rsqp.solve(rsqp.load_problem(f"kinetics:N=100,seed={seed}")).x[-3:] for seed in range(120)]
    )
    covariance = Sensitivity(solved("kinetics:N=100")).covariance([-3, -2, -1], variance=0.01**2)
    assert np.sqrt(covariance.diagonal()) == pytest.approx(fits.std(axis=0), rel=0.2)


HS71 = rsqp.load_problem("hs71")


@pytest.mark.parametrize(
    ("problem_at", "value"),
    [
        (lambda p: rsqp.load_problem(f"column:feed={p}"), 0.5),
        (lambda p: rsqp.load_problem(f"column:N=300,steam={p}"), 0.02),
        (lambda p: attrs.evolve(HS71, constraint_lower=[p, 40]), 25.0),
        (lambda p: attrs.evolve(HS71, lower=[p, 1, 1, 1]), 1.0),
        (lambda p: attrs.evolve(HS71, lower=[1, 1, p, 1], upper=[5, 5, p, 5]), 3.5),
        (
            lambda p: attrs.evolve(
                HS71, objective=lambda x: HS71.objective(x) + p * x[1], gradient=None
            ),
            0.0,
        ),
    ],
)
def test_the_derivative_matches_solving_again(problem_at, value):
    step = 1e-3 * (value or 1)
    above, below = (solved(problem_at(value + change), TIGHT).x for change in (step, -step))
    found = Sensitivity(solved(problem_at(value), TIGHT)).derivative(problem_at, value)
    expected = (above - below) / (2 * step)
    assert found == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


def test_what_has_no_sensitivity_is_refused():
    with pytest.raises(rsqp.InputError, match="need a solved result"):
        Sensitivity(rsqp.solve(HS71, {"max_iterations": 1}))
    with pytest.raises(rsqp.InputError, match="not the problem that this result solves"):
        Sensitivity(solved(HS71)).derivative(
            lambda p: attrs.evolve(HS71, constraint_lower=[p, 40]), 20.0
        )
    flat = rsqp.Problem(
        lambda x: (x[0] + x[1] - 1) ** 2, [0, 0], gradient=lambda x: [2 * (x.sum() - 1)] * 2
    )
    with pytest.raises(rsqp.InputError, match="not unique"):
        Sensitivity(solved(flat)).covariance([0])
