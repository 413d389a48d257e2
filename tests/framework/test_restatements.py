"""No restatement of a problem makes a wrong answer pass for a right one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsqp
from restatements import RIGHT, WAYS, restated, with_derivatives

seeds = st.sampled_from(range(1000))  # `integers` would vary with the constants in our source
STEPS = ["reduced-qp", "barrier"]


def assert_is_solved(case, order, config):
    result = rsqp.solve(with_derivatives(case.problem, order), config)
    assert result.success, result.message
    assert case.error(result.x) <= RIGHT


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("way", [way for way in WAYS if way != "100 variables"])
@settings(max_examples=4)
@given(seed=seeds, order=st.sampled_from([1, 2]))
def test_with_derivatives(way, step, seed, order):
    assert_is_solved(restated(way, seed), order, {"step": step})


@pytest.mark.parametrize("way", [way for way in WAYS if way != "100 variables"])
@settings(max_examples=3)
@given(seed=seeds)
def test_without_derivatives(way, seed):
    assert_is_solved(restated(way, seed), 0, None)


@pytest.mark.parametrize("step", STEPS)
@settings(max_examples=2)
@given(seed=seeds)
def test_a_hundred_variables(step, seed):
    assert_is_solved(restated("100 variables", seed), 2, {"step": step})


@pytest.mark.parametrize("way", ["a soft row", "a light part", "f in other units"])
@pytest.mark.parametrize("preset", ["biegler1995", "waechter2006"])
@settings(max_examples=3)
@given(seed=seeds)
def test_a_published_method_may_fail_but_is_not_wrong(way, preset, seed):
    case = restated(way, seed)
    result = rsqp.solve(case.problem, {"preset": preset, "max_iterations": 200})
    assert not result.success or case.error(result.x) <= RIGHT


def test_the_search_needs_no_multipliers():
    case = restated("a light part", 10)
    result = rsqp.solve(case.problem, {"preset": "biegler1995", "max_iterations": 200})
    assert not result.success or case.error(result.x) <= RIGHT


def test_huge_terms_that_cancel_to_an_f_of_zero():
    assert_is_solved(restated("f in other units", 100), 2, {"step": "barrier"})


def test_a_light_part_along_curved_rows_is_not_held_to_the_heavy_parts_penalty():
    assert_is_solved(restated("nonconvex", 6), 1, None)


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_a_solvers_scale_of_f_follows_it_up_and_down(weight):
    data = {"weight": 1.0}
    problem = rsqp.Problem(
        lambda x: data["weight"] * np.sum(np.cosh(x - 1)),
        [3.0, 0.0],
        gradient=lambda x: data["weight"] * np.sinh(x - 1),
    )
    solver = rsqp.Solver(problem)
    first = solver.solve()
    data["weight"] = weight
    again = solver.solve(x0=[3.0, 0.0])
    assert again.success and again.x == pytest.approx([1, 1], abs=1e-4)
    assert again.nit <= 2 * first.nit
