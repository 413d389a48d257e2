import casadi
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
