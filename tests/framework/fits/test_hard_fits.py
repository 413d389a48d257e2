"""Fits that are ill-conditioned, singular, noisy, in odd units, or have large residuals."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import rsqp
from decay import BEST, START, T, Y, by_scipy, counted, curve, errors
from support import solved

STEPS = ["reduced-qp", "barrier"]
POWERS = st.integers(-12, 12).map(lambda power: 10.0**power)


def fitted(function, x0, step="reduced-qp", **keywords):
    fit = rsqp.least_squares(function, x0, config={"step": step}, **keywords)
    assert fit.success, fit.message
    return fit


@settings(max_examples=20)
@given(POWERS, st.tuples(POWERS, POWERS, POWERS), st.sampled_from(STEPS))
def test_units_change_neither_the_answer_nor_the_work(weight, sizes, step):
    function, calls = counted(lambda z: weight * errors(z / sizes))
    fit = fitted(function, START * sizes, step)
    assert fit.x / sizes == pytest.approx(BEST.x, rel=1e-6)
    assert len(calls) < 60


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("size", [1e-20, 1e-9, 1e3])
def test_data_of_any_size_from_a_start_of_ones(size, step):
    fit = fitted(lambda x: curve(T, *x) - size * Y, START, step)
    assert fit.x / [size, 1, size] == pytest.approx(BEST.x, rel=1e-5)


@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 1, 1e-17]])
def test_a_start_at_zero_or_at_its_rounding(x0):
    assert fitted(errors, x0).x == pytest.approx(BEST.x, rel=1e-6)


def test_a_parameter_that_is_a_time_stamp():
    def peak(x, epoch):
        return (
            x[0] * np.exp(-((10 * T + epoch - x[1]) ** 2)) - np.exp(-((10 * T - 5) ** 2)) + Y / 99
        )

    expected = by_scipy(peak, [1, 4.5], args=(0,)).x
    assert fitted(peak, [1, 1.7e9 + 4.5], args=(1.7e9,)).x - [0, 1.7e9] == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("centre", [1e2, 1e4, 1e5, 1e6, 1.5e6, 3e6, 1e7])
def test_narrow_peaks_far_from_zero_are_not_taken_for_noise(centre):
    def lines(x, centre):
        shapes = np.exp(-(((centre + 10 * T[:, None] - x[:2]) / x[2]) ** 2))
        return shapes @ x[3:] - np.exp(-((10 * T[:, None] - [3, 6]) ** 2)) @ [2, 1] + Y / 99

    start = np.array([3.4, 5.8, 0.6, 1, 1])
    expected = by_scipy(lines, start, args=(0,)).cost
    found = fitted(lines, start + centre * (np.arange(5) < 2), args=(centre,))
    assert found.cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("weight", [1e-4, 1e-8, 1e-12])
def test_a_light_part_is_fitted_too(weight):
    fit = fitted(lambda x: np.append(errors(x[:3]), weight * errors(x[3:])), np.ones(6))
    assert fit.x == pytest.approx(np.tile(BEST.x, 2), rel=1e-4)


@pytest.mark.parametrize(("degree", "step"), [(14, "reduced-qp"), (11, "barrier")])
def test_a_jacobian_whose_square_would_be_singular(degree, step):
    powers, data = np.vander(T, degree + 1), np.sin(6 * T) + errors(BEST.x)
    least = np.polynomial.Chebyshev.fit(T, data, degree, full=True)[1][0][0] / 2
    fit = fitted(lambda x: powers @ x - data, np.zeros(degree + 1), step, jac=lambda x: powers)
    assert np.linalg.cond(powers) > 1e8
    assert fit.cost == pytest.approx(least, rel=1e-6)


def test_such_a_jacobian_with_active_bounds():
    powers, data = np.vander(T, 15), np.sin(6 * T) + errors(BEST.x)
    least = optimize.lsq_linear(powers, data, (-30, 30), method="bvls", tol=1e-15)
    fit = fitted(lambda x: powers @ x - data, np.zeros(15), jac=lambda x: powers, bounds=(-30, 30))
    assert fit.cost == pytest.approx(least.cost, rel=1e-8)
    assert fit.active_mask.tolist() == least.active_mask.tolist()


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("upper", [np.inf, [1.1, 9, 9, 9]])
def test_deficient_rank(upper, step):
    fit = fitted(lambda x: errors([x[0] * x[3], x[1], x[2]]), np.ones(4), step, bounds=(0, upper))
    assert fit.cost == pytest.approx(BEST.cost, rel=1e-6)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_start_on_a_saddle_is_left(has_jacobian):
    keywords = {"jac": lambda x: np.outer(T, x[::-1])} if has_jacobian else {}
    assert fitted(lambda x: (x[0] * x[1] - 2) * T, [0, 0], **keywords).x.prod() == pytest.approx(2)


@pytest.mark.parametrize("step", STEPS)
def test_large_residuals_need_the_secant_updates(step):
    t = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    problem = rsqp.Problem(rsqp.Residuals(brown_and_dennis), [25, 5, -5, -1])
    result = rsqp.solve(problem, {"step": step})
    assert result.success and 2 * result.fun == pytest.approx(85822.2016)
    plain = {"step": step, "hessian": {"name": "gauss-newton", "memory": 0}}
    assert not rsqp.solve(problem, plain | {"max_iterations": 2 * result.nit}).success


@pytest.mark.parametrize("step", STEPS)
def test_the_curvature_of_a_constraint_is_learned(step):
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    fit = fitted(lambda x: x - [0, 30, 40], [1, 0.5, 0.2], step, constraints=sphere)
    assert fit.x == pytest.approx([0, 0.6, 0.8], abs=1e-5)
    assert fit.multipliers == pytest.approx([-24.5], rel=1e-5)
    assert fit.nit < 25


@pytest.mark.parametrize("step", STEPS)
def test_a_singular_solution_at_zero(step):
    def powell(x):
        a, b, c, d = x
        return [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]

    fit = fitted(powell, [3, -1, 0, 1], step)
    assert abs(fit.x).max() < 1e-6 and fit.nit < 60


def test_the_geodesic_acceleration_shortens_a_curved_valley():
    problem = rsqp.Problem(
        rsqp.Residuals(lambda x: [1e3 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1.44]
    )
    result = solved(problem)
    assert result.x == pytest.approx([1, 1])
    assert rsqp.solve(problem, {"globalization.accelerate": False}).nit > 2 * result.nit


NOISY = {
    "float32": lambda x: curve(T, *x).astype("f4") - Y,
    "jumps": lambda x: errors(x) + 1e-5 * np.sin(1e12 * (x @ [1, 2, 3]) + 1e3 * T**2),
    "a huge offset": lambda x: (1e8 + curve(T, *x)) - (1e8 + Y),
}


@pytest.mark.parametrize("name", NOISY)
def test_a_noisy_model(name):
    function, calls = counted(NOISY[name])
    assert fitted(function, START).x == pytest.approx(BEST.x, rel=1e-3)
    assert len(calls) < 300


@pytest.mark.parametrize("scaling", ["relative", "automatic", "none"])
def test_exact_data_need_no_smaller_barrier_parameter_than_f_shows(scaling):
    config = {"step": "barrier", "scaling": scaling}
    exact = curve(T, 2, 3, 0.5)
    fit = rsqp.least_squares(lambda x: curve(T, *x) - exact, START, bounds=(0, 9), config=config)
    assert fit.success and fit.x == pytest.approx([2, 3, 0.5], rel=1e-7)


@pytest.mark.parametrize("lower", [0.0, 1.0])
def test_exact_data_with_many_variables_on_their_bounds(lower):
    true = lower + np.maximum(0, np.sin(np.linspace(0, 20, 400)))
    blur = sparse.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(400, 400))
    fit = rsqp.least_squares(
        lambda x: np.tanh(blur @ x) - np.tanh(blur @ true),
        np.full(400, lower + 0.5),
        bounds=(lower, 3),
        jac_sparsity=blur,
    )
    assert fit.success and fit.result.strategies["step"] == ("barrier",)
    assert fit.x == pytest.approx(true, abs=1e-5)


def test_a_dense_row_does_not_fill_a_large_sparse_fit():
    size = 4000
    data = np.sin(np.arange(size))
    jacobian = sparse.vstack([sparse.eye(size), np.ones((1, size))], format="csr")
    tracemalloc.start()
    fit = rsqp.least_squares(
        lambda x: np.append(x - data, x.sum() - 7), np.ones(size), jac=lambda x: jacobian
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success and sparse.issparse(fit.jac)
    assert fit.x == pytest.approx(data + (7 - data.sum()) / (size + 1), abs=1e-7)
    assert peak < 2 * size**2  # bytes: a quarter of one dense matrix


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)])
def test_a_few_dense_rows_in_many_unknowns(bounds):
    random = np.random.default_rng(0)
    matrix, data = random.standard_normal((60, 1000)) / 30, random.uniform(-0.3, 0.3, 60)
    fit = rsqp.least_squares(
        lambda x: np.tanh(matrix @ x) - data,
        np.full(1000, 0.1),
        jac=lambda x: matrix / np.cosh(matrix @ x)[:, None] ** 2,
        bounds=bounds,
    )
    assert fit.success and fit.nit <= 12
    assert matrix @ fit.x == pytest.approx(np.arctanh(data), abs=1e-9)


def test_a_collocation_fit_takes_a_few_steps_with_first_derivatives():
    problem = rsqp.load_problem("kinetics:N=1500")
    result = solved(problem, {"second_derivatives": False})
    assert result.strategies["hessian"] == ("gauss-newton",)
    assert result.counts["jacobian"] <= 6
    assert result.x[-3:] == pytest.approx(solved(problem, "biegler1995").x[-3:], rel=1e-4)


@pytest.mark.parametrize("weight", [1e-5, 1e-3])
def test_a_bare_sum_is_not_called_solved_in_a_narrow_valley(weight):
    t = np.linspace(7, 12, 30)
    data = 2500 * (45 + t) ** -1.1 + 2e-3 * np.sin(t**3)

    def residuals(x):
        return x[0] * (x[1] + t) ** -x[2] - data

    result = rsqp.minimize(lambda x: np.sum((weight * residuals(x)) ** 2) / 2, [1500, 45, 1.0])
    least = by_scipy(residuals, [2500, 45, 1.1], x_scale="jac").cost
    assert result.success
    assert result.fun / weight**2 == pytest.approx(least, rel=1e-3)
