"""A `Solver` gives what a new solve would, with less work."""

import gc
import pickle
import runpy

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsqp
from rsqp.sensitivity import Sensitivity
from rsqp_strategies.kkt_solver.qdldl import QDLDL
from support import ROOT, solved

CIRCLE = rsqp.Problem(
    lambda x, p: 0.5 * np.sum((x - p) ** 2),
    [1.0, 0.5, 0.2],
    gradient=lambda x, p: x - p,
    constraints=lambda x, p: [x @ x, x[2] - x[0]],
    jacobian=lambda x, p: [2 * x, [-1, 0, 1]],
    hessian=lambda x, weights, p: np.eye(3) * (1 + 2 * weights[0]),
    constraint_lower=[-np.inf, -9],
    constraint_upper=[1, 9],
)


def anew(p, **limits):
    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    fields = {n: lambda *given, n=n: getattr(CIRCLE, n)(*given, np.array(p)) for n in names}
    return rsqp.solve(attrs.evolve(CIRCLE, **fields, **limits))


CHANGES = [
    {"lower": -np.inf, "upper": np.inf},
    {"lower": [0.1, -np.inf, -1], "upper": [0.1, 0.5, np.inf]},  # a fixed variable
    {"lower": 0, "upper": 0.5},
    {"lower": 2, "upper": 3},  # infeasible
    {"constraint_lower": [-np.inf, 0.1], "constraint_upper": [1, 0.1]},  # an equality
    {"constraint_lower": [-np.inf, -9], "constraint_upper": [2, np.inf]},
    {},
]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(CHANGES), min_size=4, max_size=4),
    st.sampled_from(["reduced-qp", "barrier"]),
)
def test_any_run_of_changes_gives_the_answers_of_new_solves(changes, step):
    solver, limits = rsqp.Solver(CIRCLE, {"step": step}, parameters=[1, 2, 3]), {}
    for turn, change in enumerate(changes):
        p, limits = [1 + turn, 2 - turn, 3], limits | change
        ours, theirs = solver.solve(parameters=p, **change), anew(p, **limits)
        assert ours.status_name == theirs.status_name
        if theirs.success:
            assert ours.fun == pytest.approx(theirs.fun, rel=1e-5)
            assert ours.multipliers.constraints == pytest.approx(
                theirs.multipliers.constraints, abs=1e-2
            )


@pytest.mark.parametrize("name", ["vdp-path:N=300", "vdp-control:N=300", "hs71"])
def test_it_goes_on_from_its_last_solution_and_a_new_start_is_a_new_solve(name):
    problem = rsqp.load_problem(name)
    solver = rsqp.Solver(problem)
    first, again, cold = solver.solve(), solver(), solver.solve(problem.x0)
    assert (
        first.success and again.success and again.nit <= (0 if "basis" in first.strategies else 3)
    )
    assert (cold.nit, cold.fun) == (first.nit, pytest.approx(first.fun))
    estimates = first.multipliers.constraints, first.multipliers.bounds
    assert solver.solve(first.x + 1e-6, multipliers=estimates).nit < first.nit


def test_the_patterns_are_analysed_once():
    analysed = []

    @attrs.frozen
    class Counting(QDLDL):
        def analyze(self, pattern, size):
            analysed.append(pattern.shape)
            return super().analyze(pattern, size)

    problem = rsqp.load_problem("vdp-control:N=100")
    solver = rsqp.Solver(problem, {"kkt_solver": Counting()})
    solver.solve()
    count = len(analysed)
    assert solver.solve(
        upper=np.where(np.isfinite(problem.upper), 0.9 * problem.upper, np.inf)
    ).success
    assert len(analysed) == count > 0


def test_an_earlier_result_keeps_its_own_parameters():
    solver = rsqp.Solver(CIRCLE, parameters=[0, 3, 4])
    first = solver.solve()
    solver.solve(parameters=[0, 6, 8])
    assert first.multipliers.constraints == pytest.approx([-2, 0], abs=1e-6)
    assert np.linalg.eigvalsh(Sensitivity(first).reduced_hessian).min() > 0
    assert pickle.loads(pickle.dumps(first)).fun == first.fun


def test_a_limit_returns_the_best_point_and_the_next_call_goes_on():
    problem = rsqp.load_problem("vdp:N=100")
    solver = rsqp.Solver(problem, {"max_iterations": 1})
    results = [solver.solve() for _ in range(12)]
    assert results[0].status_name == "iteration_limit" and results[-1].success
    assert results[-1].fun == pytest.approx(solved(problem).fun)


def test_nothing_piles_up():
    solver, counts = rsqp.Solver(CIRCLE, parameters=[1, 2, 3]), []
    for turn in range(120):
        solver.solve(parameters=[1, 2 + np.sin(turn), 3])
        if turn in (19, 119):
            gc.collect()
            counts.append(sum(type(own).__name__ == "Evaluator" for own in gc.get_objects()))
    assert counts[1] <= counts[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"parameters": [1, 2]}, r"parameters: expected shape \(3,\)"),
        ({"parameters": [1, 2, np.nan]}, "NaN"),
        ({"x0": [1, 2]}, "x0: expected"),
        ({"lower": 2, "upper": 1}, "No value lies within"),
        ({"constraint_upper": [1, 2, 3]}, "expected a number or shape"),
        ({"x0": [0, 0, 1], "multipliers": ([1, 2, 3], 0)}, "3 constraints"),
    ],
)
def test_a_bad_change_is_refused_and_forgotten(change, words):
    solver = rsqp.Solver(CIRCLE, parameters=[0, 3, 4])
    solver.solve()
    with pytest.raises(rsqp.InputError, match=words):
        solver.solve(**change)
    assert solver.solve().x == pytest.approx([0, 0.6, 0.8], abs=1e-6)


def test_the_objective_is_called_before_the_constraints_and_the_gradient_before_the_jacobian():
    left = {}

    def objective(x):
        left["value"] = x @ x - 1
        return x.sum()

    def gradient(x):
        left["slope"] = 2 * x
        return np.ones(2)

    rows = {"type": "eq", "fun": lambda x: left["value"], "jac": lambda x: left["slope"]}
    assert rsqp.minimize(objective, [1, -2], jac=gradient, constraints=rows).fun == pytest.approx(
        -(2**0.5)
    )


def test_an_infinite_slope_in_a_fixed_variable_does_no_harm():
    problem = rsqp.Problem(
        lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2,
        [0, 0],
        gradient=lambda x: [np.inf, 2 * (x[1] - 1)],
        constraints=lambda x: [np.sqrt(x[0]) + x[1]],
        jacobian=lambda x: [[np.nan, 1]],
        constraint_upper=0.5,
        lower=[0, -9],
        upper=[0, 9],
    )
    assert rsqp.solve(problem).x == pytest.approx([0, 0.5])


def test_the_control_example_reaches_its_set_points_and_draws_them(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "predictive_control.py"))
    rows = example["closed_loop"]()
    assert rows[[29, 59], 1] == pytest.approx([2, 1], abs=0.05)
    example["plot"](rows, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
