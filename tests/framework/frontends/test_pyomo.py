import gzip
import json
import os
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import rsqp
import rsqp.frontends.pyomo
from rsqp.cli import main
from rsqp.peer import Task
from support import run_python, strategy


def hs71(sense=pyo.minimize):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.least = pyo.Param(initialize=25, mutable=True)
    model.factor = pyo.Var(initialize=1)
    model.factor.fix()
    model.total = pyo.Expression(expr=x[0] + x[1] + x[2])
    model.product = pyo.Constraint(expr=(model.least, pyo.prod(x.values()), 100))
    model.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    model.cost = pyo.Objective(
        expr=int(sense) * (x[0] * x[3] * model.total + model.factor * x[2]), sense=sense
    )
    model.dual, model.rc = (
        pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_duals_have_pyomos_signs(sense):
    model, solver = hs71(sense), pyo.SolverFactory("rsqp")
    assert pyo.check_optimal_termination(solver.solve(model))
    assert [v.value for v in model.x.values()] == pytest.approx(
        [1, 4.7429996, 3.8211500, 1.3794083], abs=1e-5
    )
    found = [
        pyo.value(model.cost),
        model.dual[model.product],
        model.dual[model.sphere],
        model.rc[model.x[0]],
    ]
    assert found == pytest.approx(
        int(sense) * np.array([17.0140173, 0.5522937, -0.1614686, 1.0878712]), abs=1e-5
    )
    model.least = 25.001
    solver.solve(model, warm_start=solver.result)
    assert (pyo.value(model.cost) - found[0]) / 0.001 == pytest.approx(found[1], rel=1e-2)


def test_solutions_can_be_loaded_later():
    model = hs71()
    results = pyo.SolverFactory("rsqp").solve(model, load_solutions=False)
    assert model.x[1].value == 5
    model.solutions.load_from(results)
    assert model.x[1].value == pytest.approx(4.743, abs=1e-3)


def test_termination_conditions():
    solver, model = pyo.SolverFactory("rsqp"), hs71()
    solver.options["max_iterations"] = 1
    assert (
        solver.solve(model).solver.termination_condition == pyo.TerminationCondition.maxIterations
    )
    model.impossible = pyo.Constraint(expr=model.total >= 20)
    ending = solver.solve(model, options={"max_iterations": 100}).solver
    assert ending.termination_condition == pyo.TerminationCondition.infeasible
    assert "impossible" in ending.message
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.gain = pyo.Objective(expr=model.x, sense=pyo.maximize)
    assert (
        pyo.SolverFactory("rsqp").solve(model).solver.termination_condition
        == pyo.TerminationCondition.unbounded
    )


def test_a_broken_constraint_on_fixed_variables_is_no_success():
    model = hs71()
    model.broken = pyo.Constraint(expr=model.factor >= 2)
    assert (
        pyo.SolverFactory("rsqp").solve(model).solver.termination_condition
        == pyo.TerminationCondition.infeasible
    )


def test_a_variable_whose_coefficients_are_all_zero():
    model = pyo.ConcreteModel()
    model.flow, model.share = pyo.Var(initialize=0), pyo.Var(initialize=0.25)
    model.flow.fix()
    model.balance = pyo.Constraint(expr=model.share * model.flow == 0)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsqp").solve(model))
    assert model.share.value == 0.25


@pytest.mark.parametrize(("options", "is_inside"), [({}, True), ({"basis": "qr"}, False)])
def test_a_model_without_an_objective_ends_inside_its_bounds(options, is_inside):
    model = pyo.ConcreteModel()
    model.flow = pyo.Var([0, 1], bounds=(0, None), initialize={0: 0.1, 1: 3})
    model.total = pyo.Constraint(expr=model.flow[0] + model.flow[1] == 1)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsqp").solve(model, options=options))
    assert (model.flow[0].value > 1e-3) == is_inside


def test_a_model_with_nothing_left_to_vary():
    model = hs71()
    pyo.SolverFactory("rsqp").solve(model)
    model.x.fix()
    with pytest.raises(rsqp.InputError, match="no variables"):
        pyo.SolverFactory("rsqp").solve(model)


def test_integers_are_refused_by_name():
    model = hs71()
    model.x[2].domain = pyo.Integers
    with pytest.raises(rsqp.InputError, match=r"integer or binary: x\[2\]"):
        pyo.SolverFactory("rsqp").solve(model)


def test_a_dae_model_agrees_with_ipopt(tmp_path):
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.a, model.b = pyo.Var(model.t, initialize=1), pyo.Var(model.t, initialize=0)
    model.u = pyo.Var(model.t, bounds=(0, 5), initialize=1)
    model.da, model.db = dae.DerivativeVar(model.a), dae.DerivativeVar(model.b)
    model.first = pyo.Constraint(
        model.t, rule=lambda m, t: m.da[t] == -(m.u[t] + m.u[t] ** 2 / 2) * m.a[t]
    )
    model.second = pyo.Constraint(model.t, rule=lambda m, t: m.db[t] == m.u[t] * m.a[t])
    model.a[0].fix(1)
    model.b[0].fix(0)
    model.product = pyo.Objective(expr=model.b[1], sense=pyo.maximize)
    discretizer = pyo.TransformationFactory("dae.collocation")
    discretizer.apply_to(model, nfe=25, ncp=3)
    discretizer.reduce_collocation_points(model, var=model.u, ncp=1, contset=model.t)
    model.write(str(tmp_path / "batch.nl"))
    problem = rsqp.load_problem(str(tmp_path / "batch.nl"))
    theirs = strategy("peer", "ipopt-exact", tolerance=1e-10).solve(Task(problem, 60))
    assert pyo.check_optimal_termination(pyo.SolverFactory("rsqp").solve(model))
    assert model.b[1].value == pytest.approx(problem.objective(theirs.x), rel=1e-6)
    assert model.b[1].value == pytest.approx(0.5735, abs=5e-4)


FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 sqrt"


@pytest.mark.parametrize("labels", [False, True])
def test_an_nl_file_holds_what_pyomo_means(tmp_path, labels):
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(initialize=0.3), pyo.Var(initialize=2)
    model.shared = pyo.Expression(expr=x**2 + 3 * y)
    terms = [getattr(pyo, name)(x) for name in FUNCTIONS.split()]
    terms += [
        pyo.acosh(y),
        abs(x - y),
        y**x,
        x / y,
        -x * model.shared,
        model.shared**2,
        pyo.Expr_if(x <= 0.5, x**2, y),
    ]
    model.rows = pyo.Constraint(range(len(terms)), rule=lambda _, i: terms[i] + y <= 0)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.rows[0]] = 1
    model.cost = pyo.Objective(expr=sum(terms) + 7)
    model.write(str(tmp_path / "all.nl"), io_options={"symbolic_solver_labels": labels})
    problem = rsqp.load_problem(str(tmp_path / "all.nl"))
    assert problem.objective(problem.x0) == pytest.approx(pyo.value(model.cost))
    assert sorted(problem.constraints(problem.x0)) == pytest.approx(
        sorted(pyo.value(term + y) for term in terms)
    )
    assert ("rows[0]" in problem.constraint_names) == labels


def test_the_command_line_solves_or_refuses_an_nl_file(tmp_path, capsys):
    path = tmp_path / "model.nl"
    hs71(pyo.maximize).write(str(path))
    assert main(["solve", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == pytest.approx(-17.0140173)
    lines = path.read_text().splitlines(keepends=True)
    for text in [*("".join(lines[:count]) for count in range(len(lines))), "b3 1 1 0\n", "hello"]:
        path.write_text(text)
        assert main(["solve", str(path)]) == 2
        assert "model.nl" in capsys.readouterr().err


def test_pyomo_finds_the_command_without_an_import():
    script = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(initialize=0)
model.limit = pyo.Constraint(expr=model.x**3 <= 8)
model.gain = pyo.Objective(expr=-((model.x - 5) ** 2), sense=pyo.maximize)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
results = pyo.SolverFactory("rsqp").solve(model, options={"basis": "coordinate"})
print(results.solver.termination_condition)
print(round(model.x.value, 5), round(model.dual[model.limit], 5))
"""
    environment = os.environ | {
        "PATH": str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
    }
    assert run_python("-c", script, env=environment).stdout.split()[-3:] == [
        "optimal",
        "2.0",
        "0.5",
    ]


def test_the_scaling_factor_suffix_is_read_from_a_model_and_from_a_file(tmp_path):
    model = pyo.ConcreteModel()
    model.trace, model.flow = pyo.Var(initialize=0), pyo.Var(initialize=0)
    model.balance = pyo.Constraint(expr=model.flow**3 == 8)
    model.misfit = pyo.Objective(expr=(1e9 * model.trace - 2) ** 2 + model.flow)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((model.trace, 1e9), (model.balance, 0.25), (model.misfit, 2)):
        model.scaling_factor[component] = factor
    seen = []

    class Looking(type(strategy("scaling", "automatic"))):
        def start(self, snapshot):
            seen.append(snapshot.given)
            return super().start(snapshot)

    model.write(str(tmp_path / "scaled.nl"))
    rsqp.solve(rsqp.load_problem(str(tmp_path / "scaled.nl")), {"scaling": Looking()})
    pyo.SolverFactory("rsqp").solve(model, options={"scaling": Looking()})
    assert (model.trace.value, model.flow.value) == pytest.approx((2e-9, 2))
    for given in seen:
        assert np.sort(given.variables) == pytest.approx([1e-9, np.nan], nan_ok=True)
        assert (given.objective, given.constraints) == (0.5, 4)
    assert len(seen) == 2


def test_a_gzipped_file_and_a_folder_of_files(tmp_path, capsys):
    folder = tmp_path / "models"
    folder.mkdir()
    hs71().write(str(folder / "plain.nl"), io_options={"symbolic_solver_labels": True})
    packed = gzip.compress((folder / "plain.nl").read_bytes())
    (folder / "packed.nl.gz").write_bytes(packed)
    (folder / "plain.row").rename(folder / "packed.row")
    assert rsqp.load_problem(str(folder / "packed.nl.gz")).constraint_names == ["product", "sphere"]
    (tmp_path / "torn.nl.gz").write_bytes(packed[:-20])
    with pytest.raises(rsqp.InputError, match="damaged or incomplete gzip"):
        rsqp.load_problem(str(tmp_path / "torn.nl.gz"))

    assert main(["compare", str(folder), "--out", str(tmp_path / "out"), "--jobs", "1"]) == 0
    assert "with set-up" in capsys.readouterr().out
    rows = list(map(json.loads, (tmp_path / "out" / "results.jsonl").open()))
    assert len(rows) == 8
    assert all(row["solved"] and row["setup_seconds"] > 0 for row in rows)
    assert main(["compare", str(tmp_path / "out"), "--dry-run"]) == 2
    assert "no folder with .nl" in capsys.readouterr().err
    (tmp_path / "study.toml").write_text('problems = ["./models"]\nvariants.default = {}')
    assert main(["compare", str(tmp_path / "study.toml"), "--dry-run"]) == 0
    assert "./models/plain.nl" in capsys.readouterr().out


def test_a_study_takes_a_file_whose_hessian_fails_at_the_start(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None), initialize=0)
    model.f = pyo.Objective(expr=model.x**1.5 - 3 * model.x)
    model.write(str(tmp_path / "root.nl"))
    assert main(["compare", str(tmp_path), "--out", str(tmp_path / "out"), "--jobs", "1"]) == 0
    rows = list(map(json.loads, (tmp_path / "out" / "results.jsonl").open()))
    ours = [row["objective"] for row in rows if not row["peer"]]
    assert ours == pytest.approx([-4, -4]) and all(row["status"] != "error" for row in rows)


def test_derivatives_from_a_file_are_right_with_shared_and_deep_expressions(tmp_path):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(7), initialize=lambda _, i: 0.3 + i / 10)
    model.shared = pyo.Expression(expr=sum(v**2 for v in x.values()) + 2 * x[0])
    deep = x[0]
    for i in range(200):
        deep = pyo.sin(deep) + 0.1 * x[i % 7]
    model.rows = pyo.ConstraintList()
    for body in (deep, model.shared * x[1] + 3 * x[2], pyo.exp(-model.shared), x[3] - x[4]):
        model.rows.add(body <= 1)
    model.cost = pyo.Objective(expr=model.shared**2 - 4 * x[5])
    model.write(str(tmp_path / "deep.nl"))
    problem = rsqp.load_problem(str(tmp_path / "deep.nl"))
    expected = sorted(pyo.value(row.body) for row in model.rows.values())
    assert sorted(problem.constraints(problem.x0)) == pytest.approx(expected)
    assert rsqp.check_derivatives(problem) == []


def test_the_hessian_of_many_small_terms(tmp_path):
    size = 40
    springs = np.triu(np.random.default_rng(0).uniform(1, 2, (size, size)), 1)
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(size), initialize=lambda _, i: np.sin(i))
    pairs = [(i, j) for j in range(size) for i in range(j)]
    energy = sum(springs[i, j] * pyo.cos(x[i] - x[j]) for i, j in pairs)
    model.energy = pyo.Objective(expr=-0.5 * energy)
    model.row = pyo.Constraint(expr=x[0] ** 2 - 3 * sum(x[i] * x[j] for i, j in pairs) == 1)
    model.write(str(tmp_path / "pairs.nl"))
    problem = rsqp.load_problem(tmp_path / "pairs.nl")
    found = problem.hessian(problem.x0, np.array([2.0])).toarray()
    coupling = 0.5 * (springs + springs.T) * np.cos(problem.x0[:, None] - problem.x0)
    expected = np.diag(coupling.sum(axis=1)) - coupling - 6 * (1 - np.eye(size))
    expected[0, 0] += 4
    assert found == pytest.approx(expected)


def test_the_jacobian_of_a_matrix_equation(tmp_path):
    size, model = range(17), pyo.ConcreteModel()
    x = model.x = pyo.Var(size, size, initialize=lambda _, i, j: np.sin(i + 17 * j))
    model.rows = pyo.Constraint(
        size, size, rule=lambda _, i, j: sum(x[i, k] * x[k, j] for k in size) + x[i, j] == 1
    )
    model.write(str(tmp_path / "root.nl"))
    problem = rsqp.load_problem(tmp_path / "root.nl")
    found, start = problem.jacobian(problem.x0).toarray(), problem.x0
    # Central differences of a quadratic are exact.
    ends = [[problem.constraints(start + h * e) for e in np.eye(start.size)] for h in (0.5, -0.5)]
    assert found == pytest.approx(np.subtract(*ends).T, abs=1e-12)
