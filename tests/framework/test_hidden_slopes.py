"""Models whose slopes are easy to overlook. Each answer is known in closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import rsqp
import rsqp.frontends.pyomo
from rsqp.cli import main

STEPS = ["reduced-qp", "barrier"]


def soft_constraint(with_derivatives=True):
    """In (x, y, s). The answer is (0.5, 1.5, 0)."""
    derivatives = {
        "gradient": lambda v: np.array([2 * (v[0] - 1), 2 * (v[1] - 2), 1e7]),
        "jacobian": lambda v: np.array([[1.0, 1.0, -1.0]]),
    }
    return rsqp.Problem(
        lambda v: 1e7 * v[2] + (v[0] - 1) ** 2 + (v[1] - 2) ** 2,
        np.zeros(3),
        constraints=lambda v: [v[0] + v[1] - v[2]],
        constraint_lower=[-np.inf],
        constraint_upper=[2],
        lower=[-np.inf, -np.inf, 0],
        **(derivatives if with_derivatives else {}),
    )


def answer(problem, config=None):
    result = rsqp.solve(problem, config)
    assert result.success, result.message
    return result.x


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("with_derivatives", [True, False])
def test_a_steep_slack_hides_no_other_slope(step, with_derivatives):
    x = answer(soft_constraint(with_derivatives), {"step": step})
    assert x == pytest.approx([0.5, 1.5, 0], abs=1e-4)


@pytest.mark.parametrize("preset", ["biegler1995", "waechter2006"])
def test_nor_does_it_under_the_published_methods(preset):
    assert answer(soft_constraint(), preset) == pytest.approx([0.5, 1.5, 0], abs=1e-3)


def test_the_command_solves_a_soft_constraint(tmp_path, capsys):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.s = pyo.Var(bounds=(0, None), initialize=0)
    model.cost = pyo.Objective(expr=1e7 * model.s + (model.x - 1) ** 2 + (model.y - 2) ** 2)
    model.budget = pyo.Constraint(expr=model.x + model.y <= 2 + model.s)
    model.write(str(tmp_path / "soft.nl"))
    assert main(["solve", str(tmp_path / "soft.nl")]) == 0
    assert "f = 0.5 after" in capsys.readouterr().out


@pytest.mark.parametrize("step", STEPS)
def test_a_linear_gain_beside_a_steep_slack(step):
    problem = rsqp.Problem(
        lambda v: 1e6 * v[1] - v[0] / 2,
        np.zeros(2),
        gradient=lambda v: np.array([-0.5, 1e6]),
        constraints=lambda v: [v[0] - v[1]],
        constraint_lower=[-np.inf],
        constraint_upper=[8],
        lower=[0, 0],
    )
    assert answer(problem, {"step": step}) == pytest.approx([8, 0], abs=1e-4)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("gradient", [None, lambda x: np.array([2 * x[0], 2e-7 * (x[1] - 1)])])
def test_a_light_part(step, gradient):
    problem = rsqp.Problem(
        lambda x: x[0] ** 2 + 1e-7 * ((x[1] - 1) ** 2 + 1), [1.0, 0.0], gradient=gradient
    )
    assert answer(problem, {"step": step}) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("size", [1e7, 1e12])
@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_large_variable_from_zero(step, size, has_gradient):
    gradient = (lambda x: 2 * (x / size - 1) / size) if has_gradient else None
    problem = rsqp.Problem(lambda x: 1 + (x[0] / size - 1) ** 2, [0.0], gradient=gradient)
    assert answer(problem, {"step": step}) == pytest.approx([size], rel=1e-3)


@pytest.mark.parametrize("step", STEPS)
def test_differences_that_single_precision_rounds_to_zero(step):
    def objective(x):
        x = x.astype(np.float32)
        return -np.sum(np.float32([1, 2]) * x / (x + np.float32(1e4)))

    problem = rsqp.Problem(objective, np.zeros(2), constraints=lambda x: [x.sum() - 1e4], lower=0)
    first = 1e4 * (2 - 2**0.5) / (1 + 2**0.5)
    assert answer(problem, {"step": step}) == pytest.approx([first, 1e4 - first], abs=30)


@pytest.mark.parametrize("step", STEPS)
def test_a_solver_whose_objective_shrinks(step):
    data = {"weight": 1.0, "target": 1.0}
    problem = rsqp.Problem(
        lambda x: data["weight"] * (x[0] - data["target"]) ** 2,
        [0.0],
        gradient=lambda x: 2 * data["weight"] * (x - data["target"]),
    )
    solver = rsqp.Solver(problem, {"step": step})
    for weight, target in (1, 1), (1e-8, 3), (1e9, -2), (1e-14, 5):
        data.update(weight=weight, target=target)
        result = solver.solve()
        assert result.success and result.x == pytest.approx([target], abs=1e-4)


def solved_by_pyomo(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("rsqp").solve(model))
    return model.x.value


def test_a_kink_at_the_start_is_no_minimum():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 5), initialize=0)
    model.gain = pyo.Objective(expr=abs(model.x) - model.x / 2, sense=pyo.maximize)
    assert solved_by_pyomo(model) == pytest.approx(5)


def test_an_undefined_condition_is_not_a_false_one():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=20)
    model.cost = pyo.Objective(expr=(model.x + 3) ** 2)
    capped = pyo.Expr_if(pyo.log(model.x) <= 5, pyo.log(model.x), 5)
    model.positive = pyo.Constraint(expr=capped >= 0)
    assert solved_by_pyomo(model) == pytest.approx(1, abs=1e-5)


def test_a_variable_without_effect_is_named():
    problem = rsqp.Problem(
        lambda x: 1 + (x[0] - 1) ** 2, [0.0, 0.0], variable_names=["flow", "idle"]
    )
    result = rsqp.solve(problem)
    assert result.success and "idle" in result.message and "flow" not in result.message


@pytest.mark.parametrize("step", STEPS)
def test_looser_tolerances_stop_earlier(step):
    problem = rsqp.Problem(
        lambda x: np.sum(np.cosh(x - np.arange(5)) + (x - 1) ** 4),
        np.full(5, 3.0),
        gradient=lambda x: np.sinh(x - np.arange(5)) + 4 * (x - 1) ** 3,
        lower=0,
    )
    runs = [
        rsqp.solve(problem, {"step": step, "optimality_tolerance": tolerance})
        for tolerance in (1e-2, 1e-6, 1e-10)
    ]
    assert all(run.success for run in runs)
    assert runs[0].nit < runs[1].nit <= runs[2].nit
    best = [brentq(lambda x, i=i: np.sinh(x - i) + 4 * (x - 1) ** 3, 0, 5) for i in range(5)]
    assert runs[1].x == pytest.approx(best, abs=1e-4)


def test_a_mixture_with_an_outlier():
    data, grid = np.append(np.linspace(-2, 2, 200), 15), np.linspace(-2, 15, 30)
    kernel = np.exp(-((data[:, None] - grid) ** 2) / 2)
    problem = rsqp.Problem(
        lambda w: -np.log(kernel @ w).sum(),
        np.full(30, 1 / 30),
        gradient=lambda w: -kernel.T @ (1 / (kernel @ w)),
        constraints=lambda w: [w.sum() - 1],
        jacobian=lambda w: np.ones((1, 30)),
        lower=0,
    )
    weights = problem.x0
    for _ in range(20_000):  # expectation and maximisation
        weights = weights * (kernel.T @ (1 / (kernel @ weights))) / data.size
    result = rsqp.solve(problem)
    assert result.success and result.fun == pytest.approx(problem.objective(weights), abs=1e-2)
    assert result.counts["gradient"] < 300
