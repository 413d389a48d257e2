"""Each modelling tool shows the presolve its linear rows, and no others."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import rsqp.frontends.pyomo  # noqa: F401
from nl_files import loaded, nl_text
from rsqp.frontends.casadi import from_nlp
from support import solved


def offsets(problem):
    return np.asarray(problem.constraints.offsets())


def test_an_nl_file(tmp_path):
    rows = ["n2", "o2 n3 o0 v0 n1", "o2 v0 v1", "o13 v1", "v2"]
    text = nl_text(2, "o0 o5 o0 v0 n-50 n2 o5 v1 n2", rows, defined=[("n4", {1: 2})])
    problem = loaded(tmp_path, text)
    assert offsets(problem) == pytest.approx([2, 3, np.nan, np.nan, 4], nan_ok=True)
    result = solved(problem)
    assert result.x == pytest.approx([32.5, 0], abs=1e-6)
    assert result.multipliers.constraints == pytest.approx([0, -35 / 3, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_casadi(symbols):
    x, p = symbols.sym("x", 3), symbols.sym("p")
    rows = ca.vertcat(p * x[0] + x[1] + p**2, x[0] * x[1], x[1] - x[2] - 1)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - 1), "g": rows}
    problem = from_nlp(nlp, lbx=[-1, 0, 0], ubg=[2, 5, 0], p=2)
    assert offsets(problem) == pytest.approx([4, np.nan, -1], nan_ok=True)
    assert solved(problem).x == pytest.approx([-1, 0, 1], abs=1e-7)


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
@pytest.mark.parametrize("jump", [ca.floor, ca.sign, lambda x: ca.if_else(x > 1, 2, 0)])
def test_a_row_with_a_jump_has_constant_slopes_and_is_not_linear(symbols, jump):
    x = symbols.sym("x", 2)
    problem = from_nlp({"x": x, "f": ca.sumsqr(x), "g": x[0] + jump(x[1])}, ubg=1)
    assert np.isnan(offsets(problem)).all()


def test_a_pyomo_sweep_keeps_its_duals_as_a_row_comes_to_force_its_variables():
    model, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    x = model.x = pyo.Var(range(3), bounds=(0, None))
    model.supply = pyo.Param(initialize=1.0, mutable=True)
    model.cap = pyo.Param(initialize=1.0, mutable=True)
    model.shared = pyo.Constraint(expr=x[0] + x[1] <= model.supply)
    model.single = pyo.Constraint(expr=2 * x[2] <= model.cap)
    model.cost = pyo.Objective(expr=sum((x[i] - 2) ** 2 for i in x))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for supply, cap in (1, 1), (2, 3), (0, 5), (3, 0), (0, 2), (5, 1):
        model.supply, model.cap = supply, cap
        assert pyo.check_optimal_termination(solver.solve(model))
        each, last = min(2, supply / 2), min(2, cap / 2)
        assert [x[i].value for i in x] == pytest.approx([each, each, last], abs=1e-6)
        duals = model.dual[model.shared], model.dual[model.single]
        assert duals == pytest.approx((2 * (each - 2), last - 2), abs=1e-5)
