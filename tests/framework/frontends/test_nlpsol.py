"""One program on CasADi's own Ipopt and on rsqp."""

import os
import signal
import warnings

import casadi as ca
import numpy as np
import pytest

import rsqp
from rsqp.frontends.casadi import OptiSolver, from_nlp, nlpsol

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
INF = np.inf


def parametric(symbols):
    x, p = symbols.sym("x", 4), symbols.sym("p", 2)
    rows = [ca.sumsqr(x), p[0] * x[0] - p[1], x[1] * x[2], -2 * x[3], x[3]]
    return {"x": x, "p": p, "f": ca.sumsqr(x - p[1] * ca.DM([3, 1, 2, -1])), "g": ca.vertcat(*rows)}


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_each_output_agrees_with_ipopt_as_the_arguments_change(symbols):
    nlp = parametric(symbols)
    ours, theirs = (make("S", "ipopt", nlp, QUIET) for make in (nlpsol, ca.nlpsol))
    given = {"x0": 0.5, "p": [2, 1], "lbg": [0, -INF, 0.3, -INF, -5], "ubg": [4, 0, 0.3, 0.4, 5]}
    for change in ({}, {"p": [-2, -1]}, {"p": [0, 1]}, {"p": [2, 1], "lbx": [-9, 0.5, 0, -0.1]}):
        given |= change
        found, expected = ours(**given), theirs(**given)
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            assert found[name].shape == value.shape
            assert found[name].full() == pytest.approx(value.full(), abs=2e-6), name
        given |= {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
    for key in ("success", "return_status", "unified_return_status"):
        assert ours.stats()[key] == theirs.stats()[key]
    assert ours(**given)["f"] == found["f"] and ours.stats()["iter_count"] == 0
    assert len(ours(0.5, [2, 1], -9, 9, -9, 9, 0, 0)) == 6


def test_a_conflict_names_the_rows_that_became_bounds():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(x[0] + x[1], -2 * x[0], x[1])}
    limits = {"lbg": [3, -2, -INF], "ubg": [INF, INF, 1]}
    solver = nlpsol("S", "rsqp", nlp)
    solver(**limits)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    for result in (solver.result, rsqp.solve(from_nlp(nlp, **limits))):
        found = {(own.name, own.side, round(own.amount, 6)) for own in result.conflict}
        assert found == {("g[0]", "lower", 1), ("g[1]", "lower", 2), ("g[2]", "upper", 1)}
    solver(**limits, ubx=[9, 9], lbx=[2, 0])  # now g[1] contradicts a bound
    assert "g[1]" in solver.result.violated
    with pytest.raises(RuntimeError, match="No nearby point is feasible"):
        nlpsol("S", "rsqp", nlp, {"error_on_fail": True})(**limits)


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_a_row_with_a_jump_stays_a_row(symbols):
    y = symbols.sym("y")
    nlp = {"x": y, "f": -y, "g": y + 10 * (y > 2) * (y < 100)}
    result = rsqp.solve(from_nlp(nlp, ubg=5))
    assert result.x[0] <= 2 and result.infeasibility == 0


class Logarithms(ca.Callback):
    """With a Jacobian, and no Hessian."""

    def __init__(self, size, is_jacobian=False):
        ca.Callback.__init__(self)
        self.size, self.is_jacobian, self.least, self.kept = size, is_jacobian, INF, []
        self.construct("logarithms", {})

    def get_n_in(self):
        return 1 + self.is_jacobian

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(1 if i else self.size)

    def get_sparsity_out(self, i):
        return ca.Sparsity.dense(1, self.size if self.is_jacobian else 1)

    def has_jacobian(self):
        return not self.is_jacobian

    def get_jacobian(self, *_):
        self.kept.append(Logarithms(self.size, True))  # CasADi holds no reference to it
        return self.kept[-1]

    def eval(self, arguments):
        x = arguments[0].full().ravel()
        self.least = min(self.least, x.min())
        return [(1 / x)[None] if self.is_jacobian else np.log(x).sum()]


@pytest.mark.parametrize("size", [1, 40])
def test_a_callback_needs_no_hessian_and_never_runs_outside_the_bounds(size):
    x, logarithms = ca.MX.sym("x", size), Logarithms(size)
    nlp = {"x": x, "f": ca.sum1(x), "g": ca.vertcat(logarithms(x), 2 * x[0])}
    solver = nlpsol("S", "rsqp", nlp)
    found = solver(x0=2, lbx=0.1, lbg=0)
    assert solver.stats()["success"] and float(found["f"]) == pytest.approx(size)
    assert logarithms.least >= 0.1


def test_ctrl_c_inside_an_integrator_stops_the_run():
    class Interrupting(Logarithms):
        calls = 0

        def eval(self, arguments):
            self.calls += 1
            if self.calls == 30:
                os.kill(os.getpid(), signal.SIGINT)
            return super().eval(arguments)

    state, rate, inner = ca.MX.sym("state"), ca.MX.sym("rate"), Interrupting(1)
    dae = {"x": state, "p": rate, "ode": -rate * inner(state)}
    end = ca.integrator("I", "cvodes", dae, 0, 1)(x0=3, p=rate)["xf"]
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    solver = nlpsol("S", "rsqp", {"x": rate, "f": (end - 2) ** 2})
    solver(x0=0.1, lbx=0)
    signal.signal(signal.SIGINT, previous)
    assert solver.result.status_name == "stopped"


def test_a_matrix_parameter_is_read_as_an_array_is():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2, 2)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p[0, :].T)}
    assert rsqp.solve(from_nlp(nlp, p=[[1, 2], [3, 4]])).x == pytest.approx([1, 2])
    assert nlpsol("S", "rsqp", nlp)(p=[[1, 2], [3, 4]])["x"].full().ravel() == pytest.approx([1, 2])
    wide = {"x": x, "p": ca.SX.sym("p", 2, 3), "f": ca.sumsqr(x)}
    for wrong in (np.ones((3, 2)), [[1, 2]] * 3, [1, 2]):
        with pytest.raises(rsqp.InputError, match="p: expected"):
            from_nlp(wide, p=wrong)


@pytest.mark.parametrize(
    ("plugin", "options", "words"),
    [
        ("snopt", {}, "unknown plugin"),
        ("ipopt", {"print_tim": False}, "Did you mean 'print_time'"),
        ("ipopt", {"ipopt.max_itr": 3}, "Did you mean 'max_iter'"),
        ("rsqp", {"discrete": [False, True, False, False]}, "discrete"),
    ],
)
def test_what_cannot_be_honoured_is_refused(plugin, options, words):
    with pytest.raises(rsqp.InputError, match=words):
        nlpsol("S", plugin, parametric(ca.SX), options)


def test_an_opti_agrees_with_ipopt_and_is_built_again_only_if_it_changes(monkeypatch):
    opti = ca.Opti()
    x, radius = opti.variable(2), opti.parameter()
    disc, floor = ca.sumsqr(x) <= radius**2, x[1] >= 0.9 * radius
    opti.minimize(-x[0] - x[1])
    opti.subject_to([disc, floor])
    opti.solver("ipopt", QUIET)
    solver, built = OptiSolver(opti), []
    module = rsqp.frontends._casadi.solver
    monkeypatch.setattr(module, "Nlp", lambda nlp, make=module.Nlp: built.append(1) or make(nlp))
    solutions = []
    for value in (1, 2, 3):
        opti.set_value(radius, value)
        if value == 3:
            opti.subject_to(x[0] <= 1)
        solutions.append(ours := solver.solve())
        assert solver.solve().stats()["iter_count"] == 0
        theirs = opti.solve()
        for expression in (x, opti.f, radius * x[0], opti.dual(disc), opti.dual(floor), opti.lam_g):
            assert ours.value(expression) == pytest.approx(theirs.value(expression), abs=1e-6)
    assert len(built) == 2 and solutions[0].value(radius * x[1]) == pytest.approx(0.9)
    opti.set_initial(ours.value_variables())
    assert solver.solve().stats()["iter_count"] == 0
    opti.subject_to(x[0] + x[1] >= 99)
    with pytest.raises(RuntimeError, match="No nearby point is feasible"):
        solver.solve()


def test_do_mpc_steers_as_it_does_with_ipopt():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on its own optional parts
        import do_mpc

    def moves(is_ours):
        model = do_mpc.model.Model("continuous")
        angle, speed = (model.set_variable("_x", name) for name in ("angle", "speed"))
        model.set_rhs("angle", speed)
        model.set_rhs("speed", model.set_variable("_u", "torque") - ca.sin(angle))
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = 10, 0.2
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=angle**2, lterm=angle**2 + 0.1 * speed**2)
        mpc.set_rterm(torque=0.1)
        mpc.bounds["lower", "_u", "torque"], mpc.bounds["upper", "_u", "torque"] = -1, 1
        mpc.setup()
        if is_ours:
            mpc.S = nlpsol("S", "ipopt", mpc.nlp, mpc.settings.nlpsol_opts)
        mpc.x0 = np.array([1.0, 0.0])
        mpc.set_initial_guess()
        found = [mpc.make_step(np.array([start, -0.2])).item() for start in (1.0, 0.6, 0.2, 0.1)]
        assert mpc.data["success"].all()
        return found

    assert moves(True) == pytest.approx(moves(False), abs=1e-4)
