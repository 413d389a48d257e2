"""The kinds of problem that users report against other solvers, with default options."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

import rsqp


def equal(function, jacobian=None):
    return {"type": "eq", "fun": function, "jac": jacobian}


def at_least_zero(function, jacobian=None):
    return {"type": "ineq", "fun": function, "jac": jacobian}


def optimum(expected, *arguments, rel=1e-6, **keywords):
    result = rsqp.minimize(*arguments, **keywords)
    assert result.success, result.message
    assert result.fun == pytest.approx(expected, rel=rel, abs=1e-7)
    return result


@pytest.mark.parametrize("scale", [1, 1e-4, 1e4])
def test_flat_objective(scale):
    result = rsqp.minimize(
        lambda v: -scale * (0.05 * v[0] ** 0.64 + 0.4 * v[1] ** 0.36),
        [2500, 2500],
        bounds=[(0, 5000)] * 2,
        constraints=equal(lambda v: v[0] + v[1] - 5000),
    )
    assert result.success
    assert result.fun / scale == pytest.approx(-14.913839, rel=1e-6)


@pytest.mark.parametrize("slope", [1e8, 1e15, 1e-9, 1e25])
def test_steep_or_shallow_objective(slope):
    result = optimum(-slope, lambda x: -slope * x[0], 0, jac=lambda x: [-slope], bounds=[(-1, 1)])
    assert result.x == 1


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e9])
@pytest.mark.parametrize("given", [True, False])
def test_tiny_or_huge_variable(size, given):
    jac = (lambda x: [1 / size]) if given else None
    optimum(0.5, lambda x: x[0] / size, size, jac=jac, bounds=[(0.5 * size, 1.5 * size)])


@pytest.mark.parametrize("size", [1e-9, 1e-5, 1e6])
def test_variables_of_very_different_sizes_without_bounds(size):
    sizes = np.array([size, 1.0])
    result = rsqp.minimize(
        lambda x: rosen(x / sizes), sizes * [1.5, 0.5], jac=lambda x: rosen_der(x / sizes) / sizes
    )
    assert result.x / sizes == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("wrap", [np.float32, float, lambda f: 0.1 + float(f) - 0.1])
@pytest.mark.parametrize("start", [np.float32, np.float64])
def test_float32_model(wrap, start):
    x0 = np.array([1.3, 0.7, 0.8, 1.9, 1.2], dtype=start)
    result = rsqp.minimize(lambda x: wrap(rosen(x.astype(np.float32))), x0)
    assert result.fun < 1e-6
    assert result.success


def test_a_large_constant_does_not_hide_the_slope():
    result = rsqp.minimize(lambda x: 1e9 + (x[0] - 3) ** 2 + (x[1] + 1) ** 2, [0, 0])
    assert result.x == pytest.approx([3, -1], abs=1e-3)


def test_more_equations_than_variables():
    rows = [
        lambda v: v[1] - 1,
        lambda v: 2 * v[0] + 3 * v[1] - 1,
        lambda v: 4 * v[0] + 5 * v[1] - 1,
    ]
    optimum(4, rosen, [1, 1], constraints=[equal(row) for row in rows])


def test_dependent_curved_equations_by_differences():
    def rows(v):
        sphere, plane = v @ v - 1, v[0] - v[1]
        return [sphere, plane, 0.3 * sphere + 7 * plane]

    optimum(-(3**0.5), np.sum, [0.3, 0.9, -0.2], constraints=equal(rows))


@pytest.mark.parametrize("jacobian", [None, lambda v: [-2 * v[0] / 9, v[1] / 8]])
def test_every_gradient_zero_at_the_start(jacobian):
    hyperbola = equal(lambda v: v[1] ** 2 / 16 - v[0] ** 2 / 9 - 1, jacobian)
    optimum(16, lambda v: v @ v, [0, 0], constraints=hyperbola)


def test_zero_gradient_in_an_inequality_and_in_a_product():
    optimum(
        4,
        lambda v: v @ v,
        [0, 0, 0],
        constraints=at_least_zero(lambda v: v @ v - 4, lambda v: 2 * v),
    )
    optimum(3, lambda v: v @ v, [0, 0, 0], constraints=equal(lambda v: np.prod(v) - 1))


def test_no_curvature():
    optimum(
        1,
        np.sum,
        [0, 0],
        jac=np.ones_like,
        constraints=at_least_zero(lambda v: v.sum() - 1, np.ones_like),
    )


@pytest.mark.parametrize("size", [2, 3, 8])
def test_symmetric_start(size):
    budget = at_least_zero(lambda v: 10 - v.sum(), lambda v: -np.ones(size))
    bounds = [(0, 100)] * size
    optimum(
        -100, lambda v: -v @ v, [1] * size, jac=lambda v: -2 * v, bounds=bounds, constraints=budget
    )


@pytest.mark.parametrize(
    ("function", "bounds", "expected"),
    [
        (lambda v: v[0] * v[1], [(-1, 1)] * 2, -1),
        (lambda v: -v @ v, [(0, 1)] * 2, -2),
        (lambda v: v[0] ** 3 + v[1] ** 2, [(-1, 1)] * 2, -1),
        (lambda v: (v @ v - 1) ** 2, None, 0),
        (lambda v: -v[0] * v[1], [(0, 2)] * 2, -4),
        (lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4, None, -0.25),
    ],
)
def test_start_at_a_stationary_point(function, bounds, expected):
    optimum(expected, function, [0, 0], bounds=bounds)


def test_start_at_a_constrained_maximum():
    optimum(-1, lambda v: v[0], [1, 0], constraints=equal(lambda v: v @ v - 1))


def test_start_outside_the_bounds():
    optimum(1, lambda x: (x[0] - 1) ** 2, 10, bounds=[(None, 0)])


def test_model_raises_outside_its_box():
    root = NonlinearConstraint(lambda v: math.sqrt(v[0]) + v[1] + 0 * math.sqrt(1 - v[0]), 0, 1.5)
    optimum(-1, lambda v: v[1] ** 2 - v[0] ** 2, [0.9, 0.5], bounds=[(0, 1)] * 2, constraints=root)


def test_entropy_with_a_start_on_the_bound():
    with np.errstate(all="ignore"):
        simplex = equal(lambda p: p.sum() - 1)
        optimum(
            -math.log(4),
            lambda p: p @ np.log(p),
            [1, 0, 0, 0],
            bounds=[(0, 1)] * 4,
            constraints=simplex,
        )


@pytest.mark.parametrize("jac", [None, lambda x: [-1]])
def test_nothing_left_to_vary(jac):
    optimum(-1, lambda x: -x[0], 0, jac=jac, bounds=[(1, 1)])
    optimum(-1, lambda x: -x[0], 0, jac=jac, bounds=[(1, 1)], constraints=equal(lambda x: x - 1))
    refused = rsqp.minimize(
        lambda x: -x[0], 0, jac=jac, bounds=[(1, 1)], constraints=equal(lambda x: x - 2)
    )
    assert refused.status_name == "infeasible"


def test_infeasible_linear():
    rows = [
        equal(lambda v: v[0] + v[1] - 1),
        at_least_zero(lambda v: v[0] - 2),
        at_least_zero(lambda v: 9 - v[1]),
    ]
    result = rsqp.minimize(lambda v: v @ v, [1, 2], bounds=[(0, None)] * 2, constraints=rows)
    assert result.status_name == "infeasible"
    assert set(result.result.violated) == {"constraints[0]", "constraints[1]"}
    assert "constraints[1]" in result.message


@pytest.mark.parametrize(
    "rows",
    [
        [
            equal(lambda v: v[1] - np.exp(v[0]), lambda v: [-np.exp(v[0]), 1]),
            equal(lambda v: v[0] - v[1] ** 2, lambda v: [1, -2 * v[1]]),
        ],
        [equal(lambda v: v @ v + 1)],
        [equal(lambda v: v[0] - 1), equal(lambda v: v[0] - 1.001)],
        [at_least_zero(lambda v: 1 - v @ v), at_least_zero(lambda v: v[0] + v[1] - 2)],
        [at_least_zero(lambda v: 1 - v @ v), at_least_zero(lambda v: 1 - (v - 3) @ (v - 3))],
        [equal(lambda v: 1.0)],
    ],
)
@pytest.mark.parametrize("objective", [lambda v: 0, lambda v: v[1]])
def test_infeasible_curved(rows, objective):
    assert rsqp.minimize(objective, [0, 0], constraints=rows).status_name == "infeasible"


@pytest.mark.parametrize(
    ("function", "jac", "rows"),
    [
        (lambda v: v[0], lambda v: [1, 0], []),
        (lambda v: v[0], None, []),
        (lambda v: -v @ v, None, []),
        (lambda v: 1e-6 * v[0], lambda v: [1e-6, 0], []),
        (lambda v: v[0] + v[1] ** 2, lambda v: [1, 2 * v[1]], []),
        (lambda v: -v[0] - v[1], lambda v: [-1, -1], [equal(lambda v: v[0] - 2 * v[1] - 1)]),
        (lambda v: -v[0], None, [at_least_zero(lambda v: v[0] - v[1] ** 2)]),
        (
            lambda v: -v[1],
            lambda v: [0, -1],
            [equal(lambda v: v[1] - v[0] ** 2, lambda v: [-2 * v[0], 1])],
        ),
        (lambda v: v[0] ** 3 + v[0], None, []),
    ],
)
def test_unbounded(function, jac, rows):
    result = rsqp.minimize(function, [0, 0], jac=jac, constraints=rows)
    assert result.status_name == "unbounded"
    assert not result.success


def test_a_far_solution_is_not_called_unbounded():
    optimum(-1e17, lambda x: -x[0], 0, jac=lambda x: [-1], bounds=[(0, 1e17)])


def test_a_wrong_gradient_is_no_success():
    result = rsqp.minimize(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x))
    assert result.status_name == "stalled"
    assert "check_derivatives" in result.message


@pytest.mark.parametrize(("height", "width"), [(1e4, 1), (1e3, 1e-2), (1e6, 1e-2)])
def test_differences_are_accurate_on_a_tall_narrow_function(height, width):
    result = rsqp.minimize(lambda x: height * (np.exp(x[0] / width) - 2 * x[0] / width), [0.0])
    slope = height / width * (np.exp(result.x[0] / width) - 2)
    assert result.x == pytest.approx(width * np.log(2), rel=1e-6)
    assert abs(slope) <= 1e-4 or not result.success


def test_all_variables_fixed_in_the_coordinate_basis():
    keywords = {"bounds": [(1, 1)], "constraints": equal(lambda x: x - 1)}
    optimum(1, lambda x: x[0], 0, options={"preset": "biegler1995"}, **keywords)


@pytest.mark.parametrize("start", [0.3, 1.0, 1.9])
@pytest.mark.parametrize("jac", [None, lambda v: [3 * v[0] ** 2, 2 * v[1]]])
def test_a_slow_approach_to_an_inflection_goes_on(start, jac):
    optimum(-8, lambda v: v[0] ** 3 + v[1] ** 2, [start, 0.5], jac=jac, bounds=[(-2, 2)] * 2)


@pytest.mark.parametrize("size", [2, 4, 12])
def test_a_saddle_across_a_symmetric_path(size):
    def wells(v):
        return (v[0] - 1) ** 4 + (v[0] - 1) ** 2 + np.sum(v[1:] ** 4 - v[1:] ** 2)

    optimum((1 - size) / 4, wells, [3] + [0] * (size - 1))
