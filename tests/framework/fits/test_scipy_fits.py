"""`least_squares` and `curve_fit`, against SciPy's."""

import inspect
import pickle
import runpy

import numpy as np
import pandas
import pytest
from scipy import optimize, sparse

import rsqp
from decay import BEST, START, T, Y, by_scipy, counted, curve, errors, slopes
from support import ROOT

WITH_OUTLIERS = Y + (np.arange(T.size) % 7 == 0)


def cube_root(z):
    return np.array([3 * (1 + z) ** (1 / 3) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_scipys_arguments_come_first_and_in_its_order(name):
    ours, theirs = (list(inspect.signature(getattr(m, name)).parameters) for m in (rsqp, optimize))
    assert [own for own in ours if own in theirs] == theirs
    assert ours[: len(theirs) - 1] == theirs[:-1]


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", cube_root])
def test_each_loss_gives_scipys_fields(loss):
    def function(x, data, scale=0):
        return scale * (curve(T, *x) - data)

    keywords = {"loss": loss, "f_scale": 0.2, "args": [WITH_OUTLIERS], "kwargs": {"scale": 2}}
    ours, theirs = (solve(function, START, **keywords) for solve in (rsqp.least_squares, by_scipy))
    assert ours.keys() >= theirs.keys()
    assert ours.success and ours.status > 0
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        assert ours[field] == pytest.approx(theirs[field], rel=1e-4, abs=1e-5), field


def test_it_takes_about_as_many_calls_as_scipy():
    (ours, our_calls), (theirs, their_calls) = counted(errors), counted(errors)
    assert (
        rsqp.least_squares(ours, START).cost <= optimize.least_squares(theirs, START).cost * 1.001
    )
    assert len(our_calls) <= 1.5 * len(their_calls)


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize("form", [tuple, lambda ends: optimize.Bounds(*ends)])
def test_bounds(form, step):
    ends = [0, 0, 0.6], [1.8, 9, 9]
    fit = rsqp.least_squares(errors, START, bounds=form(ends), config={"step": step})
    assert fit.x == pytest.approx(by_scipy(errors, START, bounds=ends).x, rel=1e-5)
    assert fit.active_mask.tolist() == [1, 0, -1]
    assert fit.optimality < 1e-5 < abs(fit.grad).max()


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "eq", "fun": lambda x: x[0] + x[2] - 2.4},
        optimize.LinearConstraint([1, 0, 1], ub=2.4),
        optimize.NonlinearConstraint(lambda x: (x[0] + x[2]) ** 2, 0, 2.4**2),
    ],
)
def test_constraints(constraint):
    a, k = by_scipy(lambda z: errors([*z, 2.4 - z[0]]), [1, 1]).x
    assert rsqp.least_squares(errors, START, constraints=constraint).x == pytest.approx(
        [a, k, 2.4 - a]
    )
    assert rsqp.curve_fit(curve, T, Y, constraints=constraint)[0] == pytest.approx([a, k, 2.4 - a])


def test_constraints_that_cannot_hold():
    constraints = optimize.LinearConstraint([1, 0, 1], lb=5)
    fit = rsqp.least_squares(errors, START, bounds=(0, 2), constraints=constraints)
    assert (fit.success, fit.status, fit.status_name) == (False, -1, "infeasible")
    with pytest.raises(RuntimeError, match="No nearby point is feasible"):
        rsqp.curve_fit(curve, T, Y, bounds=(0, 2), constraints=constraints)


@pytest.mark.parametrize(
    "keywords",
    [
        {"x_scale": "jac"},
        {"x_scale": 1.0},
        {"x_scale": [1, 10, 0.1]},
        {"method": "lm"},
        {"method": "dogbox", "tr_solver": "lsmr", "tr_options": {"regularize": False}},
        {"diff_step": 1e-4},
        {"ftol": 1e-15, "xtol": None, "gtol": None},
        {"ftol": 0.1, "xtol": 0.1, "gtol": 0.1},
        {"jac_sparsity": sparse.csr_array(np.ones((T.size, 3)))},
        {"workers": map},
    ],
    ids=str,
)
def test_options(keywords):
    fit = rsqp.least_squares(errors, START, **keywords)
    assert fit.success and fit.x == pytest.approx(BEST.x, rel=1e-5)


def test_max_nfev_leaves_out_the_differences():
    fit = rsqp.least_squares(errors, START, max_nfev=1)
    assert (fit.status, fit.success, fit.nfev, fit.njev) == (0, False, 1, 1)
    assert fit.jac == pytest.approx(slopes(START), abs=1e-6)


def test_callbacks_and_verbose(capsys):
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    fit = rsqp.least_squares(errors, START, callback=stop)
    assert (fit.status, fit.nit) == (-2, 1)
    assert seen[0].cost == pytest.approx(seen[0].fun @ seen[0].fun / 2) == fit.cost
    assert rsqp.least_squares(errors, START, callback=lambda x: True).success
    assert not capsys.readouterr().out
    rsqp.least_squares(errors, START, verbose=1)
    assert "evaluations of fun" in capsys.readouterr().out


def test_a_result_can_be_pickled():
    fit = rsqp.least_squares(lambda x: errors(x), START)
    expected = fit.standard_errors
    assert pickle.loads(pickle.dumps(fit)).standard_errors.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": lambda x: errors(x) * np.where(T > 0.5, np.nan, 1)}, "at the start.*entry 30"),
        ({"bounds": (2, 3)}, r"x0\[0\] = 1.0 is outside"),
        ({"bounds": [(0, 2)] * 3}, r"the pair \(lower, upper\)"),
        ({"method": "trff"}, "Did you mean 'trf'"),
        ({"x_scale": -1}, "x_scale must be positive"),
        ({"x_scale": "auto"}, "x_scale must be 'jac'"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"ftol": None, "xtol": None, "gtol": None}, "At least one"),
        ({"config": "biegler1995"}, "use_residuals"),
    ],
)
def test_bad_input_to_least_squares(keywords, words):
    with pytest.raises(ValueError, match=words):
        rsqp.least_squares(**{"fun": errors, "x0": START} | keywords)


def test_a_vector_from_minimize_gets_a_hint():
    with pytest.raises(ValueError, match=r"rsqp\.least_squares"):
        rsqp.minimize(errors, START)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("jac", [None, lambda t, *x: slopes(x)])
@pytest.mark.parametrize("sigma", [None, 0.1, 0.1 + T, 0.5 ** abs(60 * (T - T[:, None]))])
def test_curve_fit_gives_scipys_covariance(sigma, jac, absolute_sigma):
    keywords = {"sigma": sigma, "jac": jac, "absolute_sigma": absolute_sigma}
    ours = rsqp.curve_fit(curve, T, Y, **keywords)
    theirs = optimize.curve_fit(curve, T, Y, sigma=sigma, absolute_sigma=absolute_sigma)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-3)


def test_curve_fit_omits_nans_with_their_sigmas():
    t, y, sigma = T.copy(), Y.copy(), 0.1 + T
    t[3] = y[7] = sigma[7] = np.nan
    kept = np.delete([T, Y, sigma], [3, 7], axis=1)
    expected = optimize.curve_fit(curve, kept[0], kept[1], sigma=kept[2])[0]
    for form in np.asarray, pandas.Series:
        found = rsqp.curve_fit(curve, form(t), form(y), sigma=sigma, nan_policy="omit")[0]
        assert found == pytest.approx(expected, rel=1e-5)


def test_the_full_output_and_the_keywords_of_leastsq():
    found = rsqp.curve_fit(curve, T, Y, full_output=True, maxfev=500, epsfcn=1e-12, factor=10)
    assert found[2].keys() >= optimize.curve_fit(curve, T, Y, full_output=True)[2].keys()
    assert found[2]["fvec"] == pytest.approx(BEST.fun, abs=1e-6) and found[4] == 1


def test_a_column_from_the_model_is_not_broadcast_against_the_data():
    found = rsqp.curve_fit(lambda t, a, k, c: curve(t, a, k, c)[:, None], T, Y)[0]
    assert found == pytest.approx(BEST.x, rel=1e-5)


def test_curve_fit_names_what_the_data_do_not_determine():
    def redundant(t, a, k, c, d):
        return curve(t, a, k, c + d)

    with pytest.warns(optimize.OptimizeWarning, match="do not determine c, d"):
        assert np.isinf(rsqp.curve_fit(redundant, T, Y)[1]).all()
    with pytest.warns(optimize.OptimizeWarning, match="do not determine c, d"):
        covariance = rsqp.curve_fit(redundant, T, Y, bounds=(-9, 9))[1]
    assert covariance[:2, :2] == pytest.approx(optimize.curve_fit(curve, T, Y)[1][:2, :2], rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"xdata": [], "ydata": []}, "ydata is empty"),
        ({"ydata": Y * np.nan}, "ydata holds NaN"),
        ({"xdata": T * np.nan, "nan_policy": "raise"}, "xdata holds NaN"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, "Every point has a NaN"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"ydata": Y[1:]}, r"f returned shape \(60,\), but ydata has shape \(59,\)"),
        ({"sigma": T}, "sigma holds a zero"),
        ({"sigma": T[1:]}, "sigma: expected"),
        ({"sigma": -np.eye(T.size)}, "positive definite"),
        ({"f": lambda t, *x: curve(t, *x)}, "Give p0"),
    ],
)
def test_bad_input_to_curve_fit(keywords, words):
    with pytest.raises(ValueError, match=words):
        rsqp.curve_fit(**{"f": curve, "xdata": T, "ydata": Y} | keywords)


def test_the_example_finds_its_constants_within_their_errors(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "stiff_reaction.py"))
    data = example["measurements"]()
    fit = example["fitted"](data)
    assert fit.success and fit.x[0] == pytest.approx(0.25 * fit.x[1])
    assert (abs(fit.x - example["TRUE_CONSTANTS"]) < 3 * fit.standard_errors).all()
    assert (fit.standard_errors < 0.1 * fit.x).all()
    example["plot"](data, fit, tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size
