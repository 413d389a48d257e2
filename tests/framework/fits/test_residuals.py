"""A problem with residuals has all that other problems have."""

import pickle
import runpy

import attrs
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rsqp
from decay import BEST, START, T, Y, by_scipy, counted, curve, errors, slopes
from rsqp import InputError, Problem, Residuals
from rsqp.cli import main
from rsqp.peer import Task
from rsqp.strategy import built_in
from support import ROOT, solved

JACOBIANS = {
    "dense": {"jacobian": slopes},
    "sparse": {"jacobian": lambda x: sparse.coo_array(slopes(x))},
    "operator": {"jacobian": lambda x: aslinearoperator(slopes(x))},
    "pattern": {"sparsity": np.ones((T.size, 3))},
    "central": {"jacobian": "3-point"},
    "complex": {"jacobian": "cs"},
    "nothing": {},
}


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
@pytest.mark.parametrize("form", JACOBIANS)
def test_each_form_of_the_jacobian(form, step):
    result = solved(Problem(Residuals(errors, **JACOBIANS[form]), START), {"step": step})
    assert result.x == pytest.approx(BEST.x, rel=1e-6)
    assert result.strategies["hessian"] == ("gauss-newton",)
    assert result.strategies["globalization"] == ("levenberg-marquardt",)


def test_the_objective_can_be_called_and_replaced():
    problem = rsqp.load_problem("kinetics:N=5,shuffle=2")
    x = problem.x0 + 0.1
    assert problem.objective(x) == pytest.approx(0.5 * np.sum(problem.objective.function(x) ** 2))
    assert rsqp.check_derivatives(problem) == []

    gradient, calls = counted(problem.gradient)
    with_own_gradient = solved(attrs.evolve(problem, gradient=gradient))
    assert calls and with_own_gradient.fun == pytest.approx(solved(problem).fun, rel=1e-5)
    doubled = attrs.evolve(
        problem, objective=lambda x: 2 * problem.objective(x), gradient=None, hessian=None
    )
    assert solved(doubled).fun == pytest.approx(2 * solved(problem).fun, rel=1e-5)


def test_without_use_residuals_only_the_sum_is_seen():
    problem = Problem(Residuals(errors, jacobian=slopes), START)
    result = solved(problem, {"use_residuals": False})
    assert result.strategies["hessian"] == ("projected-sr1",)
    assert result.x == pytest.approx(BEST.x, rel=1e-4)
    with pytest.raises(InputError, match="use_residuals = true"):
        rsqp.solve(problem, {"preset": "biegler1995", "hessian": "gauss-newton"})


def test_biegler1995_takes_the_iterates_of_the_plain_objective():
    fit = rsqp.load_problem("kinetics:N=10")
    plain = attrs.evolve(fit, objective=lambda x: fit.objective(x))
    assert solved(fit, "biegler1995").x.tolist() == solved(plain, "biegler1995").x.tolist()


def test_fixed_variables_and_scales():
    expected = by_scipy(lambda z: errors([z[0], 2.5, z[1]]), [1, 1]).x
    problem = Problem(
        Residuals(errors),
        START,
        lower=[0, 2.5, 0],
        upper=[9, 2.5, 9],
        variable_scale=[100, np.nan, 0.01],
        objective_scale=1e-3,
    )
    assert solved(problem).x[[0, 2]] == pytest.approx(expected)


def test_a_solver_passes_its_parameters_and_goes_on_from_the_last_fit():
    residuals = Residuals(lambda x, y: curve(T, *x) - y, jacobian=lambda x, y: slopes(x))
    solver = rsqp.Solver(Problem(residuals, START, gradient=residuals.gradient), parameters=Y)
    first, second = solver.solve(), solver.solve(parameters=1.01 * Y)
    assert second.x == pytest.approx(BEST.x * [1.01, 1, 1.01], rel=1e-6)
    assert second.nit <= 2 < first.nit
    assert second.strategies["hessian"] == ("gauss-newton",)


def test_a_warm_start(tmp_path):
    problem = Problem(Residuals(errors), START)
    rsqp.solve(problem, {"max_iterations": 3}).save(tmp_path / "fit.npz")
    result = solved(problem, warm_start=tmp_path / "fit.npz")
    assert result.x == pytest.approx(BEST.x, rel=1e-6)
    assert solved(problem, warm_start=pickle.loads(pickle.dumps(result))).nit == 0


def test_a_simulator():
    reactor = runpy.run_path(str(ROOT / "examples" / "simulator.py"))["reactor"](60)
    rates, level, profile = np.array([2.0, 1.0, 3.0]), 1.0, []
    for rate in rates.repeat(20) / 60:
        level = (np.sqrt(1 + 4 * rate * level) - 1) / (2 * rate)
        profile.append(level)
    data = profile + 1e-3 * np.sin(np.arange(60) ** 2)
    residuals = Residuals(lambda x: x[:60] - data, jacobian=lambda x: np.eye(60, 63))
    fit = attrs.evolve(reactor, objective=residuals, gradient=None)

    found, expected = rsqp.solve(fit), solved(attrs.evolve(fit, factors=None))
    assert found.success and found.strategies["hessian"] == ("gauss-newton",)
    assert found.x[60:] == pytest.approx(rates, rel=0.02)
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-4)


def test_a_peer_gets_the_sum_and_its_gradient():
    task = Task(Problem(Residuals(errors, jacobian=slopes, loss="cauchy"), START), 10)
    assert task.gradient(START) == pytest.approx(
        slopes(START).T @ (errors(START) / (1 + errors(START) ** 2))
    )
    assert task.objective(START) == pytest.approx(0.5 * np.log1p(errors(START) ** 2).sum())


def test_the_check_names_an_entry_of_the_residuals_jacobian(tmp_path, capsys):
    (tmp_path / "fit.py").write_text(
        "import rsqp\n"
        "errors = rsqp.Residuals(lambda x: [x[0], x[0] * x[1]], jacobian=lambda x: [[1, 0], x])\n"
        "def problem(): return rsqp.Problem(errors, [1, 2])\n"
    )
    assert main(["check", f"{tmp_path}/fit.py:problem"]) == 1
    assert "residual_jacobian[1, 0] is 1.0" in capsys.readouterr().out


def test_a_strategy_sees_residuals_that_give_f_and_its_gradient():
    seen = []

    @attrs.frozen
    class Spy(built_in("hessian", "gauss-newton")):
        def update(self, curvature, move, correction):
            seen.append(move.after.point)
            return super().update(curvature, move, correction)

    solved(Problem(Residuals(errors, loss="soft_l1", loss_scale=0.01), START), {"hessian": Spy})
    assert seen
    for point in seen:
        assert point.residuals @ point.residuals / 2 == pytest.approx(point.objective)
        assert point.residual_jacobian.T @ point.residuals == pytest.approx(
            point.gradient, abs=1e-6
        )


def test_a_pattern_lets_one_call_serve_many_columns():
    size = 3000
    function, calls = counted(lambda x: np.append(np.exp(x) - np.linspace(1, 2, size), np.diff(x)))
    pattern = sparse.vstack(
        [sparse.eye(size), sparse.eye(size - 1, size) + sparse.eye(size - 1, size, 1)]
    )
    result = rsqp.solve(Problem(Residuals(function, sparsity=pattern), np.ones(size), upper=0.5))
    assert result.success and len(calls) < 100
    assert result.x[[500, -1]] == pytest.approx([np.log(1 + 500 / (size - 1)), 0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Residuals([1.0]), "takes a function"),
        (lambda: Residuals(errors, loss="hubber"), "Did you mean 'huber'"),
        (lambda: Residuals(errors, loss_scale=0), "must be positive"),
        (lambda: Residuals(errors, jacobian="4-point"), "unknown method"),
        (lambda: Problem(Residuals(errors), START, maximize=True), "are minimised"),
        (lambda: Problem(Residuals(lambda x: []), START), "nothing to fit"),
        (lambda: Problem(Residuals(lambda x: np.outer(x, x)), START), r"found shape \(3, 3\)"),
        (lambda: Problem(Residuals(lambda x: 1j * x), START), "real and imaginary parts"),
        (lambda: Problem(Residuals(lambda x: x[x <= 1]), START), "changed from 3 to 2"),
        (
            lambda: Problem(Residuals(errors, sparsity=np.eye(3)), START),
            r"expected shape \(60, 3\)",
        ),
        (lambda: Problem(Residuals(errors, jacobian=lambda x: slopes(x).T), START), r"\(60, 3\)"),
        (lambda: Problem(Residuals(errors, loss=np.sqrt), START), "loss must return"),
        (lambda: Problem(errors, START), "use rsqp.least_squares"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        rsqp.solve(make())
