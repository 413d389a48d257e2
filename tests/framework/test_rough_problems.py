"""Everyday models that are noisy, kinked, tiny-valued or degenerate, with default options."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.integrate import solve_ivp

import rsqp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def optimum(expected, *arguments, within=1e-6, says="", **keywords):
    result = rsqp.minimize(*arguments, **keywords)
    assert result.success, result.message
    assert result.fun == pytest.approx(expected, abs=within * max(1, abs(expected)))
    assert says in result.message
    return result


def equal(function, jacobian=None):
    return {"type": "eq", "fun": function, "jac": jacobian}


def at_least_zero(function, jacobian=None):
    return {"type": "ineq", "fun": function, "jac": jacobian}


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("form", ["bound", "row", "power"])
def test_huge_multipliers_hide_no_way_down(step, is_given, form):
    power = 4 if form == "power" else 2
    slopes = (lambda v: [power * v[0] ** (power - 1), 1]) if is_given else None
    rows = [equal(lambda v: v[0] ** power + v[1] - 1, slopes)]
    rows += [at_least_zero(lambda v: 1 - v[1])] * (form == "row")
    bounds = [(-1, 1), (-1, 9 if form == "row" else 1)]
    optimum(-1, lambda v: v[0], [0.9, -0.9], bounds=bounds, constraints=rows, step=step)


@pytest.mark.parametrize(
    ("function", "rows", "solution", "names"),
    [
        (
            np.sum,
            [lambda v: 1 - v @ v, lambda v: v[1] - 1],
            [0, 1],
            "constraints[0], constraints[1]",
        ),
        (lambda v: -v[0], [lambda v: (1 - v[0]) ** 3 - v[1], lambda v: v[1]], [1, 0], "[1]"),
        (lambda v: v[0] + v[1] ** 2, [lambda v: -(v[0] ** 2)], [0, 0], "constraints[0]"),
    ],
)
def test_a_solution_without_multipliers_is_reached_and_explained(function, rows, solution, names):
    result = rsqp.minimize(function, [0.5, 0.5], constraints=list(map(at_least_zero, rows)))
    assert result.x == pytest.approx(solution, abs=3e-3)
    assert result.nit < 100
    assert "may have no multipliers" in result.message and names in result.message
    assert "check_derivatives" not in result.message


@pytest.mark.parametrize("end", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("bounds", [[(0, None)], None])
@pytest.mark.parametrize("start", [1e-4, 1.0])
def test_a_variable_that_ends_far_below_one(end, bounds, start):
    result = optimum(np.log(end) + 1, lambda x: np.log(x[0]) + end / x[0], start, bounds=bounds)
    assert result.x == pytest.approx(end, rel=1e-3)


def test_a_tiny_variance_beside_a_mean():
    data = 3 + 1e-4 * np.random.default_rng(0).standard_normal(50)
    result = rsqp.minimize(
        lambda p: np.sum(np.log(p[1]) + (data - p[0]) ** 2 / p[1]) / 2,
        [2.0, 1.0],
        bounds=[(None, None), (0, None)],
    )
    assert result.success
    assert result.x[1] == pytest.approx(data.var(), rel=1e-3)
    assert result.x[0] == pytest.approx(data.mean(), abs=1e-7)


@pytest.mark.parametrize("term", [lambda p: p * np.log(p), lambda p: special.xlogy(p, p)])
def test_probabilities_near_zero(term):
    s = np.linspace(0, 1, 30)
    rows = [equal(lambda p, k=k, m=m: p @ s**k - m) for k, m in enumerate([1, 0.7, 0.5])]
    start, bounds = np.full(30, 1 / 30), [(0, 1)] * 30
    optimum(-2.4829131, lambda p: term(p).sum(), start, bounds=bounds, constraints=rows)


@pytest.mark.parametrize("term", [lambda p: p * np.log(p), lambda p: special.xlogy(p, p)])
def test_probabilities_so_near_zero_that_the_steps_get_stuck(term):
    powers, moments = np.linspace(0, 1, 30) ** np.c_[:3], np.array([1, 0.6, 0.365])
    dual = optimize.minimize(lambda y: special.logsumexp(y @ powers) - y @ moments, np.zeros(3))
    rows = equal(lambda p: powers @ p - moments)
    start, bounds = np.full(30, 1 / 30), [(0, 1)] * 30
    optimum(-dual.fun, lambda p: term(p).sum(), start, bounds=bounds, constraints=rows)


def test_steps_stay_short_after_the_model_was_undefined():
    found = 0
    for seed in range(20):
        data = np.random.default_rng(seed).multivariate_normal([1, -2], [[2, 0.8], [0.8, 1]], 100)

        def likelihood(p, data=data):
            a, b = (data - p[:2]).T
            determinant = p[2] * p[4] - p[3] ** 2
            squares = (p[4] * a @ a - 2 * p[3] * a @ b + p[2] * b @ b) / determinant
            return 50 * np.log(determinant) + squares / 2

        result, moments = rsqp.minimize(likelihood, [0, 0, 1, 0, 1]), np.cov(data.T, bias=True)
        expected = [*data.mean(axis=0), *moments[np.triu_indices(2)]]
        is_right = result.x == pytest.approx(expected, abs=1e-3)
        assert is_right == result.success
        found += is_right
    assert found >= 15


def test_a_kink_at_the_minimum():
    result = optimum(1, lambda x: (x[0] - 1) ** 2 + 3 * abs(x[0]) + x[0] / 2, 2, says="kink")
    assert result.x == pytest.approx(0, abs=1e-6)


def regression(size, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((5 * size, size))
    return matrix, matrix[:, :2] @ [2, -1] + random.standard_normal(5 * size)


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("size", [3, 10])
def test_a_lasso_agrees_with_its_smooth_form(size, is_given):
    matrix, data = regression(size)

    def split(v):
        return np.sum((matrix @ (v[:size] - v[size:]) - data) ** 2) / 2 + 3 * size * v.sum()

    best = optimize.minimize(split, np.ones(2 * size), bounds=[(0, None)] * 2 * size, tol=1e-14).fun
    optimum(
        best,
        lambda x: np.sum((matrix @ x - data) ** 2) / 2 + 3 * size * abs(x).sum(),
        np.ones(size),
        jac=(lambda x: (matrix @ x - data) @ matrix + 3 * size * np.sign(x)) if is_given else None,
    )


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("order", [1, np.inf])
@pytest.mark.parametrize("limited", [False, True])
def test_a_fit_in_a_kinked_norm_agrees_with_its_linear_program(size, order, limited):
    matrix, data = regression(size)
    slacks = np.eye(data.size) if order == 1 else np.ones((data.size, 1))
    count, bounds = slacks.shape[1], [(0, None) if limited else (None, None)] * size
    best = optimize.linprog(
        np.append(np.zeros(size), np.ones(count)),
        np.block([[matrix, -slacks], [-matrix, -slacks]]),
        np.append(data, -data),
        *([[np.append(np.ones(size), np.zeros(count))], [2]] if limited else [None, None]),
        bounds + [(0, None)] * count,
    ).fun
    rows = [equal(lambda x: x.sum() - 2)] * limited
    misfit = lambda x: np.linalg.norm(matrix @ x - data, order)  # noqa: E731
    optimum(best, misfit, np.ones(size), bounds=bounds, constraints=rows)


def test_kinks_on_a_curved_constraint_and_in_one():
    circle = equal(lambda v: v @ v - 2)
    optimum(-1, lambda v: max(v[0], v[1]), [-1.3, 0.2], constraints=circle)
    diamond = at_least_zero(lambda v: 1 - abs(v).sum())
    optimum(4.25, lambda v: (v[0] - 3) ** 2 + (v[1] - 0.5) ** 2, [0.1, 0.2], constraints=diamond)


def test_a_kinked_valley_is_followed_to_its_end():
    optimum(0, lambda v: 8 * abs(v[0] ** 2 - v[1]) + (1 - v[0]) ** 2, [-1.2, 1])
    optimum(-1, lambda v: v[0] ** 2 - abs(v[1]), [1, 0], bounds=[(-1, 1)] * 2)


@pytest.mark.parametrize("seed", range(3))
def test_an_integrators_noise(seed):
    days, people = np.arange(60), 100_000

    def infected(rates):
        def change(_, y):
            new = rates[0] * y[0] * y[1] / people
            return [-new, new - rates[1] * y[1]]

        return solve_ivp(change, (0, 59), [people - 10, 10], t_eval=days).y[1]

    counts = infected([0.4, 0.1]) * (1 + 0.05 * np.random.default_rng(seed).standard_normal(60))

    def misfit(rates):
        return np.sum((infected(rates) - counts) ** 2)

    best = optimize.minimize(misfit, [0.4, 0.1], method="Nelder-Mead").fun
    optimum(best, misfit, [0.5, 0.5], bounds=[(0, 5)] * 2)


def jitter(x, *seed):
    """Noise of unit size that is the same at the same point."""
    return np.random.default_rng([*x.view(np.uint32), *seed]).standard_normal()


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("rows", [[], [at_least_zero(lambda v: 1 - v @ v)]])
def test_white_noise(noise, is_given, rows):
    def bowl(v):
        return np.exp(v[0]) - 3 * v[0] + (v[1] - v[0]) ** 2

    slope = (
        (lambda v: [np.exp(v[0]) - 3 + 2 * (v[0] - v[1]), 2 * (v[1] - v[0])]) if is_given else None
    )
    best = optimize.minimize(bowl, [0, 0], constraints=rows, tol=1e-12).fun
    result = rsqp.minimize(
        lambda v: bowl(v) + noise * jitter(v), [-1, 2], jac=slope, constraints=rows
    )
    assert result.success, result.message
    assert bowl(result.x) == pytest.approx(best, abs=max(10 * noise, 1e-7))
    assert "noise" in result.message or is_given or noise < 1e-4


@pytest.mark.parametrize("digits", [3, 6])
def test_rounded_values_are_no_plateau(digits):
    rounded = lambda v: round((v[0] - 3) ** 2 + (v[1] + 1) ** 2, digits)  # noqa: E731
    optimum(0, rounded, [0.1, 0.2], within=10.0 ** (1 - digits))


def test_float32_with_its_own_gradient():
    scale = np.float32([1e4, 3e3])

    def miss(x):
        return scale * x.astype(np.float32) - np.float32([0.1, 7001]) * np.float32([1e4, 1 / 3])

    optimum(
        5, lambda x: 5 + miss(x) @ miss(x), [1.0, 2], jac=lambda x: 2 * scale * miss(x), within=1e-5
    )


@pytest.mark.parametrize(
    "function",
    [lambda v: v[0] ** 2 + jitter(v), lambda v: (v[0] - 3) ** 2 + 50 * (v[0] > 1)],
    ids=["drowned", "jump"],
)
def test_a_slope_that_cannot_be_resolved_backs_no_success(function):
    result = rsqp.minimize(function, [0.5])
    assert result.status_name == "stalled"
    assert "check_derivatives" not in result.message and "jump" in result.message


@pytest.mark.parametrize("seed", [10, 26, 29, 38])
def test_noise_that_hides_a_valleys_slope_does_not_hide_its_fall(seed):
    def noisy(v):
        return optimize.rosen(v) + 0.01 * jitter(v, seed)

    result = rsqp.minimize(noisy, np.full(2, [0.5, 2, 5][seed % 3]))
    assert result.success and optimize.rosen(result.x) < 0.3


@given(st.integers(0, 10_000), st.sampled_from([1e-200, 1e-30, 1, 1e30, 1e150]), st.booleans())
def test_no_exception_of_our_own_reaches_the_caller(seed, size, is_limited):
    random = np.random.default_rng(seed)
    mix, power = random.standard_normal((3, 3)), random.choice([-3, 0.5, 1, 7])

    def wild(x):
        return size * np.sign(mix @ x) * abs(mix @ x) ** power + np.log(x[0] * x[1])

    rows = [equal(lambda x: wild(x)[1]), at_least_zero(lambda x: wild(x)[2])] * is_limited
    result = rsqp.minimize(lambda x: wild(x)[0], [1.0, 2, 3], constraints=rows, max_iterations=25)
    assert result.maxcv <= 1e-6 or size > 1 or not result.success


def test_the_models_own_linear_algebra_error_does_reach_the_caller():
    with pytest.raises(np.linalg.LinAlgError):
        rsqp.minimize(lambda x: np.linalg.cholesky([[x[0]]])[0, 0], [1.0])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_given", [True, False])
def test_trace_species_of_an_equilibrium_are_no_kink(seed, is_given):
    random = np.random.default_rng(seed)
    atoms = random.integers(0, 4, (3, 12)) + np.eye(3)[:, :1]
    energies, amounts = random.uniform(-30, 10, 12), atoms @ random.random(12)

    def potentials(x):
        return energies + np.log(x / x.sum())

    result = rsqp.minimize(
        lambda x: x @ potentials(x),
        np.full(12, 0.1),
        jac=potentials if is_given else None,
        bounds=[(1e-12, None)],
        constraints=optimize.LinearConstraint(atoms, amounts, amounts),
    )
    # The dual: the greatest value of the atoms, at prices whose mole fractions sum to 1.
    fractions = equal(lambda y: special.logsumexp(y @ atoms - energies))
    dual = optimize.minimize(lambda y: -y @ amounts, np.zeros(3), constraints=fractions, tol=1e-12)
    assert result.success and "kink" not in result.message
    assert result.fun == pytest.approx(-dual.fun, rel=1e-7)
