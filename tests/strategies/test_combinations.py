import itertools
import random

import attrs
import numpy as np
import pytest

import rsqp
from rsqp._strategy.kinds import KINDS
from rsqp.testing import check_strategy
from support import FOR_FITS, names, solved, strategy

EQUALITIES = ["hs6", "hs7", "hs28", "hs40", "maratos"]
# Each combination with these gets one of the problems, and any other gets half of them.
IN_TURN = ("filter", "trust-region", "levenberg-marquardt")


def as_fit(name, rows, target):
    rows = np.sqrt(2) * np.array(rows)
    errors = rsqp.Residuals(lambda x: rows @ (x - target), jacobian=lambda x: rows)
    return attrs.evolve(rsqp.load_problem(name), objective=errors, gradient=None)


FITS = [as_fit("hs6", [[1, 0]], 1), as_fit("hs28", [[1, 1, 0], [0, 1, 1]], 0)]


def with_hessian(problem):
    def hessian(x, weights):
        def slope(y):
            return np.array(problem.gradient(y)) + weights @ np.array(problem.jacobian(y))

        return np.array([slope(x + 1e-5 * e) - slope(x - 1e-5 * e) for e in np.eye(x.size)]) / 2e-5

    return attrs.evolve(problem, hessian=hessian)


@pytest.mark.parametrize("preset", ["default", "biegler1995"])
@pytest.mark.parametrize("hessian", names("hessian"))
@pytest.mark.parametrize("basis", names("basis"))
def test_every_combination_solves_small_problems(preset, hessian, basis):
    problems = [with_hessian(rsqp.load_problem(name)) for name in [*EQUALITIES, "hs71"]]
    if hessian in FOR_FITS:
        problems = FITS
    failures = []
    kinds = ("cross_term", "penalty", "globalization")
    shuffler = random.Random(f"{preset} {hessian} {basis}")
    for choice in itertools.product(*map(names, kinds)):
        config = {
            "preset": preset,
            "hessian": hessian,
            "basis": basis,
            "use_residuals": True,
            **dict(zip(kinds, choice, strict=True)),
        }
        if choice[0] == "hessian" and not strategy("hessian", hessian).knows_cross_term:
            with pytest.raises(rsqp.InputError, match="Choose cross_term = 'broyden'"):
                rsqp.solve(problems[0], config)
            continue
        config = rsqp.Config(config)
        count = 1 if choice[2] in IN_TURN else len(problems) // 2
        for problem in shuffler.sample(problems, count):
            result = rsqp.solve(problem, config)
            if not result.success or abs(result.fun - problem.best_objective) > 1e-6:
                failures.append((problem.name, *choice, result.status_name, result.fun))
    assert not failures


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in KINDS for name in names(kind)])
def test_each_strategy_conforms(kind, name):
    check_strategy(strategy(kind, name))


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in KINDS for name in names(kind)])
def test_each_strategy_works_with_the_default_on_sparse_bounded_problems(kind, name):
    if name in FOR_FITS:
        fit = "kinetics:N=24" if kind == "scaling" else "kinetics:N=100"
        expected = solved(fit, "biegler1995").fun
        assert solved(fit, {kind: name}).fun == pytest.approx(expected, rel=1e-6)
        return
    assert solved("vdp-path:N=100", {kind: name}).fun == pytest.approx(
        solved("vdp-path:N=100").fun, rel=1e-6
    )
    assert solved("heat-box:N=30", {kind: name}).fun == pytest.approx(0.4217908, rel=1e-6)
