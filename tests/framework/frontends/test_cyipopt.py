"""One program on cyipopt and on rsqp, with only the import changed."""

import cyipopt
import numpy as np
import pytest
from scipy import optimize

import rsqp
from rsqp.frontends import cyipopt as ours

HS71 = rsqp.load_problem("hs71")
LIMITS = {"n": 4, "m": 2, "lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}


class FirstOrder:
    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        return np.array(HS71.gradient(x))

    def constraints(self, x):
        return np.array([x.prod(), x @ x])

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])


class SecondOrder(FirstOrder):
    def hessian(self, x, lagrange, obj_factor):
        def slope(y):
            return obj_factor * self.gradient(y) + lagrange @ FirstOrder.jacobian(self, y).reshape(
                2, 4
            )

        whole = np.array([slope(x + 1e-5 * e) - slope(x - 1e-5 * e) for e in np.eye(4)]) / 2e-5
        return whole[np.tril_indices(4)]


class Structured(SecondOrder):
    """The entries come backwards, and each twice."""

    def jacobianstructure(self):
        return [np.tile(part[::-1], 2) for part in np.divmod(np.arange(8), 4)]

    def jacobian(self, x):
        return np.tile(super().jacobian(x)[::-1], 2) / 2

    def hessianstructure(self):
        return [part[::-1] for part in np.tril_indices(4)]

    def hessian(self, *arguments):
        return super().hessian(*arguments)[::-1]


def run(module, model, **options):
    problem = module.Problem(problem_obj=model, **LIMITS)
    for key, value in ({"print_level": 0, "sb": "yes"} | options).items():
        problem.add_option(key, value)
    return problem, *problem.solve([1, 5, 5, 1])


@pytest.mark.parametrize("options", [{}, {"obj_scaling_factor": -1.0}, {"max_iter": 1}])
@pytest.mark.parametrize("model", [FirstOrder, SecondOrder, Structured])
def test_info_agrees(model, options):
    (problem, x, info), (_, _, expected) = (run(own, model(), **options) for own in (ours, cyipopt))
    assert info.keys() == expected.keys() and info["status"] == expected["status"]
    assert isinstance(info["status_msg"], bytes)
    assert bool(problem.result.counts["hessian"]) == (model is not FirstOrder)
    if not info["status"]:
        for key in ("x", "g", "obj_val", "mult_g", "mult_x_L", "mult_x_U"):
            assert info[key] == pytest.approx(expected[key], abs=1e-4), key
        problem.solve(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
        assert problem.result.nit == 0


@pytest.mark.parametrize("module", [ours, cyipopt])
def test_a_subclass_watches_and_stops_the_run(module):
    class Own(module.Problem, SecondOrder):
        def intermediate(self, mode, count, value, inf_pr, inf_du, mu, d, rg, du, pr, trials):
            seen.append((count, value, self.objective(self.get_current_iterate()["x"])))
            return count < 2

    seen, problem = [], Own(**LIMITS)
    problem.add_option("print_level", 0)
    assert problem.solve([1, 5, 5, 1])[1]["status"] == 5
    assert [count for count, _, _ in seen] == [0, 1, 2]
    assert all(value == pytest.approx(again) for _, value, again in seen)


@pytest.mark.parametrize("error", [ours.CyIpoptEvaluationError, cyipopt.CyIpoptEvaluationError])
def test_an_evaluation_error_shortens_the_step(error):
    class Barrier:
        def objective(self, x):
            if x[0] <= 0:
                raise error
            return 9 * x[0] - np.log(x[0])

        def gradient(self, x):
            return 9 - 1 / x

    assert ours.Problem(1, 0, Barrier()).solve([2.0])[0] == pytest.approx([1 / 9])


def test_bad_input_names_its_cause():
    class Short(FirstOrder):
        def jacobian(self, x):
            return x

    with pytest.raises(rsqp.InputError, match="jacobian: expected 8 values, found 4"):
        run(ours, Short())
    with pytest.raises(rsqp.InputError, match="needs a method 'objective'"):
        run(ours, object())
    with pytest.raises(rsqp.InputError, match="Did you mean 'mu_strategy'"):
        run(ours, FirstOrder(), mu_strategi="adaptive")


def test_minimize_ipopt_agrees(capsys):
    rows = {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (1,)}
    given = {"jac": optimize.rosen_der, "constraints": [rows], "bounds": [(0, 0.7), (None, None)]}
    options = {"mu_strategy": "adaptive", "max_iter": 200, "disp": 0, "sb": "yes"}
    found, expected = (
        module.minimize_ipopt(optimize.rosen, [0.1, 0.1], **given, options=dict(options))
        for module in (ours, cyipopt)
    )
    assert found.keys() >= expected.keys() and (found.success, found.status) == (True, 0)
    for key in ("x", "g", "mult_g", "mult_x_U"):
        assert found.info[key] == pytest.approx(expected.info[key], abs=1e-4)
    capsys.readouterr()
    shown = rsqp.minimize(optimize.rosen, [0, 0], options={"print_level": 5, "max_iter": 3})
    assert shown.nit == 3 and "objective" in capsys.readouterr().out
