"""Programs that ask CasADi for Ipopt, with rsqp in its place."""

import copy
import gc
import pickle

import casadi as ca
import numpy as np
import pytest
from casadi import nlpsol as imported_earlier

import rsqp
from rsqp.frontends._casadi.expansion import expanded
from rsqp.frontends._casadi.nlp import as_dict
from rsqp.frontends.casadi import OptiSolver, from_opti, nlpsol, replace_ipopt

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


@pytest.fixture
def replaced():
    with replace_ipopt():
        yield


@pytest.fixture(params=["replaced", "OptiSolver"])
def solve(request):
    """Either way to solve an Opti."""
    if request.param == "OptiSolver":
        yield lambda opti: OptiSolver(opti).solve()
        return
    with replace_ipopt():
        yield lambda opti: opti.solver("ipopt", QUIET) or opti.solve()


def on_a_circle():
    """The solution is x = p / |p|, with the multiplier |p| − 1."""
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 2)
    return {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}


def test_only_ipopt_is_replaced_and_only_until_it_is_undone():
    def kinds():
        quiet = {"qpsol": "qrqp", "print_header": False}
        solvers = [make("S", "ipopt", on_a_circle()) for make in (ca.nlpsol, imported_earlier)]
        solvers.append(ca.nlpsol("S", "sqpmethod", on_a_circle(), quiet))
        return [hasattr(solver, "result") for solver in solvers]

    opti = ca.Opti()
    opti.minimize((opti.variable() - 1) ** 2)
    with replace_ipopt():
        assert kinds() == [True, True, False]
        opti.solver("ipopt", QUIET)
        assert opti.solve().result.success and opti.copy().solve().result.success
        opti.solver("sqpmethod", {"qpsol": "qrqp", "print_header": False})
        assert not hasattr(opti.solve(), "result") and "message" not in opti.stats()
        opti.solver("ipopt", QUIET)
    assert kinds() == [False] * 3 and not hasattr(opti.solve(), "result")


def test_a_solver_is_a_function_with_derivatives(replaced):
    p = ca.MX.sym("p", 2)
    found = ca.nlpsol("S", "ipopt", on_a_circle())(x0=[1, 0], p=p, ubg=1)
    both = ca.Function(
        "F", [p], [found["x"], ca.jacobian(found["x"], p), ca.gradient(found["f"], p)]
    )
    del found
    gc.collect()  # nothing of the user's holds the solver now
    x, slopes, gradient = (own.full() for own in both([3, 4]))
    assert x.ravel() == pytest.approx([0.6, 0.8], abs=1e-8)
    assert slopes == pytest.approx((np.eye(2) - x @ x.T) / 5, abs=1e-7)
    assert gradient == pytest.approx(8 * x, abs=1e-6)


def test_a_matrix_parameter_in_an_expression(replaced):
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p", 2, 2)
    solver = ca.nlpsol("S", "ipopt", {"x": x, "p": p, "f": ca.sumsqr(p @ x - 1)})
    found = ca.Function("F", [p], [solver(p=p)["x"]])(ca.DM([[1, 2], [0, 4]]))
    assert found.full().ravel() == pytest.approx([0.5, 0.25])


def test_a_solver_can_be_mapped_and_pickled(replaced):
    solver = ca.nlpsol("S", "ipopt", on_a_circle(), {"ipopt.max_iter": 50})
    targets = ca.DM([[3, 0], [4, 2]])
    found = solver.map(2)(x0=1, p=targets, ubg=1)  # the other limits keep their defaults
    assert found["x"].full() == pytest.approx(np.array([[0.6, 0], [0.8, 1]]), abs=1e-8)
    for own in solver, nlpsol("S", "rsqp", on_a_circle()):
        for other in pickle.loads(pickle.dumps(own)), copy.deepcopy(own):
            assert float(other(x0=1, p=[3, 4], ubg=1)["lam_g"]) == pytest.approx(4)


def test_an_opti_as_a_function(replaced):
    opti = ca.Opti()
    x, cap, weight = opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize(weight * (x - 3) ** 2)
    opti.subject_to(x <= cap)
    opti.set_value(weight, 5)
    opti.set_linear_scale(x, 100)
    opti.solver("ipopt")
    function = opti.to_function("F", [cap], [x, opti.lam_g], ["cap"], ["x", "dual"])
    assert [float(own) for own in function(2)] == pytest.approx([2, 10])
    assert float(function(cap=7)["x"]) == pytest.approx(3)


@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize("scales", [(100, 1, 1), (1, 1e3, 1), (1, 1, 1e-2), (-0.1, 7, 30)])
def test_an_optis_scales_change_no_value(solve, scales, offset):
    opti = ca.Opti()
    x, y = opti.variable(), opti.variable()
    opti.set_linear_scale(x, scales[0], offset)
    opti.minimize((x - 3) ** 2 + y**2, scales[1])
    cap, curve = x <= 2, y**3 + y == x
    opti.subject_to(cap, scales[2])
    opti.subject_to(curve, scales[2])
    solution = solve(opti)
    for holder in solution, opti, opti.debug:
        found = holder.value(ca.vertcat(x, y, opti.f, opti.lam_g))
        assert found == pytest.approx([2, 1, 2, 1.5, -0.5], abs=1e-7)
    assert rsqp.solve(from_opti(opti)).x == pytest.approx([2, 1])


def test_a_negative_scale_of_f_maximises_as_in_casadi(solve):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(-((x - 3) ** 2), -2)
    opti.subject_to(x <= 2)
    ours = solve(opti).value(ca.vertcat(x, opti.lam_g))
    assert ours == pytest.approx([2, -2])


def test_an_opti_reports_as_after_its_own_solve(solve, capsys):
    opti, seen = ca.Opti(), []
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - ca.DM([3, 4])))
    opti.subject_to(ca.sumsqr(x) <= 1)
    opti.set_initial(x, [1, 0])
    opti.callback(lambda i: seen.append((i, *opti.debug.value(x), opti.debug.value(opti.lam_g))))
    solution = solve(opti)
    steps = opti.stats()["iter_count"]
    assert isinstance(solution, ca.OptiSol) and opti.return_status() == "Solve_Succeeded"
    assert seen[0][:3] == (0, 1, 0) and seen[-1] == pytest.approx((steps, 0.6, 0.8, 4))
    assert len(seen) == len(solution.stats()["iterations"]["obj"]) == steps + 1

    opti.callback()
    opti.subject_to(x[0] + x[1] >= 9)
    with pytest.raises(RuntimeError, match="No nearby point is feasible"):
        solve(opti)
    assert len(seen) == steps + 1 and opti.debug.value(x[0] + x[1]) < 9
    assert opti.debug.stats()["return_status"] == "Infeasible_Problem_Detected"
    opti.debug.show_infeasibilities(1e-6)
    assert "g[1]: 9 <= " in capsys.readouterr().out


def test_an_optis_limits_and_errors_are_casadis(replaced):
    opti = ca.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize(ca.cosh(x - p))
    opti.solver("ipopt", {}, {"max_iter": 1})
    with pytest.raises(RuntimeError, match="A parameter has no value"):
        opti.solve()
    opti.set_value(p, 9)
    with pytest.raises(RuntimeError, match="return_status is 'Maximum_Iterations_Exceeded'"):
        opti.solve()
    assert 0 < opti.solve_limited().value(x) < 9
    opti.solver("ipopt")
    assert opti.solve().value(x) == pytest.approx(9, abs=1e-8)


def test_an_opti_with_no_variables(solve):
    opti = ca.Opti()
    assert solve(opti).stats()["success"]
    p = opti.parameter()
    opti.set_value(p, 2)
    opti.minimize(p**2)
    assert solve(opti).value(opti.f) == 4


def test_empty_arguments_and_no_variables():
    solver = nlpsol("S", "ipopt", on_a_circle())
    assert solver(x0=[], lbx=ca.DM(), p=[3, 4])["x"].full().ravel() == pytest.approx([3, 4])
    p = ca.SX.sym("p")
    solver = nlpsol("S", "ipopt", {"x": ca.SX(0, 1), "p": p, "f": p, "g": p})
    for limit, status in (3, "Solve_Succeeded"), (1, "Infeasible_Problem_Detected"):
        found = solver(p=2, ubg=limit)
        assert (found["x"].shape, found["f"], found["g"]) == ((0, 1), 2, 2)
        assert solver.stats()["return_status"] == status


class Unnamed(ca.Callback):
    def __init__(self, stop_at):
        super().__init__()
        self.seen, self.stop_at = [], stop_at
        self.construct("unnamed", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense([2, 1, 1, 2, 1, 0][index])

    def eval(self, inputs):
        self.seen.append(np.concatenate([own.full().ravel() for own in inputs]))
        return [len(self.seen) == self.stop_at]


def test_an_iteration_callback_gets_every_output_by_its_place():
    callback = Unnamed(stop_at=None)
    solver = nlpsol("S", "ipopt", on_a_circle(), {"iteration_callback": callback})
    solver(x0=[1, 0], p=[3, 4], ubg=1)
    assert callback.seen[0][:4] == pytest.approx([1, 0, 20, 1])
    assert callback.seen[-1] == pytest.approx([0.6, 0.8, 16, 1, 0, 0, 4])
    callback.seen, callback.stop_at = [], 2
    solver(x0=[1, 0], p=[3, 4], ubg=1)
    assert (solver.stats()["return_status"], solver.result.nit) == ("User_Requested_Stop", 1)


def test_mx_is_expanded_where_that_pays_or_is_asked_for():
    def is_expanded(f, expand=None):
        return isinstance(expanded(as_dict({"x": x, "f": f}), expand)["x"], ca.SX)

    x = ca.MX.sym("x", 200)
    by_entries = sum(ca.sin(x[i] * x[i - 1]) for i in range(200))
    layer = ca.sumsqr(ca.tanh(ca.DM.ones(100, 200) @ x))
    called = ca.Function("layer", [x], [layer]).map(2)(ca.repmat(x, 1, 2))
    assert is_expanded(by_entries) and not is_expanded(by_entries, expand=False)
    assert is_expanded(layer, expand=True) and not is_expanded(layer)
    assert not is_expanded(by_entries + ca.sumsqr(called))
    assert not is_expanded(x[0].attachAssert(x[0] > 0) ** 2)


def test_rows_become_bounds_without_an_expansion():
    x, p = ca.MX.sym("x", 4), ca.MX.sym("p")
    first, rest = ca.vertsplit(x, [0, 1, 4])
    rows = ca.vertcat(
        p * first - 1, ca.diag(ca.DM([2, 4])) @ rest[:2], ca.floor(x[3]) + x[3], x[0] * x[1]
    )
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - 0.75), "g": rows}
    solver = nlpsol("S", "ipopt", nlp, {"expand": False})
    found = solver(p=4, ubg=1)
    assert found["x"].full().ravel() == pytest.approx([0.5, 0.5, 0.25, 0.75])
    assert found["lam_g"].full().ravel() == pytest.approx([0.125, 0.25, 0.25, 0, 0])
    assert solver.result.multipliers.constraints.size == 2
