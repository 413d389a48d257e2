"""What flowsheets need: Newton's method within bounds, and indifference to units."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import rsqp
from rsqp.compare import judge
from support import history, in_other_units, nearest, solved

KINETICS, COLUMN = rsqp.load_problem("kinetics:N=40"), rsqp.load_problem("column:N=30")


def rescaled(problem, seed):
    random, count = np.random.default_rng(seed), problem.constraints(problem.x0).size
    sizes, rows = (10 ** random.uniform(-8, 8, size) for size in (problem.x0.size, count))
    return in_other_units(problem, sizes, rows), sizes


def simulation(problem, decisions):
    """The square system that is left when the last variables are fixed at their optimum."""
    lower, upper = (
        np.broadcast_to(ends, problem.x0.shape).copy() for ends in (problem.lower, problem.upper)
    )
    lower[-decisions:] = upper[-decisions:] = solved(problem).x[-decisions:]
    return attrs.evolve(problem, lower=lower, upper=upper)


@pytest.mark.parametrize("problem", [KINETICS, COLUMN], ids=["kinetics", "column"])
@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_units_change_neither_the_answer_nor_much_of_the_work(problem, seed):
    plain, (other, sizes) = rsqp.solve(problem), rescaled(problem, seed)
    result = rsqp.solve(other)
    assert result.success
    assert result.x / sizes == pytest.approx(plain.x, rel=1e-3, abs=1e-5)
    assert result.nit <= 2 * plain.nit + 6


@pytest.mark.parametrize("seed", range(4))
def test_a_square_system_costs_newtons_method_in_any_units(seed):
    square = simulation(COLUMN, 2)
    plain, (result, iterations) = solved(square), history(rescaled(square, seed)[0])
    assert result.success
    assert all(iteration.notes == ("newton",) for iteration in iterations)
    assert abs(result.nit - plain.nit) <= 2
    assert result.counts["jacobian"] == result.nit + 1
    assert result.counts["hessian"] == 0


def test_a_variable_on_its_bound_does_not_block_the_others():
    # At the start Newton's step takes the flow below zero. At the solution the flow is 1.
    problem = rsqp.Problem(
        lambda x: 0.0,
        [0, 0],
        lower=[-np.inf, 0],
        constraints=lambda x: [x[0] - 2, x[1] - (x[0] - 1) ** 2],
    )
    result, iterations = history(problem)
    assert result.success
    assert result.x == pytest.approx([2, 1])
    assert {note for iteration in iterations for note in iteration.notes} <= {
        "newton",
        "central-differences",
    }


def test_a_duty_that_starts_at_zero_gets_its_scale_on_the_way():
    problem = rsqp.Problem(
        lambda x: (x[0] - 3) ** 2 + 1e-8 * x[1],
        [1, 0],
        gradient=lambda x: [2 * (x[0] - 3), 1e-8],
        constraints=lambda x: [x[1] - 5e7 * (x[0] - 1) ** 2],
        jacobian=lambda x: [[-1e8 * (x[0] - 1), 1]],
    )
    result, iterations = history(problem)
    assert result.x == pytest.approx([7 / 3, 8e8 / 9], rel=1e-6)
    assert any("rescaled" in iteration.notes for iteration in iterations)
    fixed = rsqp.solve(
        problem, {"step": "reduced-qp", "scaling.drift": 1e300, "max_iterations": 2 * result.nit}
    )
    assert not fixed.success


def test_a_run_that_converges_fast_pays_for_no_new_scales():
    result, iterations = history(rsqp.load_problem("heat:N=20"), {"second_derivatives": False})
    assert max(abs(iteration.x).max() for iteration in iterations) > 100  # from a scale of 1
    assert result.success
    assert result.counts["factorizations"] <= result.nit + 2  # one is the first scaling's


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_a_violation_at_the_rounding_floor_is_solved_and_a_larger_one_is_not(step):
    def balance(offset):
        rows = {
            "constraint_lower": [1 / 512, 3 + offset],
            "constraint_upper": [1 / 512, 3 + offset],
        }
        values = {
            "constraints": lambda x: [1e13 * x[0] ** 2 - 2e13, x[1]],  # a multiple of 1/256
            "jacobian": lambda x: np.diag([2e13 * x[0], 1]),
        }
        return nearest([0, 0], [1, 1], upper=3, **values, **rows)

    result = solved(balance(0), {"step": step})
    assert result.infeasibility > 1e-6
    assert not judge(balance(0), result.x * [1 + 1e-13, 1]).solved
    assert rsqp.solve(balance(1e-3), {"step": step}).violated == ("constraints[1]",)


def test_a_chain_of_large_gains_is_not_taken_for_lost_rank():
    matrix = sparse.block_diag([np.eye(4) - 1e4 * np.eye(4, k=-1)] * 40, format="csr")
    right = np.tile([1.0, 0, 0, 0], 40)
    rows = {"constraints": lambda x: matrix @ x - right, "jacobian": lambda x: matrix}
    result = solved(rsqp.Problem(lambda x: 0.0, np.zeros(160), gradient=np.zeros_like, **rows))
    assert result.x == pytest.approx(np.tile([1, 1e4, 1e8, 1e12], 40))
    assert result.counts["factorizations"] <= 3


@pytest.mark.parametrize("solver", ["superlu", "klu"])
@pytest.mark.parametrize("length", [100, 400])
def test_the_first_basis_of_unstable_recurrences_takes_few_factorizations(solver, length):
    chain = sparse.diags_array([-1.0, 1.0, 0.3], offsets=[0, 1, 2], shape=(length - 2, length))
    matrix = sparse.block_diag([chain] * 10, format="csr")
    rows = {"constraints": lambda x: matrix @ x - 1, "jacobian": lambda x: matrix}
    problem = nearest(np.zeros(10 * length), np.zeros(10 * length), **rows)
    result = solved(problem, {"step": "reduced-qp", "linear_solver": solver})
    assert result.counts["factorizations"] <= 4


def infeasible_chain():
    problem = rsqp.load_problem("vdp:N=200")
    return attrs.evolve(problem, lower=0.9, upper=1.0)


def test_least_squares_logs_its_steps_and_counts_its_factorizations():
    config = {"restoration": "least-squares", "step": "reduced-qp"}
    result, iterations = history(infeasible_chain(), config)
    own = [iteration for iteration in iterations if "least-squares" in iteration.notes]
    assert result.status_name == "infeasible"
    assert 1 < len(own) < result.counts["factorizations"]
    assert [iteration.number for iteration in iterations] == list(range(1, len(iterations) + 1))


def test_a_restoration_stops_for_a_callback_and_for_the_iteration_limit():
    square = simulation(COLUMN, 2)
    assert rsqp.solve(square, callback=lambda iteration: True).nit == 1
    result = rsqp.solve(square, {"max_iterations": 1})
    assert (result.status_name, result.nit) == ("iteration_limit", 1)


def test_scales_may_be_given_for_some_variables_only():
    scales = {"variable_scale": [1e-9, np.nan], "constraint_scale": [np.nan]}
    problem = rsqp.Problem(
        lambda x: (1e9 * x[0] - 2) ** 2, [0, 0], constraints=lambda x: [x[1] - 1], **scales
    )
    assert solved(problem).x == pytest.approx([2e-9, 1], rel=1e-6)


def test_a_start_at_the_tip_of_a_norm():
    def jacobian(x):
        with np.errstate(invalid="ignore"):
            return [x / np.linalg.norm(x)]

    problem = nearest(
        [3, 4], [0, 0], constraints=lambda x: [np.linalg.norm(x) - 1], jacobian=jacobian
    )
    assert solved(problem).x == pytest.approx([0.6, 0.8], abs=1e-6)


def test_a_row_of_tiny_terms_is_solved_though_the_start_meets_the_tolerance():
    """Stokes's law, for a particle's size."""
    problem = rsqp.Problem(
        lambda x: 0.0,
        [1.2018e-5],
        constraints=lambda x: 15000 * x**2 - 2.16e-6,
        jacobian=lambda x: [30000 * x],
    )
    result = rsqp.solve(problem)
    assert result.success and result.x == pytest.approx([1.2e-5], rel=1e-5)
