"""A run with the presolve tells its user the same as one without it."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import rsqp
from rsqp._model.blocks import PartlyLinear
from rsqp.sensitivity import Sensitivity
from rsqp.strategy import Presolve, Reduction
from rsqp.testing import check_strategy
from support import history, nearest, solved

INF = np.inf
OFF = {"presolve": []}
TIGHT = {"optimality_tolerance": 1e-9}
STEPS = ["reduced-qp", "barrier"]
seeds = st.integers(0, 10_000)


def linear(target, rows, low, high, **fields):
    """The nearest point to a target under linear rows that the problem declares as such."""
    matrix = rows if sparse.issparse(rows) else np.array(rows, dtype=float)
    count, size = matrix.shape
    return nearest(
        target,
        fields.pop("x0", np.zeros(size)),
        constraints=PartlyLinear(lambda x: matrix @ x, offsets=lambda: np.zeros(count)),
        jacobian=lambda x: matrix,
        hessian=lambda x, weights: sparse.eye_array(size),
        constraint_lower=low,
        constraint_upper=high,
        **fields,
    )


def random_problem(seed, with_forcing=True):
    """Convex, with rows of one variable, a chain, a forcing row, and a ball that is not linear."""
    rng = np.random.default_rng(seed)
    size = 9
    inside, unit = rng.uniform(-0.5, 0.5, size), np.eye(size)
    rows = [unit[0], unit[0] + rng.normal() * unit[1], unit[2], unit[3], unit[3], rng.random(size)]
    below = [0, 0, rng.choice([0.3, INF]), 0.2, 0.4, INF]
    above = [0, rng.choice([0, 0.3]), 0.2, 0.5, 0.1, 0.1]
    if with_forcing:
        inside[4:6] = -1, 1
        rows, below, above = [*rows, unit[4] - 2 * unit[5]], [*below, INF], [*above, 0]
    factors = rng.choice([-3, -0.1, 0.7, 20], len(rows))
    matrix, offsets = factors[:, None] * np.array(rows), rng.normal(size=len(rows))
    ends = matrix @ inside + offsets + factors * np.array([np.negative(below), above])
    return nearest(
        rng.normal(0, 2, size),
        rng.normal(size=size),
        constraints=PartlyLinear(
            lambda x: np.append(matrix @ x + offsets, x @ x), lambda: np.append(offsets, np.nan)
        ),
        jacobian=lambda x: np.vstack([matrix, 2 * x]),
        hessian=lambda x, weights: (1 + 2 * weights[-1]) * unit,
        constraint_lower=np.append(ends.min(axis=0), -INF),
        constraint_upper=np.append(ends.max(axis=0), inside @ inside + 1),
        lower=-1,
        upper=1,
    )


def assert_meets_the_kkt_conditions(problem, result):
    x, (rows, bounds) = result.x, (result.multipliers.constraints, result.multipliers.bounds)
    assert problem.gradient(x) == pytest.approx(rows @ problem.jacobian(x) + bounds, abs=1e-6)
    for multipliers, values, low, high in (
        (rows, problem.constraints(x), problem.constraint_lower, problem.constraint_upper),
        (bounds, x, problem.lower, problem.upper),
    ):
        gaps = np.where(multipliers > 0, values - low, high - values)
        assert abs(multipliers * np.minimum(gaps, 1e3)).max() < 1e-5


@pytest.mark.parametrize("step", STEPS)
@given(seed=seeds)
def test_the_solution_is_the_same_and_its_multipliers_fit_the_whole_problem(step, seed):
    problem = random_problem(seed)
    result = solved(problem, TIGHT | {"step": step})
    assert result.strategies["presolve"] == ("singleton-rows", "forcing-rows")
    assert result.x == pytest.approx(solved(problem, TIGHT | OFF).x, abs=1e-5)
    assert_meets_the_kkt_conditions(problem, result)


@given(seeds)
def test_unique_multipliers_and_the_sensitivities_are_the_same(seed):
    problem = random_problem(seed, with_forcing=False)
    ours, plain = solved(problem, TIGHT), solved(problem, TIGHT | OFF)
    assert ours.multipliers.constraints == pytest.approx(plain.multipliers.constraints, abs=1e-6)
    assert ours.multipliers.bounds == pytest.approx(plain.multipliers.bounds, abs=1e-6)
    assert ours.standard_errors == pytest.approx(plain.standard_errors, abs=1e-5)

    def shifted(shift):
        low, high = problem.constraint_lower + shift, problem.constraint_upper + shift
        return attrs.evolve(problem, constraint_lower=low, constraint_upper=high)

    slopes, expected = (Sensitivity(own).derivative(shifted, 0.0) for own in (ours, plain))
    assert slopes == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert slopes[0] == pytest.approx(1 / problem.jacobian(ours.x)[0, 0])


@pytest.mark.parametrize(("first", "second"), [({}, {}), ({}, OFF), (OFF, {})])
@pytest.mark.parametrize("step", STEPS)
def test_a_warm_start_suits_a_run_with_or_without_it(tmp_path, step, first, second):
    problem, path = random_problem(3, with_forcing=False), tmp_path / "run.npz"
    cold = solved(problem, first | {"step": step}, checkpoint=path)
    for start in cold, path:
        assert solved(problem, second | {"step": step}, warm_start=start).nit <= 2 < cold.nit


def test_a_callback_sees_every_variable():
    problem = random_problem(1)
    result, iterations = history(problem)
    assert iterations and np.array_equal(iterations[-1].x, result.x)
    assert all(own.objective == problem.objective(own.x) for own in iterations)


@given(seeds)
def test_a_solver_follows_changes_of_the_bounds_and_the_limits(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    solver = rsqp.Solver(problem, TIGHT)
    for _ in range(3):
        widths = rng.choice([0, 0, 0.1, INF], (2, problem.constraint_lower.size))
        limits = {
            "constraint_lower": problem.constraint_lower - widths[0],
            "constraint_upper": problem.constraint_upper + widths[1],
            "lower": rng.choice([-1, -2]),
        }
        result, changed = solver.solve(**limits), attrs.evolve(problem, **limits)
        assert result.x == pytest.approx(solved(changed, TIGHT | OFF).x, abs=1e-5)
        assert_meets_the_kkt_conditions(changed, result)


def test_a_solver_follows_a_coefficient_through_zero():
    problem = rsqp.Problem(
        lambda x, p: np.sum((x - 2) ** 2),
        [0, 0],
        gradient=lambda x, p: 2 * (x - 2),
        constraints=PartlyLinear(lambda x, p: [p[:2] @ x + p[2]], offsets=lambda p: p[2:]),
        jacobian=lambda x, p: [p[:2]],
        constraint_upper=0,
    )
    solver = rsqp.Solver(problem, parameters=[1, 0, -1])
    cases = [1, 0, -1], [1, 1, -1], [0, 2, -3], [0, 0, -1], [-1, 0, 3]
    for p, x in zip(cases, ([1, 2], [0.5, 0.5], [2, 1.5], [2, 2], [3, 2]), strict=True):
        assert solver.solve(parameters=p).x == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("step", STEPS)
def test_rows_may_fix_every_variable(step):
    problem = linear([0, 0], [[2, 0], [1, 1]], [2, 3], [2, 3])
    result = solved(problem, {"step": step})
    assert (result.x.tolist(), result.nit) == ([1, 2], 0)
    assert result.multipliers.constraints == pytest.approx([-0.5, 2])
    assert result.multipliers.bounds == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("step", STEPS)
def test_and_so_may_the_bounds(step):
    result = solved(nearest([0, 0], [1, 2], lower=[1, 2], upper=[1, 2]), {"step": step})
    assert result.multipliers.bounds == pytest.approx([1, 2])


def test_a_row_that_holds_but_for_rounding_is_no_contradiction():
    problem = linear([0, 0, 5], [*np.eye(3)[[0, 1]].tolist(), [1, 1, 0]], *[[0.1, 0.2, 0.3]] * 2)
    assert solved(problem).x == pytest.approx([0.1, 0.2, 5])


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_conflict_names_the_users_rows(is_linear):
    """The presolve finds the contradiction itself only if the last row is linear."""
    problem = nearest(
        [0, 0],
        [0, 0],
        constraints=PartlyLinear(
            lambda x: [x[0], x[1], x[0] + x[1]], lambda: [0, 0, 0 if is_linear else np.nan]
        ),
        jacobian=lambda x: [[1, 0], [0, 1], [1, 1]],
        constraint_lower=[1, 2, -INF],
        constraint_upper=[INF, 2, 1],
        constraint_names=["floor", "setting", "total"],
    )
    result = rsqp.solve(problem)
    assert result.status_name == "infeasible"
    assert {(own.name, own.is_bound) for own in result.conflict} == {
        ("floor", False),
        ("setting", False),
        ("total", False),
    }


def test_it_gives_way_where_the_model_has_no_slope_at_a_fixed_value():
    problem = attrs.evolve(
        linear([0, 0], [[1, 1]], [-INF], [0], lower=0, x0=[1, 1]),
        objective=lambda x: np.sum(x * np.log(x)) if (x > 0).all() else np.nan,
        gradient=lambda x: np.log(x) + 1,
        hessian=None,
    )
    assert rsqp.solve(problem).x == pytest.approx(rsqp.solve(problem, OFF).x)


def test_a_long_chain_takes_no_more_than_ten_rounds():
    calls, size = [], 60

    @attrs.frozen
    class Counting(Presolve):
        name = "counting"

        def reduce(self, linear):
            calls.append(linear.matrix.nnz)
            return Reduction()

    chain = sparse.eye_array(size, format="csr") - sparse.eye_array(size, k=-1, format="csr")
    problem = linear(np.zeros(size), chain, 1, 1)
    result = solved(problem, {"presolve": [Counting(), "singleton-rows"]})
    assert result.x == pytest.approx(np.arange(1, size + 1))
    assert len(calls) == 10 and calls == sorted(calls, reverse=True)
    assert_meets_the_kkt_conditions(attrs.evolve(problem, lower=-INF, upper=INF), result)


def test_scipys_linear_constraint_is_presolved():
    rows = optimize.LinearConstraint([[0, 4], [1, 1]], -INF, [2, 10])
    circle = optimize.NonlinearConstraint(lambda x: x @ x, -INF, 1)
    tried = []

    def objective(x):
        tried.append(x[1])
        return np.sum((x - 2) ** 2)

    result = rsqp.minimize(objective, [0, 0], constraints=[circle, rows])
    assert result.x == pytest.approx([0.75**0.5, 0.5], abs=1e-6)
    assert max(tried) < 0.5 + 0.03  # but for probes, the row is a bound


@attrs.frozen
class DropsTooMuch(Presolve):
    name = "drops-too-much"

    def reduce(self, linear):
        return Reduction(dropped=np.unique(linear.entry_rows))


@attrs.frozen
class BoundsTooMuch(Presolve):
    name = "bounds-too-much"

    def reduce(self, linear):
        rows, columns = linear.entry_rows[:1], linear.matrix.indices[:1]
        ends = np.full(rows.size, -INF), np.full(rows.size, 0.25)
        return Reduction(rows=rows, columns=columns, lower=ends[0], upper=ends[1])


@pytest.mark.parametrize(
    ("wrong", "words"),
    [(DropsTooMuch, "does not imply it"), (BoundsTooMuch, "does not imply -inf")],
)
@pytest.mark.parametrize("step", STEPS)
def test_a_wrong_reduction_gives_no_false_success(step, wrong, words):
    result = rsqp.solve(linear([2, 2], [[1, 1]], -INF, 3), {"presolve": [wrong()], "step": step})
    assert not result.success or result.x == pytest.approx([1.5, 1.5], abs=1e-5)
    with pytest.raises(AssertionError, match=words):
        check_strategy(wrong)


@pytest.mark.parametrize(
    ("entry", "names"),
    [
        (False, []),
        ("none", []),
        ([], []),
        (True, ["singleton-rows", "forcing-rows"]),
        ("forcing-rows", ["forcing-rows"]),
        ({"without": "forcing-rows"}, ["singleton-rows"]),
    ],
)
def test_the_forms_of_its_entry(entry, names):
    config = rsqp.Config({"presolve": entry}).to_dict()
    assert [own["name"] for own in config["presolve"]] == names
    result = solved(random_problem(0), config)
    assert list(result.strategies.get("presolve", ())) == names
    assert solved(random_problem(0), result.config).nit == result.nit


def test_the_record_of_an_earlier_run_and_the_published_methods_have_none():
    record = dict(solved(random_problem(0)).config)
    del record["presolve"]
    for config in record, "biegler1995", "waechter2006":
        assert rsqp.Config(config).to_dict()["presolve"] == []
