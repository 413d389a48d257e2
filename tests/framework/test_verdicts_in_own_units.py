"""`infeasible` and `unbounded` rest neither on the start's scales nor on rounding far out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

import rsqp

STEPS = ["reduced-qp", "barrier"]


def linear_program(seed):
    """It is feasible and bounded, and its last row is a combination of the others."""
    random = np.random.default_rng(seed)
    size = random.integers(4, 10)
    rows = random.normal(size=(random.integers(1, size - 1), size))
    rows = np.vstack([rows, random.normal(size=len(rows)) @ rows])
    right = rows @ random.uniform(0.5, 2, size)
    costs = random.normal(size=len(rows)) @ rows + random.uniform(0.1, 1, size)
    best = linprog(costs, A_eq=rows, b_eq=right).fun
    sizes, factors = 10 ** random.uniform(-3, 3, size), 10 ** random.uniform(-3, 3, len(rows))
    rows, right, costs = factors[:, None] * rows / sizes, factors * right, costs / sizes
    problem = rsqp.Problem(
        lambda x: costs @ x,
        np.zeros(size),
        gradient=lambda x: costs,
        constraints=lambda x: rows @ x - right,
        jacobian=lambda x: rows,
        hessian=lambda x, weights: np.zeros((size, size)),
        lower=0,
    )
    return problem, best


@pytest.mark.parametrize("step", STEPS)
@settings(max_examples=25)
@given(seed=st.sampled_from(range(1000)))
def test_linear_programs_agree_with_highs(step, seed):
    problem, best = linear_program(seed)
    result = rsqp.solve(problem, {"step": step})
    assert result.success, result.message
    assert result.fun == pytest.approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", [314, 331, 366, 436, 513])
def test_a_dependent_row_is_found_though_rounding_hides_its_zero_pivot(seed):
    problem, best = linear_program(seed)
    result = rsqp.solve(problem, {"step": "barrier", "max_iterations": 50})
    assert result.success and result.fun == pytest.approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(("gap", "status"), [(1.0, "infeasible"), (0.0, "unbounded")])
def test_a_ray_proves_nothing_unless_the_model_is_feasible(step, gap, status):
    rows = np.array([[1.0, -1.0], [-1.0, 1.0]])
    problem = rsqp.Problem(
        lambda x: -x.sum(),
        [0.0, 0.0],
        gradient=lambda x: -np.ones(2),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, weights: np.zeros((2, 2)),
        constraint_lower=[gap, -0.5],
        constraint_upper=[np.inf, np.inf],
    )
    assert rsqp.solve(problem, {"step": step}).status_name == status


def pose(angles):
    """The position and the frame at the end of an arm whose links lie along z."""
    frame, position = np.eye(3), np.zeros(3)
    for angle, axis in zip(angles, np.eye(3)[[2, 1, 1, 2, 1, 2]], strict=True):
        frame = frame @ Rotation.from_rotvec(angle * axis).as_matrix()
        position = position + 0.3 * frame[:, 2]
    return np.append(position, frame)


def pose_jacobian(angles):
    """Exact, since each entry is a sine of each angle."""
    turns = np.pi / 2 * np.eye(6)
    return np.column_stack([(pose(angles + turn) - pose(angles - turn)) / 2 for turn in turns])


@pytest.mark.parametrize("start", [np.zeros(6), np.pi * np.array([0, 1, 0, 1, 0, 1])])
@pytest.mark.parametrize("seed", range(8))
def test_an_arm_leaves_its_singular_pose(start, seed):
    target = pose(np.random.default_rng(seed).uniform(-2, 2, 6))
    problem = rsqp.Problem(
        lambda x: 0.0,
        start,
        gradient=np.zeros_like,
        constraints=lambda x: pose(x) - target,
        jacobian=pose_jacobian,
    )
    result = rsqp.solve(problem)
    assert result.success, result.message
    assert pose(result.x) == pytest.approx(target, abs=1e-6)
