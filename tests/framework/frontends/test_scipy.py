import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import rsqp


def fun(x, weight=1.0):
    return weight * ((x[0] - 1) ** 2 + (x[1] - 2.5) ** 2)


def jac(x, weight=1.0):
    return 2 * weight * (x - [1, 2.5])


A, B = np.array([[1.0, -2], [-1, -2], [-1, 2]]), np.array([2.0, 6, 2])
DICTS = [{"type": "ineq", "fun": lambda x, i: A[i] @ x + B[i], "args": (i,)} for i in range(3)]
CONSTRAINTS = {
    "dicts": DICTS,
    "tuple": tuple(DICTS),
    "one dict": {"type": "INEQ", "fun": lambda x: A @ x + B, "jac": lambda x: A},
    "list of values": {"type": "ineq", "fun": lambda x, a, b: list(a @ x + b), "args": [A, B]},
    "a column": {"type": "ineq", "fun": lambda x: (A @ x + B)[:, None], "name": "ignored"},
    "linear": LinearConstraint(A, -B),
    "sparse": LinearConstraint(sparse.csr_matrix(A), -B, np.inf),
    "nonlinear": NonlinearConstraint(lambda x: A @ x + B, 0, np.inf),
    "cs": NonlinearConstraint(lambda x: A @ x + B, 0, np.inf, jac="cs"),
    "pattern": NonlinearConstraint(
        lambda x: A @ x + B, 0, 99, "3-point", finite_diff_jac_sparsity=A != 0
    ),
    "mixed": [
        DICTS[0],
        LinearConstraint(A[1], -6),
        NonlinearConstraint(lambda x: A[2] @ x, -2, 9, lambda x: sparse.coo_array(A[2:])),
    ],
}


def through_scipy(*arguments, **keywords):
    return minimize(*arguments, method=rsqp.minimize, **keywords)


@pytest.mark.parametrize("call", [rsqp.minimize, through_scipy])
@pytest.mark.parametrize("form", CONSTRAINTS)
@pytest.mark.parametrize(
    "bounds", [None, [(0, None), (0, np.inf)], Bounds(0, 9), np.array([[0, 9]] * 2)]
)
def test_every_form_of_constraint_and_bound(call, form, bounds):
    result = call(fun, (2, 0), bounds=bounds, constraints=CONSTRAINTS[form])
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.status_name) == (True, 0, "solved")
    assert result.x == pytest.approx([1.4, 1.7], abs=1e-6)


@pytest.mark.parametrize("call", [rsqp.minimize, through_scipy])
@pytest.mark.parametrize("derivative", [None, False, jac, True, "2-point", "3-point", "cs"])
@pytest.mark.parametrize("args", [(3.0,), 3.0])
def test_every_form_of_gradient(call, derivative, args):
    points = []

    def objective(x, weight):
        points.append(x.tobytes())
        return (
            (fun(x, weight), jac(x, weight)) if derivative is True else np.array([fun(x, weight)])
        )

    result = call(objective, [2, 0], args, jac=derivative, constraints=DICTS)
    assert result.fun == pytest.approx(2.4)
    assert result.nfev == len(points) == len(set(points))


@pytest.mark.parametrize("x0", [3, 3.0, [3], np.float32([3]), np.array(3), np.int8([3])])
def test_every_form_of_start(x0):
    result = rsqp.minimize(lambda x: (x - 0.1) ** 2, x0)
    assert (result.x.shape, result.x.dtype, type(result.fun)) == ((1,), float, float)
    assert result.x == pytest.approx(0.1, abs=1e-7)


def test_a_script_for_slsqp_runs_unchanged(capsys):
    options = {
        "maxiter": 100,
        "ftol": 1e-9,
        "disp": True,
        "iprint": 1,
        "eps": 1.5e-8,
        "finite_diff_rel_step": None,
    }
    keywords = {"bounds": [(0, None)] * 2, "constraints": DICTS, "options": options, "tol": 1e-8}
    theirs, ours = (
        minimize(fun, [2, 0], method="SLSQP", **keywords),
        through_scipy(fun, [2, 0], **keywords),
    )
    assert theirs.keys() <= ours.keys()
    for key in ("x", "fun", "jac", "multipliers", "status", "success"):
        assert ours[key] == pytest.approx(theirs[key], abs=1e-5)
    assert "solved" in capsys.readouterr().out
    assert pickle.loads(pickle.dumps(ours)).fun == ours.fun
    assert "multipliers" in repr(ours)


def test_a_loose_ftol_cannot_cause_a_false_success():
    assert through_scipy(rosen, [-1.2, 1], tol=0.1, options={"ftol": 0.1}).fun < 1e-10


def test_options_are_the_config():
    result = through_scipy(
        rosen,
        [-1.2, 1],
        options={"preset": "biegler1995", "maxiter": 3, "globalization": {"name": "armijo"}},
    )
    assert (result.status, result.status_name, result.nit) == (9, "iteration_limit", 3)
    assert result.result.config["globalization"]["name"] == "armijo"
    assert (
        through_scipy(rosen, [-1.2, 1], options={"warm_start": through_scipy(rosen, [0, 0])}).nit
        <= 1
    )
    with pytest.raises(rsqp.InputError, match="Did you mean 'max_iterations'"):
        through_scipy(rosen, [0, 0], options={"max_iteration": 3})


def test_every_form_of_callback():
    points, states, both = [], [], []
    result = through_scipy(rosen, [-1.2, 1], jac=rosen_der, callback=points.append)
    through_scipy(
        rosen,
        [-1.2, 1],
        jac=rosen_der,
        callback=lambda intermediate_result: states.append(intermediate_result),
    )
    stopped = through_scipy(
        rosen, [-1.2, 1], jac=rosen_der, callback=lambda x, state: both.append(x) or state.nit == 2
    )
    assert len(points) == len(states) == result.nit
    assert np.array_equal(points[-1], result.x)
    assert states[-1].fun == result.fun
    assert (stopped.status, stopped.nit, len(both)) == (99, 2, 2)


@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hessp": rosen_hess_prod},
        {"hess": lambda x: sparse.csr_array(rosen_hess(x))},
    ],
)
def test_complete_hessians_are_used(second):
    disc = NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    )
    keywords = {"jac": rosen_der, "constraints": [LinearConstraint([[1, 1]], -5, 5), disc]}
    result = through_scipy(rosen, [-0.5, 0.5], **keywords, **second)
    assert result.result.config["hessian"]["name"] == "exact"
    assert result.x == pytest.approx(
        minimize(rosen, [0, 0], method="SLSQP", tol=1e-12, **keywords).x, abs=1e-6
    )


@pytest.mark.parametrize(
    "keywords", [{"hess": BFGS()}, {"hess": "2-point"}, {"hess": rosen_hess, "constraints": DICTS}]
)
def test_incomplete_hessians_are_approximated(keywords):
    assert through_scipy(rosen, [0, 0], jac=rosen_der, **keywords).x == pytest.approx(
        [1, 1], abs=1e-5
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "expected 2 pairs"),
        ({"bounds": [0, 1]}, "pair a variable"),
        ({"bounds": [(2, 1), (0, 1)]}, "bound 0"),
        ({"constraints": {"type": "le", "fun": fun}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, "needs a function"),
        ({"constraints": {"type": "eq", "fun": fun, "jacobian": jac}}, "Did you mean 'jac'"),
        ({"constraints": [fun]}, r"constraints\[0\] must be a dict"),
        ({"constraints": fun}, r"must be a dict"),
        ({"constraints": LinearConstraint(np.eye(3), 0)}, r"expected shape \(3, 2\)"),
        (
            {"constraints": [DICTS[0], {"type": "eq", "fun": fun, "jac": lambda x: A}]},
            r"constraints\[1\] jac: expected shape \(1, 2\)",
        ),
        ({"jac": True}, "must return the pair"),
        ({"tol": -1}, "at least 0"),
    ],
)
def test_mistakes_are_refused(keywords, message):
    with pytest.raises(rsqp.InputError, match=message):
        rsqp.minimize(fun, [2, 0], **keywords)


def test_the_complex_step_needs_a_model_that_keeps_complex_numbers():
    with pytest.raises(rsqp.InputError, match="complex"):
        rsqp.minimize(lambda x: np.linalg.norm(x - 1) ** 2, [2, 0], jac="cs")
