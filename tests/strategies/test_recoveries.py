"""Each recovery, and each safeguard of the barrier, on a problem that needs it."""

import attrs
import numpy as np
import pytest

import rsqp
from rsqp import Problem
from rsqp.peer import Task
from rsqp.strategy import Globalization, Recovery
from rsqp_strategies.step.barrier import _inertia
from rsqp_strategies.step.barrier._start import centred
from support import history, nearest, solved, strategy

INF = np.inf
SADDLE = Problem(
    lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    [1, 0],
    gradient=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
)
KINKED_VALLEY = Problem(lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, [-1.2, 1])
NO_SLOPE_AT_THE_START = Problem(
    lambda x: (x[0] - 20) ** 2 + (x[1] + 20) ** 2, [0, 0], constraints=lambda x: [x @ x / 100 - 1]
)
# Wächter and Biegler (2000): from here, no step that solves the linearised rows gets feasible.
COUNTEREXAMPLE = Problem(
    lambda x: x[0],
    [-2, 3, 1],
    gradient=lambda x: [1, 0, 0],
    lower=[-INF, 0, 0],
    constraints=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
    jacobian=lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
    hessian=lambda x, weights: np.diag([2 * weights[0], 0, 0]),
)


@pytest.mark.parametrize(
    ("recovery", "problem", "minimum", "step"),
    [
        ("negative-curvature", SADDLE, 0, "reduced-qp"),
        ("nonsmooth", KINKED_VALLEY, 0, "reduced-qp"),
        ("restoration", NO_SLOPE_AT_THE_START, (800**0.5 - 10) ** 2, "reduced-qp"),
        ("restoration", COUNTEREXAMPLE, 1, "barrier"),
    ],
)
def test_the_minimum_is_reached_only_with_the_recovery(recovery, problem, minimum, step):
    def reaches(config):
        result = rsqp.solve(problem, {"step": step} | config)
        return result.success and result.fun == pytest.approx(minimum, abs=1e-5)

    assert reaches({}) and not reaches({"recovery.without": recovery})


def test_a_restart_mends_a_poor_secant_hessian():
    config = {"second_derivatives": False}
    result, iterations = history(problem := rsqp.load_problem("cutest:CSFI2"), config)
    assert result.success and any("restart" in iteration.notes for iteration in iterations)
    limited = config | {"recovery.without": "restart", "max_iterations": 2 * result.nit}
    assert not rsqp.solve(problem, limited).success


def test_raising_the_barrier_parameter_frees_a_start_that_is_far_too_near_its_bounds():
    def iterations(seed, raises):
        random = np.random.default_rng(seed)
        rows = random.normal(size=(30, 60)) * (random.random((30, 60)) < 0.2)
        feasible, costs = (
            1e4 * random.random(60) * (random.random(60) < 0.6),
            1e4 * random.random(60),
        )
        problem = Problem(
            lambda x: costs @ x + x @ x / 2,
            np.zeros(60),
            gradient=lambda x: costs + x,
            lower=0,
            constraints=lambda x: rows @ (x - feasible),
            jacobian=lambda x: rows,
            hessian=lambda x, weights: np.eye(60),
        )
        return solved(problem, {"step": "barrier", "barrier_update.max_raises": raises}).nit

    with_raises, without = (sum(iterations(seed, most) for seed in range(3)) for most in (20, 0))
    assert with_raises < 0.75 * without


def test_without_an_objective_the_end_of_a_restoration_is_a_solution():
    """It is on the bounds, and the barrier would move away from there."""

    @attrs.frozen
    class Failing(Globalization):
        def search(self, state, line):
            return None

    problem = Problem(
        lambda x: 0.0,
        [1.0, 2.0, 3.0],
        gradient=np.zeros_like,
        constraints=lambda x: [x.sum()],
        jacobian=lambda x: [np.ones(3)],
        lower=0,
    )
    result = solved(problem, {"step": "barrier", "globalization": Failing()})
    assert result.x == pytest.approx([0, 0, 0], abs=1e-8) and result.nit <= 10


@pytest.mark.parametrize(("name", "most"), [("HIMMELBJ", 50), ("LEWISPOL", 70)])
def test_the_dual_regularization_damps_steps_that_the_bounds_cut_short(name, most):
    problem = rsqp.load_problem(f"cutest:{name}")
    config = {"step": "barrier", "max_iterations": most}
    solved(problem, config)
    assert not rsqp.solve(problem, config | {"step.dual_regularization": 0}).success


def test_the_dual_regularization_vanishes_with_the_barrier_parameter(monkeypatch):
    used, attempt = [], _inertia._Trials.attempt

    def recorded(self, *, primal, dual):
        used.append(dual / min(1.0, self._here.point.largest_violation))
        return attempt(self, primal=primal, dual=dual)

    monkeypatch.setattr(_inertia._Trials, "attempt", recorded)
    solved(rsqp.load_problem("vdp-control:N=100"), {"step": "barrier"})
    assert used[0] == pytest.approx(1e-6) and used[-1] < 1e-14


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize("globalization", ["trust-region", "watchdog"])
def test_the_filter_combines_with_any_search(step, globalization):
    config = {"step": step, "globalization": globalization, "acceptance": "filter"}
    for name in ("hs7", "hs71", "maratos"):
        result = solved(problem := rsqp.load_problem(name), config)
        assert result.fun == pytest.approx(problem.best_objective, abs=1e-5)
        assert result.strategies["acceptance"] == ("filter",)


@pytest.mark.parametrize("name", ["vdp-path:N=100", "vdp-control:N=100", "heat-box:N=10"])
def test_waechter2006_takes_about_as_many_iterations_as_ipopt(name):
    problem = rsqp.load_problem(name)
    theirs = strategy("peer", "ipopt-exact", tolerance=1e-7).solve(Task(problem, time_limit=60))
    ours = solved(problem, "waechter2006")
    assert ours.x == pytest.approx(theirs.x, abs=2e-2)
    assert ours.nit <= 1.2 * theirs.iterations + 2


def test_no_iteration_is_missing_from_the_log_of_a_restoration():
    result, iterations = history(COUNTEREXAMPLE, "waechter2006")
    assert [iteration.number for iteration in iterations] == [*range(1, result.nit + 1)]
    assert any("restoration" in iteration.notes for iteration in iterations)


def test_a_restoration_takes_a_step_though_its_start_would_pass():
    """New slacks alone can satisfy the filter, and then nothing had been tried."""

    class Lenient(type(strategy("acceptance", "filter"))):
        def is_restored(self, state, line, point):
            return True

    config = {"step": "barrier", "acceptance": Lenient, "restoration": "least-squares"}
    result = solved(COUNTEREXAMPLE, config | {"recovery": ["restoration"]})
    assert result.fun == pytest.approx(1, abs=1e-5)


def test_the_barrier_resumes_without_undoing_a_restoration():
    points = []

    @attrs.frozen
    class Keep(Recovery):
        def at_solution(self, situation):
            points.append(situation.iterate.point)
            yield from ()

    row = {"constraints": lambda x: [x.sum() - 1], "jacobian": lambda x: [[1, 1]], "lower": 0}
    solved(nearest([2, -1], [0.5, 0.5], **row), {"recovery": [Keep]})
    assert points[0].x == pytest.approx([1, 0], abs=1e-9)
    assert centred(points[0], parameter=0.1, push=0.01).point.violation < 1e-5


def test_the_error_in_a_long_step_does_not_pass_for_a_blocked_violation():
    class Inexact(type(strategy("kkt_solver", "dense"))):
        def analyze(self, pattern, size):
            exact = super().analyze(pattern, size)
            solve, exact.solve = exact.solve, lambda right: solve(right) * [1 + 1e-10, 1, 1]
            return exact

    row = {"constraints": lambda x: [x[0] - x[1] - 2e-6], "jacobian": lambda x: [[1, -1]]}
    problem = nearest([1e5, 1e5], [0, 0], hessian=lambda x, weights: np.eye(2), **row)
    config = {"step": "barrier", "kkt_solver": Inexact, "scaling": "none", "max_step": INF}
    assert solved(problem, config | {"recovery": []}).x == pytest.approx([1e5, 1e5])


def test_the_watchdog_ends_a_run_of_steps_that_the_filter_cuts():
    problem, config = rsqp.load_problem("cutest:HS9"), {"step": "barrier"}
    result, iterations = history(problem, config)
    assert result.fun == pytest.approx(-0.5) and any("watchdog" in i.notes for i in iterations)
    assert 2 * result.nit < solved(problem, config | {"globalization.patience": 0}).nit


def test_the_watchdog_goes_back_if_its_steps_lead_nowhere():
    problem = rsqp.load_problem("cutest:ROSENMMX")
    # Without that shift, no step of this model is bad enough to go back from.
    result, iterations = history(problem, {"step": "barrier", "step.shift_slacks": True})
    assert result.fun == pytest.approx(-44) and any("roll-back" in i.notes for i in iterations)


def test_at_a_cusp_a_negligible_violation_waits_for_the_reduced_gradient():
    problem = rsqp.load_problem("cutest:ORTHRDS2")
    config = {"second_derivatives": False, "max_iterations": 50}
    assert solved(problem, config).fun == pytest.approx(problem.best_objective, rel=1e-6)
    assert not rsqp.solve(problem, config | {"step.negligible_violation": 0}).success


def test_a_square_system_with_freedom_left_does_not_creep_up_to_a_bound():
    assert solved("cutest:HS55").nit < 10


def test_the_barrier_resumes_with_fitted_multipliers():
    """With none, it leaves the feasible set after each restoration as it did before it."""
    assert solved("cutest:HS27", {"step": "barrier"}).fun == pytest.approx(0.04)


def test_a_linear_objective_over_curved_inequalities_begins_with_a_modest_step():
    """Without multipliers W is zero, and the linear program's step leaves the minimum's basin."""
    assert solved("cutest:COSHFUN", {"hessian": "exact"}).fun == pytest.approx(-0.770831, abs=1e-5)
