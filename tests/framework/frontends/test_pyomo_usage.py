"""Pyomo's many ways to call a solver."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.contrib.solver.common import factory, results, util

import rsqp
import rsqp.frontends.pyomo

ZL, ZU = "ipopt_zL_out", "ipopt_zU_out"


def fill(block, sense=pyo.minimize):
    """The solution is x = 1, y = 2 and z = 3, with multipliers 2, −2 and 2 for a minimum."""
    x, y, z = block.x, block.y, block.z = [
        pyo.Var(bounds=b) for b in ((1, 5), (0, 2), (None, None))
    ]
    block.floor = pyo.Constraint(expr=z >= 3)
    block.cost = pyo.Objective(expr=int(sense) * (x**2 + (y - 3) ** 2 + (z - 2) ** 2), sense=sense)
    for name in ("dual", ZL, ZU):
        block.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return block


def assert_solved(block, sign=1):
    assert [block.x.value, block.y.value, block.z.value] == pytest.approx([1, 2, 3])
    lower, upper = getattr(block, ZL), getattr(block, ZU)
    found = [
        block.dual[block.floor],
        lower[block.x],
        upper[block.x],
        lower[block.y],
        upper[block.y],
    ]
    assert found == pytest.approx(sign * np.array([2, 2, 0, 0, -2]), abs=1e-6)
    assert block.z not in lower


@pytest.fixture
def model():
    return fill(pyo.ConcreteModel())


@pytest.fixture(params=[pyo.SolverFactory, factory.SolverFactory], ids=["classic", "newer"])
def solver(request):
    return request.param("rsqp")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_block_is_solved_and_the_rest_is_left(solver, sense):
    model = pyo.ConcreteModel()
    model.inner, model.other = pyo.Block(), pyo.Var(initialize=7)
    model.broken = pyo.Constraint(expr=model.other**2 == -1)
    fill(model.inner, sense)
    assert pyo.check_optimal_termination(solver.solve(model.inner))
    assert_solved(model.inner, int(sense))
    assert (model.other.value, model.other.stale, model.inner.x.stale) == (7, True, False)


def test_an_indexed_block(solver):
    def rule(block, i):
        block.x = pyo.Var(initialize=1)
        block.root = pyo.Constraint(expr=block.x**2 == i)

    model = pyo.ConcreteModel()
    model.stages = pyo.Block([4, 9, -1], rule=rule)
    model.stages[-1].deactivate()
    assert pyo.check_optimal_termination(solver.solve(model.stages))
    assert [stage.x.value for stage in model.stages.values()] == pytest.approx([2, 3, 1])
    assert model.stages[4].x.name == "stages[4].x"


@pytest.mark.parametrize("later", [False, True])
def test_a_kernel_model(later):
    block = kernel.block()
    block.x, block.y, block.z = (
        kernel.variable(lb=1, ub=5),
        kernel.variable(lb=0, ub=2),
        kernel.variable(),
    )
    block.floor = kernel.constraint(block.z >= 3)
    block.cost = kernel.objective(block.x**2 + (block.y - 3) ** 2 + (block.z - 2) ** 2)
    for name in ("dual", ZL, ZU):
        setattr(block, name, kernel.suffix(direction=kernel.suffix.IMPORT))
    found = pyo.SolverFactory("rsqp").solve(block, load_solutions=not later)
    if later:
        assert block.x.value is None
        block.load_solution(found.solution(0))
    assert_solved(block)


def test_a_block_is_loaded_later_and_a_model_keeps_its_solution(model):
    model.inner = pyo.Block()
    found = pyo.SolverFactory("rsqp").solve(fill(model.inner), load_solutions=False)
    model.inner.solutions.load_from(found)
    assert_solved(model.inner)
    model.inner.deactivate()
    model.solutions.store_to(found := pyo.SolverFactory("rsqp").solve(model))
    assert found.solution(0).variable["z"]["Value"] == pytest.approx(3)


def test_the_classic_keywords_and_methods(model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pyo.SolverFactory(
        "rsqp", solver_io="nl", executable="rsqp", options={"tol": 1e-7}
    ) as solver:
        solver.set_options("max_iter=77 basis=coordinate")
        solver.config.writer_config.linear_presolve = True
        solver.solve(
            model,
            logfile=str(tmp_path / "run.log"),
            options_string="max_iter=55",
            suffixes=["dual"],
            report_timing=True,
            keepfiles=True,
            symbolic_solver_labels=True,
            file_determinism=10,
            timelimit=40,
        )
    assert_solved(model)
    used = solver.result.config
    assert (used["max_iterations"], used["optimality_tolerance"], used["max_time"]) == (
        55,
        1e-7,
        40,
    )
    assert (used["basis"]["name"], solver.options.max_iter) == ("coordinate", 77)
    assert "solved" in (tmp_path / "run.log").read_text()
    assert "seconds required for solver" in capsys.readouterr().out
    (kept,) = tmp_path.glob("*/*.nl")
    assert list(rsqp.load_problem(str(kept)).variable_names) == ["x", "y", "z"]
    assert kept.with_suffix(".sol").exists() and Path(solver.executable()).exists()
    assert solver and not solver.warm_start_capable() and not solver.has_capability("sos2")
    assert str(solver.problem_format()) == "nl"
    with pytest.raises(rsqp.InputError, match="Did you mean 'logfile'"):
        solver.solve(model, log_file="x")


def test_the_newer_interface(model):
    solver, log = factory.SolverFactory("rsqp", writer_config={"scale_model": True}), io.StringIO()
    solver.config.solver_options["max_iter"] = 50
    found = solver.solve(model, load_solutions=False, tee=log)
    assert (found.solution_status, model.x.value) == (results.SolutionStatus.optimal, None)
    assert found.incumbent_objective == pytest.approx(3)
    assert found.solver_log == log.getvalue() != ""
    assert found.solution_loader.get_duals() == {model.floor: pytest.approx(2)}
    assert found.solution_loader.get_reduced_costs([model.y])[model.y] == pytest.approx(-2)
    found.solution_loader.load_vars([model.z])
    assert (model.x.value, model.z.value) == (None, pytest.approx(3))
    model.ceiling = pyo.Constraint(expr=model.z <= 2)
    with pytest.raises(util.NoOptimalSolutionError):
        solver.solve(model)
    found = solver.solve(model, raise_exception_on_nonoptimal_result=False)
    assert found.termination_condition == results.TerminationCondition.locallyInfeasible


def solved_with(model, **options):
    solver = pyo.SolverFactory("rsqp")
    return solver.solve(model, options=options).solver.message, solver.result


def test_ipopts_options_are_translated(model, tmp_path):
    (tmp_path / "ipopt.opt").write_text("# limits\nmax_wall_time 20\nmax_iter 5\n")
    _, result = solved_with(
        model,
        tol="1d-10",
        max_iter=40,
        max_cpu_time=30,
        acceptable_tol=1e-5,
        hessian_approximation="limited-memory",
        nlp_scaling_method="none",
        option_file_name=str(tmp_path / "ipopt.opt"),
    )
    keys = (
        "optimality_tolerance feasibility_tolerance max_iterations max_time acceptable_optimality"
    )
    assert [result.config[key] for key in keys.split()] == [1e-10, 1e-10, 5, 20, 1e-5]
    assert not result.config["second_derivatives"]
    (notice,) = result.notices
    assert notice == f"{tmp_path / 'ipopt.opt'} overrules the options given for: max_iter."
    assert result.config["scaling"] == "none"
    assert solved_with(model, constr_viol_tol=1e-9)[1].config["feasibility_tolerance"] == 1e-9
    assert solved_with(model, max_iterations=9, max_iter=3)[1].config["max_iterations"] == 9


def test_ipopts_other_options_get_one_notice(model):
    message, result = solved_with(
        model, linear_solver="ma57", OF_ma57_automatic_scaling="yes", mu_oracle="loqo"
    )
    (notice,) = result.notices
    assert notice in message and "linear_solver, ma57_automatic_scaling, mu_oracle" in notice
    assert (
        solved_with(model, linear_solver="superlu")[1].config["linear_solver"]["name"] == "superlu"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mu_strategi": "adaptive"}, "Did you mean 'mu_strategy'"),
        ({"max_iterationz": 3}, "Did you mean 'max_iterations'"),
        ({"linear_solver": "ma28"}, "ma28"),
        ({"tol": -1}, "tol: must be > 0"),
        ({"max_iter": "many"}, "max_iter: expected an integer"),
        ({"hessian_approximation": "limited"}, "Did you mean 'limited-memory'"),
        ({"obj_scaling_factor": -1}, "would change the problem"),
        ({"nlp_upper_bound_inf": 4}, "would change the problem"),
    ],
)
def test_a_wrong_option_is_an_error(model, options, words):
    with pytest.raises(rsqp.InputError, match=words):
        solved_with(model, **options)


def test_sos_constraints_are_refused_by_name(solver, tmp_path):
    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    model.tent = pyo.Piecewise(y, x, pw_pts=[0, 1, 2], f_rule=[0, 5, 0], pw_constr_type="EQ")
    model.middle, model.cost = pyo.Constraint(expr=x == 1), pyo.Objective(expr=y)
    with pytest.raises(rsqp.InputError, match=r"SOS constraints: tent\.SOS2"):
        solver.solve(model)
    model.write(str(tmp_path / "tent.nl"), io_options={"symbolic_solver_labels": True})
    with pytest.raises(rsqp.InputError, match=r"SOS constraints, as on tent\.SOS2_y"):
        rsqp.load_problem(str(tmp_path / "tent.nl"))


def test_a_kernel_sos_is_refused():
    block = kernel.block()
    block.x = kernel.variable_list(kernel.variable(lb=0, ub=1) for _ in range(2))
    block.either, block.gain = kernel.sos1(block.x), kernel.objective(-sum(block.x))
    with pytest.raises(rsqp.InputError, match="SOS constraints: either"):
        pyo.SolverFactory("rsqp").solve(block)


def test_messages_name_the_components(model):
    solver = pyo.SolverFactory("rsqp")
    model.second = pyo.Objective(expr=-model.z)
    with pytest.raises(rsqp.InputError, match="cost, second"):
        solver.solve(model)
    model.cost.deactivate()
    assert "led by z." in solver.solve(model).solver.message
    model.logarithm = pyo.Constraint(expr=pyo.log(-model.x) == 0)
    assert "NaN or infinity in logarithm" in solver.solve(model).solver.message
    model.x.setlb(6)
    with pytest.raises(rsqp.InputError, match="the bounds of x: lower 6"):
        solver.solve(model)
    with pytest.raises(rsqp.InputError, match="create_instance"):
        solver.solve(pyo.AbstractModel())


@pytest.mark.parametrize("form", ["number", "parameter", "product", "pinned"])
def test_a_power_law_is_fitted_through_zero(form):
    model, times = pyo.ConcreteModel(), [0, 1, 2, 3, 4]
    a, b = model.a, model.b = pyo.Var(initialize=1), pyo.Var(initialize=2.5)
    model.given = pyo.Param(times, initialize=lambda _, t: t, mutable=True)
    model.pinned = pyo.Var(times, bounds=lambda _, t: (t, t), initialize=lambda _, t: t)
    model.one = pyo.Var(initialize=1)
    model.unit = pyo.Constraint(expr=model.one == 1)
    base = {
        "number": lambda t: t,
        "parameter": lambda t: model.given[t],
        "product": lambda t: model.given[t] * model.one,
        "pinned": lambda t: model.pinned[t],
    }[form]
    model.misfit = pyo.Objective(expr=sum((a * base(t) ** b - 3 * t**2.2) ** 2 for t in times))
    assert pyo.check_optimal_termination(pyo.SolverFactory("rsqp").solve(model))
    assert (a.value, b.value) == pytest.approx((3, 2.2), abs=1e-5)
