"""The barrier step keeps every promise that the reduced step makes."""

import attrs
import numpy as np
import pytest
from scipy import optimize, sparse

import rsqp
from rsqp.sensitivity import Sensitivity
from rsqp.strategy import Centrality
from rsqp.testing import check_strategy
from support import ROOT, history, names, nearest, solved, spied, strategy, with_rows

BARRIER = {"step": "barrier"}
HS71 = rsqp.load_problem("hs71")
CONTROL = rsqp.load_problem("vdp-control:N=100")


def sources(problem, config):
    result, iterations = history(problem, BARRIER | config)
    assert result.success
    return result, {iteration.cross_term for iteration in iterations}


@pytest.mark.parametrize("curvature", ["differences", "lbfgs"])
def test_it_conforms_from_first_derivatives(curvature):
    assert check_strategy(strategy("step", "barrier", curvature=curvature)) is None


@pytest.mark.parametrize("penalty", names("penalty"))
@pytest.mark.parametrize("globalization", names("globalization"))
def test_it_runs_with_each_penalty_and_globalization(penalty, globalization):
    config = BARRIER | {"penalty": penalty, "globalization": globalization}
    for name in ("hs7", "hs40", "hs71", "maratos"):
        problem = rsqp.load_problem(name)
        assert solved(problem, config).fun == pytest.approx(problem.best_objective, abs=1e-5)


def test_each_source_of_curvature_gives_the_reduced_steps_solution():
    best = solved(CONTROL, {"step": "reduced-qp"}).fun
    pattern = CONTROL.hessian(CONTROL.x0 + 1, np.ones(200))
    products = {"hessian": None, "hessian_product": lambda x, w, v: CONTROL.hessian(x, w) @ v}
    for changes, config, expected in [
        ({}, {}, "exact"),
        (products | {"hessian_sparsity": pattern}, {}, "exact"),
        ({"hessian_sparsity": sparse.triu(pattern)}, {"second_derivatives": False}, "differences"),
        ({}, {"step": {"name": "barrier", "curvature": "lbfgs"}}, "lbfgs"),
    ]:
        result, used = sources(attrs.evolve(CONTROL, **changes), config)
        assert used == {expected}
        assert result.fun == pytest.approx(best, rel=2e-6)
        assert bool(result.counts["hessian"]) == (expected == "exact")
        assert result.counts["gradient"] <= 3 * (result.nit + 2)


def test_a_dense_row_and_column_of_the_hessian_cost_one_gradient_more():
    size = 400
    arrow = sparse.eye_array(size).tolil()
    arrow[0, 1:] = arrow[1:, 0] = 0.01
    arrow, target = sparse.csr_array(arrow), np.cos(np.arange(size))
    problem = rsqp.Problem(
        lambda x: 0.5 * x @ (arrow @ x) - target @ x,
        np.zeros(size),
        gradient=lambda x: arrow @ x - target,
        hessian_sparsity=lambda: arrow,
    )
    result, used = sources(problem, {})
    assert result.x == pytest.approx(np.linalg.solve(arrow.toarray(), target), abs=1e-6)
    assert (used, result.nit, result.counts["gradient"]) == ({"differences"}, 1, 6)


def test_a_band_is_found_and_a_broken_one_is_not_trusted():
    kernel, random = np.hanning(9) / 4, np.random.default_rng(0)
    blur = sparse.diags_array(list(kernel), offsets=range(-4, 5), shape=(300, 300)).toarray()
    data = blur @ (random.random(300) < 0.1) + 0.01 * random.normal(size=300)
    joined = np.eye(300) + np.eye(300, k=200) * (np.arange(300) % 75 > 10) * (np.arange(300) < 270)
    joined[:, 224] = np.eye(300)[224]
    for matrix, expected in ((blur, "differences"), (joined, "lbfgs")):
        problem = rsqp.Problem(
            lambda x, a=matrix: 0.5 * np.sum((a @ x - data) ** 2),
            np.ones(300),
            gradient=lambda x, a=matrix: (a @ x - data) @ a,
            lower=0,
        )
        result, used = sources(problem, {})
        assert used == {expected}
        assert result.fun == pytest.approx(optimize.nnls(matrix, data)[1] ** 2 / 2, abs=2e-6)


def test_a_portfolio_with_a_budget_row_agrees_with_its_kkt_conditions():
    size, random = 400, np.random.default_rng(0)
    factors = random.normal(0.1, 0.03, (size, 5))
    covariance = factors @ factors.T + np.diag(random.uniform(0.01, 0.05, size))
    result = rsqp.minimize(
        lambda w: w @ covariance @ w,
        np.full(size, 1 / size),
        jac=lambda w: 2 * covariance @ w,
        bounds=[(0, 1)],
        constraints=optimize.LinearConstraint(np.ones((1, size)), 1, 1),
    )
    assert result.success
    assert result.result.config["step"]["name"] == "barrier"
    held = result.x > 1e-4
    weights = np.linalg.solve(covariance[np.ix_(held, held)], np.ones(held.sum()))
    assert result.fun == pytest.approx(1 / weights.sum(), abs=2e-6)


def test_a_linear_program_agrees_with_highs():
    random = np.random.default_rng(0)
    costs, supply, demand = (
        random.uniform(*ends) for ends in ((1, 9, 300), (50, 99, 15), (20, 50, 20))
    )
    rows = sparse.vstack(
        [sparse.kron(np.eye(15), np.ones(20)), -sparse.kron(np.ones(15), np.eye(20))]
    )
    limits = np.append(supply, -demand)
    result = rsqp.minimize(
        lambda x: costs @ x,
        np.zeros(300),
        jac=lambda x: costs,
        bounds=[(0, None)],
        constraints=optimize.LinearConstraint(rows, ub=limits),
    )
    best = optimize.linprog(costs, rows, limits)
    assert result.success and result.nit < 40
    assert result.fun == pytest.approx(best.fun, rel=2e-6)
    assert result.multipliers == pytest.approx(best.ineqlin.marginals, abs=1e-3)


@pytest.mark.parametrize("method", ["2-point", None])
def test_no_call_leaves_the_bounds(method):
    lower, upper = np.array([1, 1, 1, 1.379]), np.array([5, 4.7, 5, 1.379 + 1e-9])
    changes = {"gradient": method, "jacobian": method} if method else {}
    problem, calls = spied(
        attrs.evolve(HS71, x0=[-9, 9, 4, 0], lower=lower, upper=upper, **changes)
    )
    assert rsqp.solve(problem, BARRIER).success
    assert all((lower <= x).all() and (x <= upper).all() for _, x in calls)


def test_multipliers_and_sensitivities_agree_with_the_reduced_steps():
    tight = {"optimality_tolerance": 1e-9}
    ours, theirs = solved(HS71, BARRIER | tight), solved(HS71, tight)
    assert ours.multipliers.constraints == pytest.approx([0.5522937, -0.1614686], abs=1e-6)
    assert ours.multipliers.bounds == pytest.approx([1.0878712, 0, 0, 0], abs=1e-6)
    found, expected = (Sensitivity(result).reduced_hessian for result in (ours, theirs))
    assert found == pytest.approx(expected, rel=1e-5)
    with pytest.raises(rsqp.InputError, match="too many for sensitivities"):
        Sensitivity(solved("pairs:n=8000", BARRIER))


def test_redundant_and_unlimited_rows():
    twice = with_rows(CONTROL, sparse.vstack([sparse.eye_array(200), -3 * sparse.eye_array(200)]))
    assert solved(twice, BARRIER).fun == pytest.approx(solved(CONTROL).fun, rel=2e-6)
    rows = {"constraint_lower": [-np.inf, 1], "constraint_upper": [np.inf, 1]}
    free = nearest([3, 3], [0, 0], constraints=lambda x: [x @ x, x.sum()], **rows)
    assert solved(free, BARRIER).x == pytest.approx([0.5, 0.5], abs=1e-6)


def test_a_feasible_set_without_an_interior():
    pinned = nearest([1, 2, 3], [1, 1, 1], lower=0, constraints=lambda x: [x[0] + x[1]])
    assert solved(pinned, BARRIER).x == pytest.approx([0, 0, 3], abs=1e-5)


def test_many_small_gaps_do_not_add_up_to_an_error_in_f():
    problem = rsqp.Problem(np.sum, np.ones(20_000), gradient=np.ones_like, lower=0)
    assert 0 <= solved(problem, BARRIER).fun <= 1e-6


def test_it_does_not_stop_at_a_saddle():
    hill = rsqp.Problem(lambda x: -x @ x, np.zeros(3), gradient=lambda x: -2 * x, lower=-1, upper=1)
    assert solved(hill, BARRIER).fun == pytest.approx(-3, abs=1e-5)


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"constraints": lambda x: [x @ x + 1]}, "infeasible"),
        ({"constraints": lambda x: [x.sum() - 3], "upper": 1}, "infeasible"),
        (
            {
                "constraints": lambda x: [x @ x, x.sum()],
                "constraint_lower": [0, 2],
                "constraint_upper": [1, 9],
            },
            "infeasible",
        ),
        ({"upper": 5}, "unbounded"),
        ({"constraints": lambda x: [x[0] - 2 * x[1]]}, "unbounded"),
    ],
)
def test_verdicts(fields, status):
    problem = rsqp.Problem(np.sum, [0.3, 0.1], gradient=np.ones_like, **fields)
    assert rsqp.solve(problem, BARRIER).status_name == status


def test_a_wrong_gradient_is_no_success():
    problem = rsqp.Problem(optimize.rosen, [-1.2, 1], gradient=lambda x: -optimize.rosen_der(x))
    assert rsqp.solve(problem, BARRIER).status_name == "stalled"


def test_a_failing_model_shortens_the_step():
    def objective(x):
        return x[0] - np.log(x[0]) if x[0] > 0 else np.nan

    problem = rsqp.Problem(objective, [9.0], gradient=lambda x: 1 - 1 / x)
    assert solved(problem, BARRIER).x == pytest.approx(1, abs=1e-5)


def test_limits_checkpoints_and_warm_starts(tmp_path):
    cold = solved(CONTROL, BARRIER)
    stopped = rsqp.solve(
        CONTROL, BARRIER | {"max_iterations": cold.nit - 3}, checkpoint=tmp_path / "state"
    )
    assert (stopped.status_name, stopped.nit) == ("iteration_limit", cold.nit - 3)
    assert solved(CONTROL, BARRIER, warm_start=tmp_path / "state").nit <= 5
    assert solved(CONTROL, BARRIER, warm_start=cold).nit <= 2
    assert solved(CONTROL, {"step": "reduced-qp"}, warm_start=cold).nit <= 2
    nearby = attrs.evolve(CONTROL, upper=CONTROL.upper + 0.002)
    warm = solved(nearby, BARRIER, warm_start=cold)
    assert warm.fun == pytest.approx(solved(nearby, BARRIER).fun, rel=2e-6)
    assert warm.nit < cold.nit


def test_a_simulator_is_refused():
    with pytest.raises(rsqp.InputError, match="Choose 'reduced-qp'"):
        rsqp.solve(rsqp.load_problem(f"{ROOT}/examples/simulator.py:reactor"), BARRIER)


def test_a_linear_objective_gets_its_first_curvature_from_fitted_multipliers():
    slope = np.array([3.0, 4.0])
    problem = rsqp.Problem(
        lambda x: slope @ x,
        [-0.8, -0.6],
        gradient=lambda x: slope,
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        hessian=lambda x, weights: 2 * weights[0] * np.eye(2),
    )
    result, iterations = history(problem, BARRIER)
    assert iterations[0].step_length == 1 and result.nit <= 4
    assert result.success and result.x == pytest.approx(-slope / 5, abs=1e-6)


def test_the_time_step_of_a_free_horizon_is_scaled_by_its_start():
    """Rest to rest over a unit distance, with a force of at most 1, takes a time of 2."""
    count = 200
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count, count + 1))

    def rows(x):
        places, speeds, forces = np.split(x[1:], [count + 1, 2 * count + 2])
        return np.r_[change @ places - x[0] * speeds[:-1], change @ speeds - x[0] * forces]

    def jacobian(x):
        _, speeds, forces = np.split(-x[1:, None], [count + 1, 2 * count + 2])
        step = -x[0] * sparse.eye_array(count, count + 1, format="csr")
        blocks = [[speeds[:-1], change, step, None], [forces, None, change, step[:, :-1]]]
        return sparse.block_array(blocks, format="csr")

    upper = np.r_[np.full(2 * count + 3, np.inf), np.ones(count)]
    lower, ends = -upper, [1, count + 1, count + 2, 2 * count + 2]
    lower[0], lower[ends], upper[ends] = 0, [0, 1, 0, 0], [0, 1, 0, 0]
    start = np.r_[1 / count, np.linspace(0, 1, count + 1), np.ones(count + 1), np.zeros(count)]
    fields = {"constraints": rows, "jacobian": jacobian, "lower": lower, "upper": upper}
    slope = count * np.eye(1, start.size)[0]
    problem, calls = spied(rsqp.Problem(slope.dot, start, gradient=lambda x: slope, **fields))
    assert solved(problem, {"step": "barrier"}).fun == pytest.approx(2, abs=1e-3)
    pushed = next(x for _, x in calls if (x != calls[0][1]).any())
    assert pushed[0] == pytest.approx(1 / count, rel=1e-3)


@pytest.mark.parametrize(("narrowing", "expected"), [(0.1, 1.0), (0.5, 0.125)])
def test_mehrotra_changes_the_parameter_only_by_half_or_more(narrowing, expected):
    """A predictor that leaves a share s of the gap asks for s³."""
    one = np.ones(1)
    affine_step = -narrowing * one, 0 * one
    centrality = Centrality(1.0, one, one, 100.0, 0.0, 1.0, 1.0, 1.0, True, lambda: affine_step)
    target = strategy("barrier_update", "mehrotra").update(None, centrality)
    assert target.parameter == pytest.approx(expected)


def test_a_dense_hessian_is_formed_once_secant_steps_have_cost_as_much():
    size, random = 60, np.random.default_rng(0)
    turn = np.linalg.qr(random.standard_normal((size, size)))[0]
    matrix = (random.standard_normal((2 * size, size)) * np.geomspace(1, 1e-4, size)) @ turn
    data = matrix @ np.maximum(0, random.standard_normal(size)) + random.normal(0, 0.01, 2 * size)
    problem = rsqp.Problem(
        lambda x: np.sum((matrix @ x - data) ** 2),
        np.ones(size),
        gradient=lambda x: 2 * (matrix @ x - data) @ matrix,
        hessian_product=lambda x, weights, vector: 2 * (matrix @ vector) @ matrix,
        lower=0,
    )
    result = solved(problem)
    assert result.strategies["hessian"] == ("lbfgs", "exact") and result.nit < 40
    assert result.fun == pytest.approx(optimize.nnls(matrix, data)[1] ** 2, rel=1e-5)


def test_the_default_takes_it_for_many_equalities_with_no_hessian():
    known = rsqp.load_problem("vdp:N=400,d=100")
    result = solved(attrs.evolve(known, hessian=None, hessian_sparsity=None))
    assert result.strategies["step"] == ("barrier",)
    assert result.fun == pytest.approx(solved(known).fun, rel=1e-6)
