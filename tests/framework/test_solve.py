"""What a solve promises the model and the caller."""

import gc
import io
import json
import logging
import pickle
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
import structlog
from scipy import sparse
from structlog.testing import CapturingLogger

import rsqp
from support import history, names, nearest, solved, spied

HS71 = rsqp.load_problem("hs71")


@pytest.mark.parametrize("preset", ["default", "biegler1995"])
@pytest.mark.parametrize("name", ["hs7", "hs39", "hs71", "maratos", "vdp-path:N=600,d=3"])
def test_calls_are_counted_and_never_repeated(name, preset):
    problem, calls = spied(rsqp.load_problem(name))
    result = rsqp.solve(problem, preset)
    assert result.success
    assert len({(name, x.tobytes()) for name, x in calls}) == len(calls)
    for function in ("objective", "gradient", "constraints", "jacobian"):
        assert result.counts[function] == sum(name == function for name, _ in calls)


@pytest.mark.parametrize("method", ["2-point", "3-point", None])
@pytest.mark.parametrize(
    "config",
    [{}, "biegler1995", {"hessian": "finite-difference"}, {"cross_term": "finite-difference"}],
)
def test_no_call_leaves_the_bounds(method, config):
    lower, upper = np.array([1, 1, 1, 1.379]), np.array([5, 4.7, 5, 1.379 + 1e-9])
    changes = {"gradient": method, "jacobian": method} if method else {}
    problem, calls = spied(
        attrs.evolve(HS71, x0=[-9, 9, 4, 0], lower=lower, upper=upper, **changes)
    )
    assert rsqp.solve(problem, config).success
    assert all((lower <= x).all() and (x <= upper).all() for _, x in calls)


def refusing(value):
    def refuse():
        raise rsqp.EvaluationError("outside the table")

    return refuse if value == "raise" else lambda: value


@pytest.mark.parametrize("globalization", names("globalization"))
@pytest.mark.parametrize("value", ["raise", np.nan, np.inf, -np.inf, 1j])
@pytest.mark.parametrize("function", ["objective", "gradient", "constraints", "jacobian"])
def test_a_failing_model_shortens_the_step(function, value, globalization):
    line = {"constraints": lambda x: x[:1] - x[1:], "jacobian": lambda x: np.array([[1.0, -1.0]])}
    problem = rsqp.Problem(lambda x: 0.75 * x @ x, [4, 4], gradient=lambda x: 1.5 * x, **line)
    good, failures = getattr(problem, function), []

    def bad(x):
        if x[0] > -0.5:
            return good(x)
        failures.append(x)
        return good(x) + refusing(value)()

    if globalization == "levenberg-marquardt":  # its first radius would keep it from the edge
        globalization = {"name": globalization, "initial": 10}
    result = rsqp.solve(attrs.evolve(problem, **{function: bad}), {"globalization": globalization})
    assert failures
    assert result.success
    assert result.x == pytest.approx([0, 0], abs=1e-6)


def test_a_model_that_fails_at_the_start_or_all_around_it():
    result = rsqp.solve(rsqp.Problem(lambda x: refusing("raise")(), [1.0]))
    assert result.status_name == "evaluation_error"
    assert "outside the table" in result.message
    result = rsqp.solve(
        rsqp.Problem(lambda x: 3.0 if x == 1 else np.nan, [1.0], gradient=np.ones_like)
    )
    assert (result.status_name, result.x, result.fun) == ("evaluation_error", 1, 3)


@pytest.mark.parametrize(
    "error", [ValueError("a"), np.linalg.LinAlgError("b"), StopIteration(), RuntimeError("c")]
)
@pytest.mark.parametrize("function", ["objective", "gradient", "constraints", "jacobian"])
@pytest.mark.parametrize("after", [0, 3])
def test_other_exceptions_reach_the_caller_unchanged(function, error, after):
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) > after:
            raise error
        return getattr(HS71, function)(x)

    with pytest.raises(type(error)) as caught:
        rsqp.solve(attrs.evolve(HS71, **{function: failing}))
    assert caught.value is error


def test_the_model_keeps_the_callers_floating_point_settings():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        rsqp.solve(rsqp.Problem(lambda x: np.log(x[0]), [0.0]))


@pytest.mark.parametrize("name", ["hs71", "vdp:N=600"])
def test_a_model_may_spoil_its_input_and_reuse_its_output(name):
    def rude(function):
        kept = []

        def call(x):
            value = function(x.copy())
            x[:] = np.nan
            if not kept:
                kept.append(value if sparse.issparse(value) else np.array(value, dtype=float))
            elif sparse.issparse(value):
                kept[0].data[:] = value.data
            else:
                kept[0][...] = value
            return kept[0]

        return call

    problem = rsqp.load_problem(name)
    functions = ("objective", "gradient", "constraints", "jacobian")
    spoiling = attrs.evolve(problem, **{name: rude(getattr(problem, name)) for name in functions})
    assert np.array_equal(rsqp.solve(spoiling).x, rsqp.solve(problem).x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": lambda x: x}, r"objective: expected a number, found shape \(4,\)"),
        ({"objective": lambda x: None}, "objective must return .* found None"),
        ({"gradient": lambda x: x[:3]}, r"gradient: expected shape \(4,\), found shape \(3,\)"),
        ({"jacobian": lambda x: np.ones((4, 2))}, r"expected shape \(2, 4\), found shape \(4, 2\)"),
        (
            {"jacobian": lambda x: sparse.eye_array(4)},
            r"expected shape \(2, 4\), found shape \(4, 4\)",
        ),
        ({"constraints": lambda x: np.ones((2, 2))}, r"found shape \(2, 2\)"),
        (
            {"constraints": lambda x: np.ones(2 + (x[1] < 5))},
            r"expected shape \(2,\), found shape \(3,\)",
        ),
        ({"lower": [1, 1]}, r"expected a number or shape \(4,\), found shape \(2,\)"),
        ({"lower": [1, 1, 6, 1]}, "bound 2: lower 6.0, upper 5.0"),
        ({"upper": np.nan}, "bound 0"),
        ({"constraint_lower": [1, 2, 3]}, r"shape \(2,\), found shape \(3,\)"),
        ({"x0": [1, np.nan, 1, 1]}, r"x0\[1\]"),
        ({"x0": [[1, 2], [3, 4]]}, r"found shape \(2, 2\)"),
        ({"gradient": "3point"}, "Did you mean '3-point'"),
        ({"variable_scale": 0}, "variable_scale must be positive"),
        ({"constraint_names": ["one"]}, "expected 2 names"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(rsqp.InputError, match=message):
        rsqp.solve(attrs.evolve(HS71, **changes))


def test_limits_leave_the_best_point():
    _, iterations = history(HS71)
    result = rsqp.solve(HS71, {"max_iterations": 3})
    assert (result.status_name, result.nit, result.success) == ("iteration_limit", 3, False)
    assert np.array_equal(result.x, iterations[2].x)
    assert result.fun == HS71.objective(result.x)
    result = rsqp.solve(HS71, {"max_evaluations": 5})
    assert (result.status_name, result.counts["objective"]) == ("evaluation_limit", 5)
    assert np.array_equal(result.x, iterations[1].x)
    result = rsqp.solve(HS71, {"max_time": 0.5}, callback=lambda _: time.sleep(0.6))
    assert result.status_name == "time_limit"


def raising(error):
    def callback(iteration):
        if iteration.number == 2:
            raise error

    return callback


@pytest.mark.parametrize(
    "stop", [lambda it: it.number == 2, raising(StopIteration), raising(KeyboardInterrupt)]
)
def test_a_stop_leaves_the_best_point(stop):
    result = rsqp.solve(HS71, callback=stop)
    assert (result.status_name, result.nit) == ("stopped", 2)
    assert np.array_equal(result.x, history(HS71)[1][1].x)
    assert solved(HS71, warm_start=result).nit <= 4


def test_ctrl_c_in_the_model():
    def gradient(x):
        if abs(x @ x - 40) < 0.01:
            raise KeyboardInterrupt
        return HS71.gradient(x)

    result = rsqp.solve(attrs.evolve(HS71, gradient=gradient))
    assert result.status_name == "stopped"
    assert result.infeasibility < 12


@pytest.mark.parametrize("maximize", [False, True])
def test_multipliers_are_the_slopes_of_the_optimum(maximize):
    sign = -1 if maximize else 1
    base = attrs.evolve(
        HS71,
        objective=lambda x: sign * 1e4 * HS71.objective(x),
        gradient=lambda x: sign * 1e4 * np.array(HS71.gradient(x)),
        maximize=maximize,
        lower=[1, 1, 3.8, 1],
        upper=[5, 5, 3.8, 5],
    )
    tight, step = {"optimality_tolerance": 1e-10}, 1e-5
    result = solved(base, tight)

    def slope(**changes):
        return (solved(attrs.evolve(base, **changes), tight).fun - result.fun) / step

    rows = [
        slope(constraint_lower=[25 + step, 40]),
        slope(constraint_lower=[25, 40 + step], constraint_upper=[np.inf, 40 + step]),
    ]
    bounds = [
        slope(lower=[1 + step, 1, 3.8, 1]),
        0,
        slope(lower=[1, 1, 3.8 + step, 1], upper=[5, 5, 3.8 + step, 5]),
        0,
    ]
    assert sign * result.fun == pytest.approx(1.7014e5, rel=1e-4)
    assert result.multipliers.constraints == pytest.approx(rows, rel=1e-2)
    assert result.multipliers.bounds == pytest.approx(bounds, rel=1e-2)


def test_the_two_tolerances_are_separate():
    problem = rsqp.load_problem("hs39")
    rough = rsqp.solve(problem, {"feasibility_tolerance": 1e-2, "optimality_tolerance": 1e-2})
    exact = rsqp.solve(problem, {"feasibility_tolerance": 1e-13, "optimality_tolerance": 1e-2})
    assert exact.infeasibility <= 1e-13 < 1e-8 < rough.infeasibility


def test_the_users_scales_make_a_badly_scaled_problem_the_plain_one():
    sizes, rows = 2.0 ** np.array([-20, 0, 10, 30]), 2.0 ** np.array([25, -25])
    scaled = rsqp.Problem(
        lambda y: 1024 * HS71.objective(y / sizes),
        HS71.x0 * sizes,
        gradient=lambda y: 1024 * np.array(HS71.gradient(y / sizes)) / sizes,
        constraints=lambda y: rows * HS71.constraints(y / sizes),
        jacobian=lambda y: rows[:, None] * HS71.jacobian(y / sizes) / sizes,
        constraint_lower=rows * [25, 40],
        constraint_upper=rows * [np.inf, 40],
        lower=sizes,
        upper=5 * sizes,
        objective_scale=1024,
        variable_scale=sizes,
        constraint_scale=rows,
    )
    for ours, plain in zip(history(scaled)[1][:4], history(HS71)[1][:4], strict=True):
        assert np.array_equal(ours.x / sizes, plain.x)


@pytest.mark.parametrize("basis", names("basis"))
def test_no_degrees_of_freedom_and_rows_without_limits(basis):
    square = {
        "constraints": lambda x: [x[0] ** 2 - 4, x[1] - x[0], x[0]],
        "constraint_lower": [0, 0, -np.inf],
        "constraint_upper": [0, 0, np.inf],
    }
    assert solved(
        nearest([0, 0], [1, 5], lower=0.5, **square), {"basis": basis}
    ).x == pytest.approx([2, 2])
    result = rsqp.solve(
        nearest([0, 0], [1, 5], lower=0, upper=[9, 1], constraint_names="abc", **square),
        {"basis": basis},
    )
    assert result.status_name == "infeasible"
    assert result.violated == ("b",)  # |x₀² − 4| + |x₁ − x₀| is least at x = (2, 1)
    assert {own.name for own in result.conflict} == {"a", "b", "x[1]"}


def test_inconsistent_linearisations_are_relaxed():
    # Wächter and Biegler's example, on which interior-point methods stall.
    problem = rsqp.Problem(
        lambda x: x[0],
        [-2, 3, 1],
        constraints=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        lower=[-np.inf, 0, 0],
    )
    result, iterations = history(problem)
    assert result.x == pytest.approx([1, 0, 0.5], abs=1e-6)
    assert "elastic" in iterations[0].notes


def test_coloured_differences_need_few_calls():
    exact = rsqp.load_problem("vdp:N=300")
    problem = attrs.evolve(
        exact, jacobian=None, jacobian_sparsity=exact.jacobian(exact.x0 + 1) != 0
    )
    result = rsqp.solve(problem)
    assert result.success
    assert result.fun == pytest.approx(solved(exact).fun, rel=1e-6)
    assert result.counts["constraints"] < 20 * result.counts["jacobian"]


def test_the_derivative_checker_names_the_wrong_entries():
    def jacobian(x):
        return np.array(HS71.jacobian(x)) * [[1, 1, 1, 1], [1, 1, 1.001, 1]]

    wrong = rsqp.check_derivatives(
        attrs.evolve(HS71, jacobian=jacobian, gradient=lambda x: HS71.gradient(x) + np.eye(4)[3])
    )
    assert [(entry.function, entry.index) for entry in wrong] == [
        ("gradient", (3,)),
        ("jacobian", (1, 2)),
    ]
    assert str(wrong[1]).startswith("jacobian[1, 2] is 10.01, but differences give 10")
    wrong = rsqp.check_derivatives(nearest([1, 2], [0, 0], hessian=lambda x, _: np.diag([1, 2])))
    assert [(entry.function, entry.index) for entry in wrong] == [("hessian", (1, 1))]


def test_solves_nest_and_run_in_threads():
    outer = rsqp.Problem(lambda p: solved(nearest([3], [0], upper=p[0])).fun + p[0] ** 2, [0.0])
    assert rsqp.solve(outer).x == pytest.approx(1, abs=1e-5)
    problems = [rsqp.load_problem(name) for name in ("hs71", "vdp:N=400", "heat:N=20", "hs7")] * 4
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(rsqp.solve, problems))
    assert all(
        np.array_equal(a.x, rsqp.solve(p).x) for a, p in zip(together, problems, strict=True)
    )


def test_a_solve_is_silent_and_leaves_logging_alone(capfd):
    handlers = list(logging.getLogger().handlers)
    rsqp.solve(HS71)
    rsqp.solve(HS71, observers=[rsqp.Log(io.StringIO())])
    assert capfd.readouterr() == ("", "")
    assert not structlog.is_configured()
    assert logging.getLogger().handlers == handlers


def test_the_log_has_an_event_for_each_iteration():
    table, lines, logger = io.StringIO(), io.StringIO(), CapturingLogger()
    logs = [rsqp.Log(table), rsqp.Log(lines, json=True), rsqp.Log(logger=logger)]
    result = rsqp.solve(rsqp.load_problem("hs7"), "biegler1995", observers=logs)
    events = [json.loads(line) for line in lines.getvalue().splitlines()]
    expected = ["start", *["iteration"] * (result.nit + 1), "end"]
    assert (
        [event["event"] for event in events] == [call.args[0] for call in logger.calls] == expected
    )
    assert events[-2]["objective"] == events[-1]["fun"] == result.fun
    assert {"version", "infeasibility", "optimality", "step_length", "penalty"} <= events[1].keys()
    for word in ("broyden", "finite-difference", "skipped-update", "basis-change", "solved"):
        assert word in table.getvalue()


def test_an_observer_without_hooks_is_refused():
    with pytest.raises(rsqp.InputError, match="hookimpl"):
        rsqp.solve(HS71, observers=[object()])


def test_a_result_pickles_without_its_model():
    result = solved(HS71)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_dict() == result.to_dict()
    assert np.array_equal(copy.multipliers.bounds, result.multipliers.bounds)
    assert solved(HS71, warm_start=copy).nit == 0


@pytest.mark.parametrize("name", ["vdp-path:N=100", "vdp-control:N=100"])
def test_the_iterates_are_freed_with_the_result_and_need_no_garbage_collection(name):
    gc.disable()
    try:
        result = rsqp.solve(rsqp.load_problem(name))
        last = weakref.ref(result._state.iterate)
        del result
        assert last() is None
    finally:
        gc.enable()


def test_none_in_a_list_of_bounds_means_no_bound():
    problem = nearest([-5, -5, 5], [0, 0, 0], lower=[None, -1, None], upper=(None, None, 2))
    assert solved(problem).x == pytest.approx([-5, -1, 2])
