import pickle

import numpy as np
import pytest

import rsqp
from decay import BEST, START, T, Y, by_scipy, counted, errors, slopes
from rsqp.sensitivity import Sensitivity
from support import solved

STEPS = ["reduced-qp", "barrier"]


def textbook(fit):
    """s² (JᵀJ)⁻¹, for one of SciPy's results."""
    count, size = fit.jac.shape
    return 2 * fit.cost / (count - size) * np.linalg.inv(fit.jac.T @ fit.jac)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("jac", [slopes, "2-point"])
def test_of_a_fit(jac, step):
    fit = rsqp.least_squares(errors, START, jac, config={"step": step})
    assert fit.covariance == pytest.approx(textbook(BEST), rel=1e-5)
    assert fit.standard_errors == pytest.approx(np.sqrt(textbook(BEST).diagonal()), rel=1e-5)
    assert fit.undetermined == ()


def test_an_ill_conditioned_fit_gets_central_differences_on_first_use():
    powers = np.vander(T, 8)
    function, calls = counted(lambda x: powers @ x - Y)
    fit = rsqp.least_squares(function, np.ones(8))
    before = len(calls)
    exact = np.sqrt(2 * fit.cost / (60 - 8)) * np.linalg.norm(np.linalg.pinv(powers), axis=1)
    assert fit.standard_errors == pytest.approx(exact, rel=1e-5)
    assert len(calls) > before


@pytest.mark.parametrize("step", STEPS)
def test_an_active_bound_holds_its_parameter(step):
    fit = rsqp.least_squares(errors, START, bounds=([0, 0, 0.6], 9), config={"step": step})
    expected = np.sqrt(textbook(by_scipy(lambda z: errors([*z, 0.6]), [1, 1])).diagonal())
    assert fit.standard_errors == pytest.approx([*expected, 0], rel=1e-4)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_an_active_constraint_is_as_an_elimination(kind, step):
    product = {"type": kind, "fun": lambda x: 5.5 - x[0] * x[1]}
    fit = rsqp.least_squares(errors, START, constraints=product, config={"step": step})
    eliminated = by_scipy(lambda z: errors([z[0], 5.5 / z[0], z[1]]), [1, 1])
    chain = np.array([[1, 0], [-5.5 / eliminated.x[0] ** 2, 0], [0, 1]])
    assert fit.covariance == pytest.approx(chain @ textbook(eliminated) @ chain.T, rel=1e-3)


def test_of_the_constants_in_a_collocation_fit():
    result = solved("kinetics:N=2000", {"second_derivatives": False})
    variance = 2 * result.fun / (4000 - 3)
    by_hessian = Sensitivity(result).covariance([-3, -2, -1], variance).diagonal()
    assert result.standard_errors[-3:] == pytest.approx(np.sqrt(by_hessian), rel=0.01)
    with pytest.raises(rsqp.InputError, match="too large"):
        _ = result.covariance


@pytest.mark.parametrize(
    ("fourth", "start", "names"),
    [
        (lambda x: [x[0] * x[3], x[1], x[2]], 1, ("a", "d")),
        (lambda x: [x[0], x[1], x[2] + 1e6 * x[3]], 1e-6, ("c", "d")),
        (lambda x: x[:3], 1, ("d",)),
    ],
)
def test_undetermined_parameters_are_named_and_the_others_keep_their_errors(fourth, start, names):
    residuals = rsqp.Residuals(lambda x: errors(fourth(x)))
    result = rsqp.solve(rsqp.Problem(residuals, [1, 1, 1, start], variable_names="akcd"))
    assert result.undetermined == names
    assert np.isinf(result.standard_errors).tolist() == [name in names for name in "akcd"]
    assert result.standard_errors[1] == pytest.approx(np.sqrt(textbook(BEST)[1, 1]), rel=1e-4)


def test_a_robust_fit_has_hubers_errors():
    from statsmodels.robust import norms, robust_linear_model

    design, data = np.vander(T, 3), Y + (np.arange(60) % 7 == 0)
    model = robust_linear_model.RLM(data, design, norms.HuberT(1.345))
    expected = model.fit(conv="coefs", tol=1e-12, maxiter=500)
    fit = rsqp.least_squares(
        lambda x: design @ x - data, START, loss="huber", f_scale=1.345 * expected.scale
    )
    assert fit.x == pytest.approx(expected.params, rel=1e-5)
    assert fit.standard_errors == pytest.approx(expected.bse, rel=1e-4)


@pytest.mark.parametrize("dollar", [1e-8, 1.0, 1e5])
def test_of_a_likelihood_in_any_currency(dollar):
    incomes = dollar * np.random.default_rng(0).normal(0.6, 0.2, 500)

    def negative_log_likelihood(x):
        return np.sum(np.log(x[1] / dollar) + 0.5 * ((incomes - x[0]) / x[1]) ** 2)

    bounds = [(None, None), (1e-3 * dollar, None)]
    result = rsqp.minimize(negative_log_likelihood, [0.5 * dollar, 0.1 * dollar], bounds=bounds)
    assert result.standard_errors == pytest.approx(incomes.std() / np.sqrt([500, 1000]), rel=1e-3)


def test_of_a_multinomial_likelihood_that_is_maximised():
    counts = np.array([20, 30, 50])
    problem = rsqp.Problem(
        lambda p: counts @ np.log(p),
        np.full(3, 1 / 3),
        constraints=lambda p: [p.sum() - 1],
        lower=1e-6,
        maximize=True,
    )
    shares = counts / 100
    expected = (np.diag(shares) - np.outer(shares, shares)) / 100
    assert solved(problem).covariance == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(("centre", "width"), [(1e5, 1e4), (0, 1e5), (1e-7, 1e-8)])
def test_the_second_order_test_has_no_unit(centre, width, has_gradient):
    problem = rsqp.Problem(
        lambda x: 1e3 + np.cosh((x[0] - centre) / width),
        [centre - width],
        gradient=(lambda x: np.sinh((x - centre) / width) / width) if has_gradient else None,
    )
    found = Sensitivity(rsqp.solve(problem))
    assert found.second_order == "minimum"
    assert found.covariance([0]).item() == pytest.approx(width**2, rel=1e-3)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda x: (x[0] * x[1] - 2) ** 2 + (x[2] - 1) ** 2, ("x[0]", "x[1]")),
        (lambda x: 1 + (x[0] - 3) ** 4 + x[1] ** 2 + (x[2] - 1) ** 2, ("x[0]",)),
    ],
)
def test_a_likelihood_that_is_flat_in_some_direction(function, names):
    result = rsqp.minimize(function, [1, 3, 0])
    assert result.undetermined == names
    assert result.standard_errors[2] == pytest.approx(0.5**0.5, rel=1e-4)


def test_refusals():
    with pytest.raises(rsqp.InputError, match="need a solved result"):
        _ = rsqp.least_squares(errors, START, max_nfev=1).standard_errors
    with pytest.raises(rsqp.InputError, match="was pickled"):
        _ = pickle.loads(pickle.dumps(rsqp.least_squares(errors, START))).standard_errors
    assert np.isinf(rsqp.least_squares(lambda x: x - 2, START).standard_errors).all()
