import attrs
import numpy as np
import pytest
from scipy.optimize import minimize

import rsqp
from support import ROOT, run_python

REACTOR = rsqp.load_problem(f"{ROOT}/examples/simulator.py:reactor")
# In the limit of many cells, the outlet concentration is 1 / (1 + the mean rate).
RATES = minimize(lambda k: 1 / (1 + k.mean()) + [0.01, 0.02, 0.04] @ k**2, np.ones(3), tol=1e-12).x


@pytest.mark.parametrize(
    "config", ["biegler1995", "default", {"basis": "coordinate", "cross_term": "finite-difference"}]
)
@pytest.mark.parametrize(
    "fields", [{}, {"variable_scale": np.linspace(0.1, 9, 3003), "constraint_scale": 0.01}]
)
def test_a_simulator_is_optimised_with_its_own_solves(config, fields):
    result = rsqp.solve(attrs.evolve(REACTOR, **fields), config)
    assert result.success
    assert result.x[-3:] == pytest.approx(RATES, rel=2e-3)
    assert result.counts["factorizations"] == 0
    with pytest.raises(rsqp.InputError, match="simulator gives no multipliers"):
        _ = result.multipliers


def test_a_simulator_that_holds_one_set_of_factors_at_a_time():
    held = []

    def factors(x):
        held[:] = [REACTOR.factors(x)]
        return rsqp.Factors(lambda right: held[0].solve(right), held[0].sensitivity)

    config = {"cross_term": "finite-difference"}
    assert np.array_equal(
        rsqp.solve(attrs.evolve(REACTOR, factors=factors), config).x, rsqp.solve(REACTOR, config).x
    )


def test_bounds_and_a_fixed_control():
    upper = np.append(np.full(3000, np.inf), [1.0, 5, 0])
    result = rsqp.solve(attrs.evolve(REACTOR, upper=upper))
    best = minimize(lambda k: 1 / (1 + (1 + k[0]) / 3) + 0.02 * k[0] ** 2, [1.0], tol=1e-12).x[0]
    assert result.x[-3:] == pytest.approx([1, best, 0], rel=2e-3)


@pytest.mark.parametrize(
    "config", [{"penalty": "multiplier-based"}, {"basis": "qr"}, {"hessian": "finite-difference"}]
)
def test_what_needs_more_than_those_solves_is_refused(config):
    with pytest.raises(rsqp.InputError, match=r"simulator.*Choose"):
        rsqp.solve(REACTOR, config)


def test_the_example_runs():
    assert "solved" in run_python(ROOT / "examples" / "simulator.py", check=True).stdout
