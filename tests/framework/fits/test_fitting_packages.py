"""The lines that the manual gives for lmfit and statsmodels."""

import numpy as np
import pytest

import rsqp
from decay import BEST, T, errors


def by_name(parameters):
    return errors([parameters[name].value for name in "akc"])


def test_lmfit_with_its_residuals(monkeypatch):
    import lmfit

    monkeypatch.setattr(lmfit.minimizer, "least_squares", rsqp.least_squares)
    start = lmfit.create_params(a=1, k={"value": 1, "min": 0}, c=1)
    ours, theirs = lmfit.minimize(by_name, start, "least_squares"), lmfit.minimize(by_name, start)
    assert ours.result.strategies["hessian"] == ("gauss-newton",)
    for name, best in zip("akc", BEST.x, strict=True):
        assert ours.params[name].value == pytest.approx(best, rel=1e-6)
        assert ours.params[name].stderr == pytest.approx(theirs.params[name].stderr, rel=1e-3)


def test_lmfit_with_their_sum():
    import lmfit

    fit = lmfit.Minimizer(by_name, lmfit.create_params(a=1, k=1, c=1))
    found = fit.scalar_minimize(method=rsqp.minimize)
    assert found.status_name == "solved"
    assert list(found.params.valuesdict().values()) == pytest.approx(BEST.x, rel=1e-4)


def test_statsmodels():
    from statsmodels.discrete.discrete_model import Poisson

    model = Poisson(np.random.default_rng(0).poisson(np.exp(1 + 2 * T)), np.vander(T, 2))
    found = model.fit(method="minimize", min_method=rsqp.minimize, disp=False)
    assert found.mle_retvals["converged"]
    assert found.params == pytest.approx(model.fit(disp=False).params, rel=1e-6)
