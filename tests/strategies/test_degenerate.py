"""Products that state complementarity, and other rows without bounded multipliers."""

import attrs
import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import rsqp
from rsqp._numerics.convexity import convexified
from rsqp.frontends.casadi import from_nlp
from rsqp.strategy import Recovery, Resume
from rsqp_strategies.scaling._balance import is_unbalanced
from rsqp_strategies.step.barrier._products import product_rows
from support import history, nearest, solved

HOURS = 48


def tariff(form):
    """A battery's schedule, and its least cost by a linear program: selling pays less."""
    hours = np.arange(HOURS)
    load, price = 1 + 2 * np.sin(hours / 3.8), 0.3 + 0.1 * np.sin(hours / 2.5)
    charge, buy, sell = (ca.SX.sym(name, HOURS) for name in ("charge", "buy", "sell"))
    x = ca.vertcat(charge, buy, sell)
    cost = ca.dot(price, buy) - ca.dot(0.4 * price, sell)
    rows = ca.vertcat(buy - sell - charge, ca.cumsum(charge))
    low, high = np.append(load, np.zeros(HOURS)), np.append(load, np.full(HOURS, 6))
    lower, upper = np.repeat([-1.5, 0, 0], HOURS), np.repeat([1.5, np.inf, np.inf], HOURS)
    matrix = ca.evalf(ca.jacobian(rows, x)).full()
    slopes = ca.evalf(ca.gradient(cost, x)).full().ravel()
    best = optimize.milp(slopes, bounds=(lower, upper), constraints=(matrix, low, high)).fun

    products = ca.dot(buy, sell) if form == "sum" else buy * sell
    least = np.full(products.numel(), 0 if form == "equal" else -np.inf)
    nlp = {"x": x, "f": cost, "g": ca.vertcat(rows, products)}
    limits = {"lbg": np.append(low, least), "ubg": np.append(high, np.zeros(least.size))}
    return from_nlp(nlp, lbx=lower, ubx=upper, **limits), best


@pytest.mark.parametrize("form", ["equal", "at most", "sum"])
def test_a_tariff_takes_about_as_many_iterations_as_without_its_products(form):
    problem, best = tariff(form)
    result = solved(problem, {"step": "barrier"})
    assert result.fun == pytest.approx(best, abs=1e-5) and result.nit <= 30
    assert solved(problem).fun == pytest.approx(best, abs=1e-5)


def test_products_are_told_from_other_rows():
    x, found = ca.SX.sym("x", 4), []

    class Looking(Recovery):
        name = "looking"

        def at_solution(self, situation):
            inside = situation.iterate.point.model.at(np.array([0.5, 0.5, 1.5, 0.5]))
            found.extend(product_rows(inside))
            return ()

    products = [
        x[0] * x[1],
        (x[2] - 1) * (2 - x[3]),
        x[0] * (x[1] ** 2 + x[3]),
        x[0] * x[1] + x[1] * x[3],
    ]
    others = [x[0] * x[1] - 1, x[0] + x[1] - 2 * x[3], x[0] * x[1] - x[3], x[0] ** 3 + x[1] - 1]
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(*products, *others)}
    problem = from_nlp(nlp, lbx=[0, 0, 1, 0], ubx=2, ubg=0)
    rsqp.solve(problem, {"recovery": [attrs.frozen(Looking)()], "scaling": "none", "presolve": []})
    assert found == [True] * 4 + [False] * 4


def test_curvature_along_the_free_directions_survives_a_nearly_flat_one():
    matrix = np.array([[0.0, 1.0], [1.0, 1e-5]])
    assert convexified(matrix, np.eye(2), held=1, floor=1e-12)[1, 1] == pytest.approx(
        1e-5, rel=0.01
    )


def test_what_rounding_leaves_of_a_zero_slope_asks_for_no_other_units():
    jacobian = np.kron(np.eye(4), [[1.0, 1e-16], [2.0, -3e-16]])
    assert not is_unbalanced(jacobian, np.ones(8))
    assert is_unbalanced(jacobian * np.tile([1, 1e6], 4), np.ones(8))


def test_a_small_model_is_handed_over_in_place_of_a_restoration():
    """At the start the circle has no slope, and so no step reduces its violation."""
    problem = nearest(
        [0, 0],
        [0, 0],
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        hessian=lambda x, weights: (1 + 2 * weights[0]) * np.eye(2),
        lower=0,
    )
    assert solved(problem).strategies["step"] == ("reduced-qp", "barrier")
    patient = solved(problem, {"recovery.hand_over_up_to": 0})
    assert patient.strategies["step"] == ("reduced-qp",)


def test_going_on_from_a_lower_point_does_not_give_the_gain_back():
    """The lower point has a steep slope, which would ask for a large μ."""
    starts = []

    @attrs.frozen
    class Lower(Recovery):
        name = "lower"

        def at_solution(self, situation):
            here = situation.iterate.point
            if not starts:
                starts.append(here.objective)
                x = np.append(2.5, here.x[1:])
                yield Resume(here.model.at(x), "lower", keeps_estimates=True)

    def objective(x):
        return min(x[0] ** 2, (x[0] - 3) ** 2 - 0.250001) + x[1:].sum()

    def gradient(x):
        return np.append(2 * (x[0] - 3 * (x[0] > 1.5)), np.ones(20))

    problem = rsqp.Problem(objective, np.full(21, 0.5), gradient=gradient, lower=[-9] + [0] * 20)
    result, iterations = history(problem, {"step": "barrier", "recovery": [Lower()]})
    (first,) = (own for own in iterations if "lower" in own.notes)
    assert first.objective < starts[0] and result.fun == pytest.approx(-0.25, abs=1e-5)
