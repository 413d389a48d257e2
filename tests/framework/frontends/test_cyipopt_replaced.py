"""Programs that import cyipopt, with rsqp in its place."""

import cyipopt
import numpy as np
import pytest
from scipy import sparse

import rsqp.peer
from rsqp.frontends import cyipopt as ours
from support import run_python

WITHOUT_IT = """
import importlib.util, sys

class Missing:
    def find_spec(self, name, *_):
        if name.partition(".")[0] == "cyipopt":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Missing())
from rsqp.frontends.cyipopt import replace_ipopt

with replace_ipopt():
    import cyipopt
    from cyipopt.scipy_interface import minimize_ipopt

    assert importlib.util.find_spec("cyipopt") and cyipopt.IPOPT_VERSION >= (3, 14)
    assert issubclass(cyipopt.exceptions.CyIpoptEvaluationError, ArithmeticError)
    cyipopt.set_logging_level(10)
    print(minimize_ipopt(lambda x: (x[0] - 3) ** 2, [0.0], bounds=[0, 2]).x)
assert not [name for name in sys.modules if name.startswith("cyipopt")]
"""


class Disc:
    """With x₀ ≤ 0.6, the solution is (0.6, 0.8), and both multipliers are 1."""

    def objective(self, x):
        return -2.2 * x[0] - 1.6 * x[1]

    def gradient(self, x):
        return np.array([-2.2, -1.6])

    def constraints(self, x):
        return np.array([x @ x])

    def jacobian(self, x):
        return 2 * x


LIMITS = {"n": 2, "m": 1, "lb": [0, 0], "ub": [0.6, 9], "cl": [-2e19], "cu": [1]}


def test_it_works_where_cyipopt_is_not_installed():
    assert run_python("-c", WITHOUT_IT, check=True).stdout.strip() == "[2.]"


@pytest.mark.filterwarnings("ignore:These classes")
def test_it_replaces_an_installed_one_until_it_is_undone():
    before = cyipopt.Problem, cyipopt.minimize_ipopt
    with ours.replace_ipopt():
        problem = cyipopt.Problem(problem_obj=Disc(), **LIMITS)
        assert problem.solve([0.1, 0.1])[0] == pytest.approx([0.6, 0.8], abs=1e-9)
        with pytest.raises(RuntimeError, match="during a call to solve"):
            problem.get_current_iterate()
        assert cyipopt.minimize_ipopt(np.cosh, 1.0).result.success
        assert "result" not in cyipopt.minimize_ipopt(lambda x: x @ x, [1.0], method="bfgs")
    assert (cyipopt.Problem, cyipopt.minimize_ipopt) == before


def test_a_class_that_keeps_ipopt_is_named():
    class TooEarly(cyipopt.Problem):
        pass

    with pytest.warns(UserWarning, match="TooEarly"):
        ours.replace_ipopt().undo()


@pytest.mark.filterwarnings("ignore:These classes")
def test_the_peer_never_is_rsqp():
    from rsqp_strategies.peers.ipopt import Ipopt

    with ours.replace_ipopt(), pytest.raises(RuntimeError, match="Undo that first"):
        Ipopt().solve(rsqp.peer.Task(rsqp.load_problem("hs71"), 9))


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_the_iterate_and_its_violations(step):
    seen = []

    class Watched(Disc, ours.Problem):
        def intermediate(self, *_):
            seen.append(self.get_current_iterate() | self.get_current_violations())

    problem = Watched(**LIMITS)
    problem.add_option("step", step)
    problem.solve([0.3, 2.0])
    assert seen[0]["g_violation"] == pytest.approx([3.09])
    assert [*seen[-1]["mult_g"], *seen[-1]["mult_x_U"]] == pytest.approx([1, 1, 0], abs=1e-7)
    for key in "grad_lag_x", "g_violation", "compl_g", "compl_x_L", "compl_x_U", "x_U_violation":
        assert seen[-1][key] == pytest.approx(0, abs=1e-7)
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_violations()


def test_the_violations_of_a_maximisation_with_no_constraint():
    seen = []

    class Watched(Disc, ours.Problem):
        def intermediate(self, *_):
            seen.append(self.get_current_violations()["grad_lag_x"])

    problem = Watched(n=2, m=0, lb=[1, 2], ub=[9, 9])
    problem.add_option("obj_scaling_factor", -1.0)
    assert problem.solve([5.0, 5.0])[0] == pytest.approx([1, 2])
    assert seen[-1] == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("form", [np.tril, sparse.tril, np.array])
def test_a_hessian_may_be_its_lower_triangle(form):
    matrix = np.array([[2.0, 1.9], [1.9, 2.0]])
    found = ours.minimize_ipopt(
        lambda x: x @ matrix @ x / 2 - x[0],
        [0.0, 0.0],
        jac=lambda x: matrix @ x - [1, 0],
        hess=lambda x: form(matrix),
    )
    assert found.nit == 1 and found.x == pytest.approx(np.linalg.solve(matrix, [1, 0]), abs=1e-12)


@pytest.mark.parametrize("bounds", [[0, 2], (None, 2), np.array([0, 2]), [(0, 2), (0, 2)]])
def test_one_pair_of_bounds_serves_all_variables(bounds):
    found = ours.minimize_ipopt(lambda x: np.sum((x - [1, 3]) ** 2), [0.0, 0.0], bounds=bounds)
    assert found.x == pytest.approx([1, 2], abs=1e-8)


@pytest.mark.parametrize("bounds", [{"lb": [1, 0]}, {"lb": [np.inf, 0], "ub": [-np.inf, 9]}])
def test_crossed_bounds_are_refused_at_the_solve(bounds):
    problem = ours.Problem(problem_obj=Disc(), **LIMITS | bounds)
    with pytest.raises(rsqp.InputError, match="No value lies within bound 0"):
        problem.solve([0.0, 0.0])
