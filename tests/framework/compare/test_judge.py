import attrs
import numpy as np
import pytest
from scipy import sparse

import rsqp
from restatements import RIGHT, restated
from rsqp.compare import judge
from support import nearest, with_rows


@pytest.mark.parametrize(
    ("fields", "x", "solved"),
    [
        ({"upper": 1}, [1, 1], True),
        ({"upper": 1}, [1 + 5e-7, 1], True),
        ({"upper": 1}, [1 + 2e-6, 1], False),
        ({"upper": 1}, [1 - 5e-5, 1], True),
        ({"upper": 1}, [1 - 1e-3, 1], False),  # complementarity
        ({"lower": 1}, [1, 1], False),  # the multipliers' sign
        ({"lower": 1, "upper": 1}, [1, 1], True),
        ({}, [3, 3 + 9e-5], True),
        ({}, [3, 3 + 2e-4], False),
        ({"best_objective": 0}, [3, 3 + 2e-4], True),
        ({"best_objective": 1}, [3, 3.1], False),
        ({}, [3, np.nan], False),
        ({}, [3], False),
        ({"constraints": lambda x: x[:1] + x[1:]}, [0, 0], True),
        ({"constraints": lambda x: x[:1] + x[1:]}, [1, -1], False),
        ({"constraints": lambda x: x[:1] + x[1:], "constraint_upper": 0}, [0, 0], True),
        ({"constraints": lambda x: x[:1] + x[1:], "constraint_lower": 0}, [0, 0], False),
    ],
)
def test_small_points(fields, x, solved):
    assert judge(nearest([3, 3], [0, 0], **fields), x).solved is solved


def test_a_large_problem_with_bounds_and_redundant_rows():
    problem = rsqp.load_problem("vdp-path:N=2000")
    best = rsqp.solve(problem).x
    tighter = rsqp.solve(
        attrs.evolve(problem, lower=np.append(problem.lower[:-10], np.full(10, 0.1)))
    ).x
    doubled = with_rows(problem, sparse.vstack([sparse.eye_array(4000)] * 2))
    for form in (problem, doubled):
        assert judge(form, best).solved
        verdict = judge(form, tighter)
        assert verdict.infeasibility < 1e-7
        assert not verdict.solved


@pytest.mark.parametrize("multiplier", [-2.0, 2.0, 0.0, -1e9, np.nan])
def test_no_certificate_makes_a_wrong_point_right_or_a_right_one_wrong(multiplier):
    row = {"constraints": lambda x: x[:1], "jacobian": lambda x: [[1, 0]]}
    assert judge(nearest([3, 3], [0, 0], constraint_upper=1, **row), [1, 3], [multiplier]).solved
    for limits in ({"constraint_lower": 1}, {"constraint_upper": 2}):
        assert not judge(nearest([3, 3], [0, 0], **limits, **row), [1, 3], [multiplier]).solved


@pytest.mark.parametrize("way", ["a soft row", "a light part", "f in other units", "nonconvex"])
@pytest.mark.parametrize("seed", range(4))
def test_the_judge_passes_the_answer_and_not_the_start(way, seed):
    case = restated(way, seed)
    x = rsqp.solve(case.problem).x
    assert case.error(x) <= RIGHT and judge(case.problem, x).solved
    assert not judge(case.problem, case.problem.x0).solved


def test_a_steep_slack_hides_no_slope_from_the_judge():
    problem = rsqp.Problem(
        lambda v: 1e7 * v[2] + (v[0] - 1) ** 2 + (v[1] - 2) ** 2,
        np.zeros(3),
        gradient=lambda v: np.array([2 * (v[0] - 1), 2 * (v[1] - 2), 1e7]),
        constraints=lambda v: [v[0] + v[1] - v[2]],
        constraint_upper=2,
        lower=[-np.inf, -np.inf, 0],
    )
    assert judge(problem, [0.5, 1.5, 0]).solved
    assert not judge(problem, [0, 0, 0]).solved
    assert not judge(problem, [1, 1, 0]).solved


@pytest.mark.parametrize(("x", "solved"), [([0, 1], True), ([0, 0], False), ([0, 0.9], False)])
def test_the_judge_looks_at_a_light_part_though_f_is_near_the_best(x, solved):
    problem = rsqp.Problem(
        lambda x: x[0] ** 2 + 1e-7 * ((x[1] - 1) ** 2 + 1),
        [1.0, 0.0],
        gradient=lambda x: np.array([2 * x[0], 2e-7 * (x[1] - 1)]),
        best_objective=1e-7,
    )
    assert judge(problem, x).solved == solved


def test_a_drift_along_a_flat_valley_is_no_way_down():
    """f can fall by 1e-10 of itself if y grows by a hundredth, and never by more than 1e-8."""
    problem = rsqp.Problem(
        lambda v: v[0],
        [2.0, 1.0],
        gradient=lambda v: np.array([1.0, 0.0]),
        constraints=lambda v: [v[0] - 1 - 1 / v[1]],
        jacobian=lambda v: np.array([[1.0, v[1] ** -2]]),
    )
    assert judge(problem, [1 + 1e-8, 1e8]).solved
    assert not judge(problem, [1 + 1e-2, 1e2]).solved


def test_a_violation_that_is_small_beside_its_rows_terms_buys_no_lower_point():
    """Only y = 0 is feasible."""
    problem = rsqp.Problem(
        lambda v: -v[1],
        [1.0, 0.0],
        gradient=lambda v: np.array([0.0, -1.0]),
        constraints=lambda v: [1e8 * (v[0] - 1) + v[1] ** 2],
        jacobian=lambda v: np.array([[1e8, 2 * v[1]]]),
        lower=[1, -np.inf],
        best_objective=0.0,
    )
    assert judge(problem, [1, 0]).solved
