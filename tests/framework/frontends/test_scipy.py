import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import rsqp
from support import strategy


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
@pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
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


def ball(x, r=1.0):
    return r**2 - x @ x


@pytest.mark.parametrize("call", [rsqp.minimize, through_scipy])
@pytest.mark.parametrize(
    "more",
    [
        {"kwargs": {"r": 3}},
        {"kwargs": {"r": 3}, "jac": lambda x, r: -2 * x},
        {"kwargs": {"r": 3}, "fun": lambda x, r: (ball(x, r), -2 * x), "jac": True},
        {"args": range(3, 4)},
        {"args": {3}},
        {"args": {"r": 3}.values()},
        {"args": pd.Series([3.0])},
        {"args": 3},
        {"args": range(3), "fun": lambda x, whole: ball(x, len(whole))},
        {"args": {"r": 3}, "fun": lambda x, whole: ball(x, whole["r"])},
        {"fun": lambda x: pd.DataFrame([[ball(x, 3), 1], [1, 9 - x[0]]])},
        {"fun": lambda x: pd.Series([ball(x, 3)]), "jac": lambda x: pd.DataFrame([-2 * x])},
    ],
)
def test_a_constraints_arguments_and_tables(call, more):
    result = call(np.sum, [0.1, 0.2], constraints=[{"type": "ineq", "fun": ball} | more] * 2)
    assert result.success and result.fun == pytest.approx(-3 * 2**0.5)


def test_other_forms_of_cyipopt_and_pandas():
    disc = {"type": "ineq", "fun": ball, "args": (r for r in [3]), "jac": lambda x, r: -2 * x}
    disc["hess"] = lambda x, v, r: -2 * v[0] * np.eye(2)
    result = rsqp.minimize(
        lambda x, k: k * x.sum(),
        pd.Series([0.1, 0.2]),
        kwargs={"k": 2},
        jac=lambda x, k: np.full(2, k),
        hess=lambda x, k: np.zeros((2, 2)),
        bounds=pd.DataFrame({"low": [-9, -1], "high": [9, 9]}),
        constraints=disc,
    )
    assert result.x == pytest.approx([-(8**0.5), -1]) and result.nhev


def test_an_unknown_key_is_reported():
    with pytest.warns(OptimizeWarning, match="'radius'"):
        result = rsqp.minimize(
            np.sum, [0, 0], constraints={"type": "ineq", "fun": ball, "radius": 3}
        )
    assert "constraints[0] has the key 'radius'" in result.message
    with pytest.raises(rsqp.InputError, match="Did you mean 'kwargs'"):
        rsqp.minimize(np.sum, [0, 0], constraints={"type": "ineq", "fun": ball, "kwarg": {"r": 3}})


def test_a_script_for_trust_constr(capsys):
    states = []
    keywords = {
        "jac": jac,
        "bounds": Bounds([0, 0], [9, 1.6]),
        "constraints": [LinearConstraint(A, -B), NonlinearConstraint(lambda x: x @ x, 0, 3.2)],
        "options": {"gtol": 1e-10, "xtol": 1e-12, "verbose": 1, "barrier_tol": 1e-10},
    }
    theirs = minimize(fun, [2, 0], method="trust-constr", **keywords)
    ours = rsqp.minimize(
        fun,
        [2, 0],
        method="trust-constr",
        callback=lambda x, state: states.append(state),
        **keywords,
    )
    for key in ("x", "fun", "grad", "lagrangian_grad", "constr_violation", "optimality"):
        assert ours[key] == pytest.approx(theirs[key], abs=1e-4)
    for key in ("v", "constr"):
        assert np.hstack(ours[key]) == pytest.approx(np.hstack(theirs[key]), abs=1e-4)
        assert list(map(len, ours[key])) == list(map(len, theirs[key]))
    assert (states[-1].niter, states[-1].constr_violation) == (ours.niter, ours.constr_violation)
    assert ours.result.config["optimality_tolerance"] == 1e-10
    assert "ignored: xtol, barrier_tol" in capsys.readouterr().out
    with pytest.raises(rsqp.InputError, match="Did you mean 'slsqp'"):
        rsqp.minimize(fun, [2, 0], method="SLQSP")


def test_the_sign_at_an_upper_limit_is_the_opposite_of_slsqps():
    keywords = {"constraints": NonlinearConstraint(lambda x: x, -np.inf, 1)}
    found = [
        call(lambda x: -3 * x[0], [0], method="SLSQP", **keywords)
        for call in (minimize, rsqp.minimize)
    ]
    assert [result.multipliers[0] for result in found] == pytest.approx([3, -3])


def test_the_scales_of_a_problem():
    seen = []

    class Looking(type(strategy("scaling", "none"))):
        def start(self, snapshot):
            seen.append(snapshot.given)
            return super().start(snapshot)

    scales = {"objective_scale": 4, "variable_scale": [2, 8], "constraint_scale": 0.5}
    result = through_scipy(fun, [2, 0], constraints=DICTS, options=scales | {"scaling": Looking()})
    assert result.x == pytest.approx([1.4, 1.7])
    assert (seen[0].objective, *seen[0].variables, *seen[0].constraints) == (4, 2, 8, 0.5, 0.5, 0.5)


@pytest.mark.parametrize("key", ["maxiter", "max_iter", "MaxIter"])
def test_other_solvers_keys_in_a_config_are_pointed_to_ours(key):
    with pytest.raises(rsqp.InputError, match="Did you mean 'max_iterations'"):
        rsqp.Config({key: 5})


def test_workers_take_the_differences_in_batches():
    batches, alone = [], through_scipy(rosen, [0.5] * 4)

    def mapping(function, points):
        batches.append(len(points))
        return map(function, points)

    for workers in (mapping, 2):
        result = through_scipy(rosen, [0.5] * 4, options={"workers": workers})
        assert (result.fun, result.nfev) == (alone.fun, alone.nfev)
    assert batches.count(4) >= alone.njev
    with pytest.warns(OptimizeWarning, match="cannot be pickled"):
        assert rsqp.minimize(lambda x: rosen(x), [0.5] * 4, workers=2).fun == alone.fun
    with pytest.raises(rsqp.InputError, match="workers"):
        rsqp.minimize(rosen, [0, 0], workers=0)


@pytest.mark.parametrize("given", [False, True])
def test_thousands_of_dicts_agree_with_one_matrix(given):
    random = np.random.default_rng(0)
    rows, target = random.standard_normal((1000, 5)), 3 + random.standard_normal(5)
    shared = np.empty(5)  # each function may hand out the same array

    def slope(x, row):
        shared[:] = -row
        return shared

    dicts = [
        {
            "type": "ineq",
            "fun": lambda x, row: 1 - row @ x,
            "jac": slope if given else None,
            "args": (row,),
        }
        for row in rows
    ]
    first, second = (
        rsqp.minimize(lambda x: np.sum((x - target) ** 2), np.zeros(5), constraints=form)
        for form in (dicts, LinearConstraint(rows, ub=1))
    )
    assert first.success and first.x == pytest.approx(second.x, abs=1e-6)
    dicts[700] = {"type": "ineq", "fun": lambda x: np.nan}
    assert "constraints[700]" in rsqp.minimize(np.sum, np.zeros(5), constraints=dicts).message
