import casadi
import casadi.tools
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import rsqp
from rsqp.frontends.casadi import from_nlp, from_opti
from support import solved

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


def race(steps=30):
    opti = casadi.Opti()
    state, push, time, drag = (
        opti.variable(2, steps + 1),
        opti.variable(steps),
        opti.variable(),
        opti.parameter(),
    )
    for k in range(steps):
        slope = casadi.vertcat(state[1, k], push[k] - drag * state[1, k] ** 2)
        opti.subject_to(state[:, k + 1] == state[:, k] + time / steps * slope)
    opti.subject_to(
        [state[:, 0] == 0, state[0, -1] == 1, opti.bounded(-1, push, 1), -2 * time <= -0.2]
    )
    opti.subject_to(state[1, :] <= 1 - 0.3 * casadi.sin(6 * state[0, :]))
    opti.minimize(time + 0.01 * casadi.sumsqr(push))
    opti.set_value(drag, 0.5)
    opti.set_initial(time, 1)
    opti.set_initial(state[1, :], 1)
    return opti


def test_an_opti_agrees_with_ipopt():
    opti = race()
    problem = from_opti(opti)
    result = solved(problem)
    opti.solver("ipopt", QUIET)
    theirs = opti.solve()
    assert result.x == pytest.approx(theirs.value(opti.x), abs=1e-4)
    assert sparse.issparse(problem.jacobian(problem.x0))
    assert rsqp.check_derivatives(problem) == []
    assert len(problem.constraint_names) == 60 + 31  # all other rows became bounds
    assert (problem.lower[-1], problem.upper[-2]) == (0.1, 1)


@pytest.mark.parametrize("symbols", [casadi.SX, casadi.MX])
def test_an_nlp_dict_agrees_with_ipopt(symbols):
    x, p = symbols.sym("x", 4), symbols.sym("p")
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3], casadi.sumsqr(x), casadi.fabs(x[1]))
    nlp = {"x": x, "p": p, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + p * x[2], "g": rows}
    given = {
        "x0": [1, 5, 5, 1],
        "lbx": 1,
        "ubx": 5,
        "lbg": [25, 40, 0],
        "ubg": [np.inf, 40, 4.5],
        "p": 1,
    }
    theirs, result = (
        casadi.nlpsol("s", "ipopt", nlp, QUIET)(**given),
        solved(from_nlp(nlp, **given)),
    )
    assert result.x == pytest.approx(theirs["x"].full().ravel(), abs=1e-6)
    assert result.multipliers.constraints == pytest.approx(
        -theirs["lam_g"].full().ravel(), abs=1e-5
    )


def test_no_constraints_no_objective_and_an_integrator():
    x = casadi.MX.sym("x")
    assert solved(from_nlp({"x": x, "f": (x - 2) ** 2})).x == pytest.approx(2)
    assert solved(from_nlp({"x": x, "g": x**2}, 1, lbg=4, ubg=4)).x == pytest.approx(2)
    y, k = casadi.SX.sym("y"), casadi.SX.sym("k")
    decay = casadi.integrator(
        "decay", "cvodes", {"x": y, "p": k, "ode": -k * y}, 0, 1, {"reltol": 1e-11, "abstol": 1e-12}
    )
    assert solved(from_nlp({"x": x, "f": (decay(x0=1, p=x)["xf"] - 0.5) ** 2})).x == pytest.approx(
        np.log(2), abs=1e-5
    )


def test_what_cannot_be_solved_is_refused():
    opti = casadi.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2)
    with pytest.raises(rsqp.InputError, match="set_value"):
        from_opti(opti)
    opti.set_value(p, 1)
    assert solved(from_opti(opti)).x == pytest.approx(1)
    opti.set_domain(x, "integer")
    with pytest.raises(rsqp.InputError, match="integer"):
        from_opti(opti)


def test_a_large_dense_hessian_is_never_formed():
    x, target = casadi.SX.sym("x", 2500), np.cos(np.arange(2500))
    problem = from_nlp({"x": x, "f": casadi.sumsqr(x - target) + casadi.sum1(x) ** 2}, lbx=-9)
    hessian = problem.hessian(problem.x0, np.zeros(0))
    assert isinstance(hessian, LinearOperator)
    assert hessian @ target == pytest.approx(2 * target + 2 * target.sum())
    assert rsqp.solve(problem).x == pytest.approx(target - target.sum() / 2501, abs=1e-5)


@pytest.mark.parametrize("simple_bounds", [True, False])
@pytest.mark.parametrize("slope", [1, -1])
def test_crossed_limits_are_never_solved(simple_bounds, slope):
    x = casadi.SX.sym("x")
    nlp = {"x": x, "f": x**2, "g": slope * x}
    with pytest.raises(rsqp.InputError, match=r"limits of g\[0\]: lower 2.0, upper 1.0"):
        from_nlp(nlp, lbg=2, ubg=1, simple_bounds=simple_bounds)
    result = rsqp.solve(from_nlp(nlp, lbx=-1, ubx=1, lbg=2, simple_bounds=simple_bounds))
    assert (result.status_name, result.violated) == ("infeasible", ("g[0]",))


def spline(x):
    knots = [[-4.0] * 3 + list(np.linspace(-4, 4, 6)) + [4.0] * 3]
    return casadi.bspline(x[0], casadi.DM([9, 5, 1, 0, 0.5, 2, 6, 9]), knots, [3], 1, {})


def stiffness(x):
    return casadi.diag(3 + x**2) + casadi.DM.ones(3, 3)


@pytest.mark.parametrize(
    "term",
    [
        casadi.logsumexp,
        lambda x: casadi.sumsqr(casadi.solve(stiffness(x), x - 1)),
        lambda x: casadi.sumsqr(casadi.solve(stiffness(x), x - 1, "lapacklu")),
        lambda x: casadi.trace(casadi.inv(stiffness(x))) + x[0],
        spline,
        lambda x: casadi.interpolant("i", "bspline", [range(-4, 5)], np.cos(range(9)))(x[0]),
    ],
)
@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_operations_with_no_scalar_form_agree_with_ipopt(term, step):
    x = casadi.MX.sym("x", 3)
    rows = casadi.vertcat(term(x) + x[1], 2 * x[2], casadi.sum1(x))
    nlp = {"x": x, "f": term(x) + casadi.sumsqr(x), "g": rows}
    given = {"x0": 0.3, "lbg": [-9, 0.5, 1], "ubg": [20, 3, 1], "lbx": -3, "ubx": 3}
    theirs = casadi.nlpsol("s", "ipopt", nlp, QUIET)(**given)
    result = solved(from_nlp(nlp, **given), {"step": step})
    assert result.x == pytest.approx(theirs["x"].full().ravel(), abs=1e-5)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_structs_and_first_multipliers(symbols):
    tools, entry = casadi.tools, casadi.tools.entry
    declared, made = getattr(tools, f"struct_sym{symbols}"), getattr(tools, f"struct_{symbols}")
    x, p = declared([entry("a", shape=2), "b"]), declared(["size"])
    g = made([entry("ball", expr=casadi.sumsqr(x["a"]) + x["b"] ** 2 - p["size"])])
    nlp, lower = {"x": x, "p": p, "f": casadi.sum1(x["a"]) + x["b"], "g": g}, x(-np.inf)
    lower["b"] = -0.5
    given = {"x0": x(0.1), "lbx": lower, "ubg": g(0), "p": p(3), "lam_x0": x(0), "lam_g0": 1}
    theirs = casadi.nlpsol("s", "ipopt", nlp, QUIET)(**given)
    assert solved(from_nlp(nlp, **given)).x == pytest.approx(theirs["x"].full().ravel(), abs=1e-6)
    with pytest.raises(rsqp.InputError, match="lam_x0"):
        from_nlp(nlp, **given | {"lam_x0": [1, 2]})


def test_a_semidefinite_constraint_is_refused():
    opti = casadi.Opti("conic")
    matrix = opti.variable(2, 2, "symmetric")
    opti.minimize(casadi.trace(matrix))
    opti.subject_to(matrix >= casadi.DM.eye(2))
    with pytest.raises(rsqp.InputError, match="semidefinite"):
        from_opti(opti)
