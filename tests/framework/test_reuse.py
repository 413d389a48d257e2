"""What an author may build on: our classes, our numerical tools, and the log."""

import io
import json
import threading

import attrs
import numpy as np
import pytest
from scipy import optimize, sparse

import rsqp
from rsqp.strategy import (
    BreakdownError,
    Globalization,
    Hessian,
    KKTSystems,
    Meter,
    Regularization,
    WholeHessian,
    built_in,
    log_details,
    solve_dense_qp,
    strategy_option,
)
from rsqp.testing import check_strategy
from support import ROOT, history, run_python, solved

HS71 = rsqp.load_problem("hs71")
WRAPPER = """
import attrs
from rsqp.strategy import Globalization, built_in, strategy_option

@attrs.frozen
class Wrapper(Globalization):
    name = "wrapper"
    inner: Globalization = strategy_option("globalization", "armijo", "The search.")

    def search(self, state, line):
        return self.inner.search(state, line)

@attrs.frozen
class Mine(built_in("globalization", "watchdog")):
    name = "mine"
"""


@attrs.frozen
class Wrapper(Globalization):
    name = "wrapper"
    inner: Globalization = strategy_option("globalization", "armijo", "The search.")

    def search(self, state, line):
        return self.inner.search(state, line)


@attrs.frozen
class WholeOnly(Hessian):
    name = "whole-only"
    form: str = "csr"

    def whole(self, previous, point, multipliers, active, most):
        matrix = point.hessian(multipliers, active)
        if matrix is None:
            return WholeHessian(self.name, scale=1.0, is_measured=False)
        shaped = matrix.toarray() if self.form == "dense" else matrix.asformat(self.form)
        return WholeHessian(self.name, shaped)


def points(problem, config):
    return np.array([iteration.x for iteration in history(problem, config)[1]])


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [("stepp", "barrier", "Did you mean 'step'"), ("step", "barier", "Did you mean 'barrier'")],
)
def test_an_unknown_built_in_is_refused(kind, name, message):
    with pytest.raises(rsqp.InputError, match=message):
        built_in(kind, name)


def test_an_installed_plugin_can_subclass_a_built_in_as_it_is_imported(tmp_path):
    hook = "import rsqp\n@rsqp.hookimpl\ndef rsqp_strategies():\n    return [type(Wrapper()), Mine]"
    (tmp_path / "wrapping.py").write_text(WRAPPER + hook)
    (tmp_path / "wrapping-1.dist-info").mkdir()
    (tmp_path / "wrapping-1.dist-info" / "METADATA").write_text("Name: wrapping\nVersion: 1\n")
    (tmp_path / "wrapping-1.dist-info" / "entry_points.txt").write_text("[rsqp]\nw = wrapping\n")
    words = ["solve", "hs71", "--set", "globalization=wrapper", "--set", "globalization.inner=mine"]
    done = run_python("-m", "rsqp", *words, cwd=tmp_path)
    assert done.returncode == 0 and "globalization wrapper" in done.stdout, done.stderr


def test_a_wrapper_is_set_from_toml_and_its_run_repeats(tmp_path):
    (tmp_path / "mine.py").write_text(WRAPPER)
    (tmp_path / "my.toml").write_text(
        "[globalization]\nname = 'mine.py:Wrapper'\n"
        "inner = { name = 'mine.py:Mine', max_steps = 2 }"
    )
    config = rsqp.Config(tmp_path / "my.toml").updated({"globalization.inner.max_trials": 9})
    result = solved(HS71, config)
    inner = result.config["globalization"]["inner"]
    assert (inner["max_steps"], inner["max_trials"]) == (2, 9)
    assert solved(HS71, json.loads(json.dumps(result.to_dict()["config"]))).config == result.config


@pytest.mark.parametrize("name", ["second-order-correction", "trust-region"])
def test_a_wrapped_strategy_takes_the_iterates_that_it_takes_alone(name):
    wrapped = points(HS71, {"globalization": {"name": Wrapper, "inner": name}})
    assert np.array_equal(wrapped, points(HS71, {"globalization": name}))


def test_a_wrapper_can_be_an_object():
    wrapper = Wrapper(inner={"name": "watchdog", "max_steps": 2})
    check_strategy(wrapper)
    assert (
        solved(HS71, {"globalization": wrapper}).config["globalization"]["inner"]["max_steps"] == 2
    )


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        ("armigo", "globalization.inner: unknown globalization 'armigo'"),
        ({"fractoin": 0.1}, "globalization.inner.fractoin: unknown key"),
        (["armijo", "watchdog"], "globalization.inner: name one strategy"),
        (built_in("basis", "qr"), "of another kind"),
    ],
)
def test_a_wrong_inner_strategy_is_refused(inner, message):
    with pytest.raises(rsqp.InputError, match=message):
        rsqp.Config({"globalization": {"name": Wrapper, "inner": inner}})


@pytest.mark.parametrize("form", ["csr", "coo", "dense"])
@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_a_hessian_that_gives_only_the_whole_works_under_both_steps(step, form):
    problem = rsqp.load_problem("vdp-control:N=30")
    exact = points(problem, {"step": step, "hessian": {"name": "exact", "reuse": 0}})
    found = points(problem, {"step": step, "hessian": WholeOnly(form)})
    assert found == pytest.approx(exact, abs=1e-7)


def test_such_a_hessian_leaves_the_choice_of_step_alone_and_refuses_a_simulator():
    result = solved("vdp-control:N=100", {"hessian": WholeOnly})
    assert (result.strategies["step"], result.notices) == (("barrier",), ())
    with pytest.raises(rsqp.InputError, match="simulator"):
        rsqp.solve(
            rsqp.load_problem(f"{ROOT}/examples/simulator.py:reactor"), {"hessian": WholeOnly}
        )


@pytest.mark.parametrize(
    ("curvatures", "rows", "is_shifted", "is_singular"),
    [
        ([1, 2, -3], [[0, 0, 1]], False, False),  # it curves down only across the constraint
        ([1, -2, 3], [[0, 0, 1]], True, False),
        ([1, 2, 3], [[0, 0, 1], [0, 0, 0]], False, True),
    ],
)
def test_the_inertia_correction(curvatures, rows, is_shifted, is_singular):
    kkt = KKTSystems(built_in("kkt_solver", "dense")(), Meter(), lambda *_: None)
    given = sparse.diags_array(np.array(curvatures, float)).tocsr(), np.array(rows, float)
    given += np.zeros(3), np.zeros(len(rows))
    system, found = kkt.correct_inertia(*given)
    assert (found.primal > 0, found.is_singular) == (is_shifted, is_singular)
    assert found.primal in (0, pytest.approx(100))  # 1e-4, 1e-2, 1 and 100 are tried
    step = system.solve(np.append(np.ones(3), np.zeros(len(rows))))[:3]
    assert step == pytest.approx([*(1 / (np.array(curvatures[:2]) + found.primal)), 0], abs=1e-6)
    assert kkt.correct_inertia(*given, previous=found)[1].primal == pytest.approx(found.primal / 3)


def test_the_inertia_correction_gives_up():
    with pytest.raises(BreakdownError, match="inertia"):
        Regularization(primal=1e39).shifted()


@pytest.mark.parametrize("size", [5, 60])
def test_the_dense_qp_agrees_with_slsqp(size):
    random = np.random.default_rng(size)
    factor, gradient = random.normal(size=(size, size)), 5 * random.normal(size=size)
    hessian = factor @ factor.T + np.eye(size)
    rows = np.vstack([np.eye(size), random.normal(size=(3, size))])
    lower, upper = np.full(size + 3, -0.5), np.full(size + 3, 0.5)
    lower[-1] = upper[-1] = 0.2
    lower[-2] = -np.inf
    step, multipliers = solve_dense_qp(hessian, gradient, rows, lower, upper)
    expected = optimize.minimize(
        lambda p: (0.5 * p @ hessian @ p + gradient @ p, hessian @ p + gradient),
        np.zeros(size),
        jac=True,
        constraints=[
            optimize.LinearConstraint(rows[:-1], lower[:-1], upper[:-1]),
            optimize.LinearConstraint(rows[-1:], 0.2, 0.2),
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert step == pytest.approx(expected.x, abs=1e-5)
    assert hessian @ step + gradient + multipliers @ rows == pytest.approx(0, abs=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("hessian", "upper"),
    [(np.eye(2), -1.0), (-np.eye(2), 3.0), (np.array([[1.0, 2], [2, 1]]), 3.0)],
)
def test_a_qp_that_is_infeasible_or_not_convex_has_no_answer(hessian, upper):
    rows, lower = np.array([[1.0, 0], [1, 0]]), np.array([0, -np.inf])
    assert solve_dense_qp(hessian, np.ones(2), rows, lower, np.array([np.inf, upper])) is None


def test_the_centring_step_gives_the_step_for_any_parameter():
    predicted, taken = [], []

    @attrs.frozen
    class Predicting(built_in("barrier_update", "monotone")):
        def update(self, state, centrality):
            target = super().update(state, centrality)
            affine, centring = centrality.affine_step(), centrality.centring_step()
            slacks, duals = np.array(affine) + target.parameter * np.array(centring)
            products = centrality.duals * (centrality.slacks + slacks) + centrality.slacks * duals
            assert products == pytest.approx(target.parameter, abs=1e-9)
            assert abs(centrality.dual_residual).max() == centrality.stationarity
            predicted.append(slacks[:4])  # those of the lower bounds
            return target

    @attrs.frozen
    class Looking(built_in("globalization", "armijo")):
        def search(self, state, line):
            taken.append((predicted[-1], line.step.direction[:4]))
            return super().search(state, line)

    solved(HS71, {"step": "barrier", "barrier_update": Predicting, "globalization": Looking})
    assert len(taken) > 3
    assert all(found == pytest.approx(step, abs=1e-6) for found, step in taken)


@attrs.frozen
class Telling(built_in("penalty", "multiplier-free")):
    def update(self, penalty, iterate, step):
        log_details(origin=iterate.number, size=iterate.point.x.size)
        return super().update(penalty, iterate, step)


def test_a_strategy_can_add_figures_to_the_log():
    table, lines = io.StringIO(), io.StringIO()
    observers = [rsqp.Log(table), rsqp.Log(lines, json=True)]
    solved(HS71, {"penalty": Telling, "step": "barrier"}, observers=observers)
    rows = [row for row in map(json.loads, lines.getvalue().splitlines()) if row.get("number")]
    assert all(row["details"]["origin"] == row["number"] and row["details"]["mu"] for row in rows)
    assert "origin=1" in table.getvalue()
    log_details(outside=1.0)


def test_the_figures_of_nested_and_parallel_solves_stay_apart():
    def objective(x):
        rsqp.solve(rsqp.load_problem("hs7"), {"penalty": Telling})
        return HS71.objective(x)

    found = {}

    def run(name, problem, config):
        found[name] = [iteration.details for iteration in history(problem, config)[1]]

    thread = threading.Thread(target=run, args=("thread", HS71, {"penalty": Telling}))
    thread.start()
    run("nested", attrs.evolve(HS71, objective=objective), {})
    thread.join()
    assert not any(found["nested"])
    assert {details["size"] for details in found["thread"]} == {4}
