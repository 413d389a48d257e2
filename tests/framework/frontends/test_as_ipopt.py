"""What programs that were written for Ipopt expect of it."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.utils.ipopt_solver_wrapper import ipopt_solve_with_stats
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

import rsqp
import rsqp.frontends.pyomo
from support import run_python


def model(total=1.5):
    own = pyo.ConcreteModel()
    own.x, own.y = pyo.Var(bounds=(0, 1), initialize=0.5), pyo.Var(bounds=(0, 1), initialize=0.5)
    own.total = pyo.Constraint(expr=own.x + own.y == total)
    own.cost = pyo.Objective(expr=pyo.exp(own.x) + own.y**4)
    return own


def result_of(total=1.5, **options):
    solver = pyo.SolverFactory("rsqp")
    solver.solve(model(total), options=options)
    return solver.result


@pytest.mark.parametrize(
    ("gap", "options"),
    [
        (5e-3, {"acceptable_constr_viol_tol": 1e-2}),
        (5e-5, {"constr_viol_tol": 1e-4, "tol": 1e-8}),
        (5e-5, {"constr_viol_tol": 1e-4}),
        (5e-5, {"tol": 1e-3, "constr_viol_tol": 1e-6, "acceptable_tol": 1e-2}),
        (5e-5, {"dual_inf_tol": 1, "compl_inf_tol": 1e-4, "acceptable_dual_inf_tol": 1e10}),
    ],
)
def test_an_option_that_adds_a_condition_loosens_none(gap, options):
    result = result_of(2 + gap, **options)
    assert result.status_name == "infeasible"
    assert result.config["optimality_tolerance"] == options.get("tol", 1e-6)


def test_the_barriers_options_reach_it():
    options = {"mu_init": "1d-3", "bound_push": 1e-4, "mu_strategy": "adaptive"}
    config = result_of(linear_solver="feral", **options).config
    assert (config["step"]["then"]["initial"], config["step"]["then"]["push"]) == (1e-3, 1e-4)
    assert (config["barrier_update"]["name"], config["kkt_solver"]["name"]) == ("mehrotra", "feral")
    assert result_of(acceptable_iter=0).config["acceptable_optimality"] == 1e-6


def test_an_option_file_takes_our_keys_and_several_pairs_on_a_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text('max_iter 7 tol 1e-9# why\nbasis\n"coordinate"\n')
    config = result_of().config
    assert (config["max_iterations"], config["basis"]["name"]) == (7, "coordinate")
    for text, words in [("max_iter", "left over"), ("max_itr 3", "Did you mean"), ('a "b', "quot")]:
        (tmp_path / "ipopt.opt").write_text(text)
        with pytest.raises(rsqp.InputError, match=f"ipopt.opt: .*{words}"):
            result_of()


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_the_output_file_is_read_by_pyomo(step, tmp_path):
    solver = pyo.SolverFactory("rsqp", options={"step": step})
    _, is_solved, count, seconds, regularization = ipopt_solve_with_stats(model(), solver)
    assert (is_solved, count, regularization) == (True, solver.result.nit, "-")
    assert seconds == pytest.approx(solver.result.seconds["total"], abs=1e-5)
    result = result_of(step=step, output_file=str(tmp_path / "log"))
    lines = (tmp_path / "log").read_text().splitlines()
    rows = [line.split() for line in lines if line[:4].strip().isdigit()]
    assert "rsqp" in lines[0] and [len(row) for row in rows] == [10] * (result.nit + 1)
    assert float(rows[-1][1]) == pytest.approx(result.fun)
    with pytest.raises(rsqp.InputError, match="output_file: cannot write"):
        result_of(output_file=str(tmp_path / "no" / "log"))


def test_a_time_limit_of_zero_is_a_limit_in_the_newer_interface():
    keywords = {"time_limit": 0, "raise_exception_on_nonoptimal_result": False}
    results = SolverFactory("rsqp").solve(model(), **keywords)
    assert results.termination_condition == TerminationCondition.maxTimeLimit


def test_every_name_for_ipopt_is_replaced():
    script = """
import pyomo.environ as pyo, rsqp.frontends.pyomo as own
own.replace_ipopt()
from watertap.core.util.model_diagnostics.ipopt_initialization import *
model = pyo.ConcreteModel()
model.x = pyo.Var(initialize=1, bounds=(0, 9))
model.cost = pyo.Objective(expr=(model.x - 2) ** 2)
for name in ("ipopt", "appsi_ipopt", "asl:ipopt", "ipopt_v2", "ipopt-watertap"):
    solver = pyo.SolverFactory(name, keepfiles=False)
    assert isinstance(solver, own.PyomoSolver), name
    assert pyo.check_optimal_termination(solver.solve(model))
assert not isinstance(pyo.SolverFactory("asl:bonmin"), own.PyomoSolver)
assert_no_initialization_perturbation(model)
"""
    done = run_python("-c", script)
    assert not done.returncode, done.stderr


def test_the_option_file_wins_with_a_notice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 7\ntol 1d-9\n")
    result = result_of(max_iter=70, tol=1e-9)
    assert result.config["max_iterations"] == 7
    assert result.notices == ("ipopt.opt overrules the options given for: max_iter.",)
