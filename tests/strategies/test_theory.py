"""What Biegler's report proves, seen in `biegler1995` against exact Hessians."""

import itertools

import attrs
import numpy as np
import pytest
from scipy.optimize import fsolve

import rsqp
from rsqp_strategies.basis._partition import CoordinateBasis
from rsqp_strategies.globalization.watchdog import Watchdog
from rsqp_strategies.hessian.bfgs import BFGS
from rsqp_strategies.linear_solver.dense import Dense
from support import history, solved

# A problem whose Hessian couples the range and the null space strongly, with two free directions.
CURVE = np.array([[3.0, 0.5, 2.0], [0.5, 2.0, -1.0], [2.0, -1.0, 4.0]])
SLOPE = np.array([1.0, -2.0, 3.0])
COUPLED = rsqp.Problem(
    lambda x: SLOPE @ x + 0.5 * x @ CURVE @ x + 0.1 * np.sum(x**4),
    [0.5, 0.3, -0.4],
    gradient=lambda x: SLOPE + CURVE @ x + 0.4 * x**3,
    constraints=lambda x: [2 * x[2] + 0.3 * x[0] ** 2 + np.sin(x[1]) + 0.1 * x[2] ** 3],
    jacobian=lambda x: np.array([[0.6 * x[0], np.cos(x[1]), 2 + 0.3 * x[2] ** 2]]),
    hessian=lambda x, w: (
        CURVE + np.diag(1.2 * x**2 + w * np.array([0.6, -np.sin(x[1]), 0.6 * x[2]]))
    ),
)
TIGHT = {"preset": "biegler1995", "optimality_tolerance": 1e-11, "feasibility_tolerance": 1e-12}


def kkt(z):
    x = z[:3]
    return [*(COUPLED.gradient(x) + z[3:] @ COUPLED.jacobian(x)), *COUPLED.constraints(x)]


SOLUTION, MULTIPLIER = np.split(fsolve(kkt, [0, 0.5, -0.3, -0.5], xtol=1e-13), [3])
W = COUPLED.hessian(SOLUTION, MULTIPLIER)


def traced(problem, config):
    """The line of each search; and B, the move and the new B of each update."""
    lines, updates = [], []

    class Searches(Watchdog):
        def search(self, state, line):
            lines.append(line)
            return super().search(state, line)

    class Updates(BFGS):
        def update(self, curvature, move, correction):
            updates.append((curvature, move, super().update(curvature, move, correction)))
            return updates[-1][2]

    assert rsqp.solve(problem, config | {"globalization": Searches(), "hessian": Updates()}).success
    return lines, updates


def errors(config):
    _, iterations = history(COUPLED, TIGHT | config)
    found = np.array([np.linalg.norm(iteration.x - SOLUTION) for iteration in iterations])
    return found[found > 1e-12]


PROBLEMS = [COUPLED, *map(rsqp.load_problem, ["hs6", "hs7", "hs39", "hs40", "arrow:n=20"])]


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("cross_term", ["hybrid", "broyden", "finite-difference", "none"])
def test_each_step_is_one_of_descent(problem, cross_term):
    for line in traced(problem, {"preset": "biegler1995", "cross_term": cross_term})[0]:
        point, step = line.iterate.point, line.step
        violation = np.abs(point.equalities).sum()
        slope = point.gradient @ step.direction - line.penalty * violation
        assert line.slope == pytest.approx(slope)
        assert slope <= -step.curvature - 0.01 * violation + 1e-13  # (2.43)
        assert slope < 0
        if slope < -1e-2:
            tiny = 1e-8 / (1 + np.linalg.norm(step.direction))
            measured = (line.merit(line.at(tiny)) - line.merit(point)) / tiny
            assert measured == pytest.approx(slope, rel=1e-2)


def test_the_damping_is_the_largest_that_the_rule_allows():
    damped = 0
    for problem in PROBLEMS:
        for curvature, move, _ in traced(problem, {"preset": "biegler1995"})[1]:
            r, w, zeta = (
                move.before.reduced_gradient,
                move.step.cross_term.vector,
                move.step.cross_term.damping,
            )
            solved_w = np.linalg.solve(curvature.matrix(), w)
            left, right = (
                zeta * (2 * abs(r @ w) + solved_w @ r + zeta * solved_w @ w),
                0.01 * move.before.point.violation,
            )
            assert left <= right if zeta == 1 else left == pytest.approx(right)
            assert curvature.matrix() @ move.step.null_step == pytest.approx(
                -r - zeta * w, abs=1e-9
            )
            damped += zeta < 1
    assert damped > 5


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_penalty_settles_and_the_error_vanishes(problem):
    lines, _ = traced(problem, TIGHT | {"penalty.initial": 1e-3})
    penalties = [it.penalty for it in history(problem, TIGHT | {"penalty.initial": 1e-3})[1]]
    assert penalties == sorted(penalties)
    assert penalties[-1] == penalties[-2] > 1e-3
    assert (np.diff(np.unique(penalties)) >= 0.01).all()  # so it can change only finitely often
    assert lines[-1].iterate.error < 1e-5 * lines[0].iterate.error


def test_the_penalty_follows_the_multipliers_without_them():
    penalty = 1e-3
    for line in traced(COUPLED, {"preset": "biegler1995", "penalty.initial": penalty})[0]:
        x, basic = line.iterate.point.x, line.iterate.basis.columns
        need = abs(
            COUPLED.gradient(x)[basic] / COUPLED.jacobian(x)[0, basic]
        ).item()  # |λᵀc| / ‖c‖₁
        penalty = penalty if penalty >= need + 0.02 else need + 0.03
        assert line.penalty == pytest.approx(penalty)


@pytest.mark.parametrize("basis", ["coordinate", "qr"])
@pytest.mark.parametrize("use_multipliers", [False, True])
def test_the_finite_difference_is_accurate_to_first_order(basis, use_multipliers):
    config = TIGHT | {
        "basis": basis,
        "cross_term": {"name": "finite-difference", "use_multipliers": use_multipliers},
    }
    for distance in (1e-2, 1e-3, 1e-4, 1e-5):
        line = traced(
            attrs.evolve(COUPLED, x0=SOLUTION + distance * np.array([1, -0.3, 0.8])), config
        )[0][0]
        exact = line.iterate.basis.matrix().T @ W @ line.step.range_step
        size = np.linalg.norm(line.step.range_step)
        assert np.linalg.norm(exact) > 0.5 * size
        assert np.linalg.norm(line.step.cross_term.vector - exact) <= 10 * distance * size


def test_b_becomes_exact_along_the_steps():
    misses = []
    for curvature, move, updated in traced(COUPLED, TIGHT)[1]:
        null_space, step = move.before.basis.matrix(), move.step
        if not updated.skipped:
            miss = (curvature.matrix() - null_space.T @ W @ null_space) @ step.null_step
            misses.append(np.linalg.norm(miss) / np.linalg.norm(step.direction))
    assert misses[0] > 0.5
    assert max(misses[-2:]) < 0.03 * misses[0]


def test_an_update_meets_the_corrected_secant_equation_or_is_skipped():
    seen = set()
    for problem in PROBLEMS:
        for old, move, new in traced(
            problem, {"preset": "biegler1995", "cross_term": "finite-difference"}
        )[1]:
            step = move.step
            s, y = (
                move.length * step.null_step,
                move.gradient_change - move.length * step.cross_term.vector,
            )
            near = (
                np.linalg.norm(step.range_step)
                <= 10 * np.linalg.norm(step.null_step) / move.before.error**0.5
            )
            assert new.skipped == (s @ y <= 0 or not near)
            assert new.matrix() @ s == pytest.approx(old.matrix() @ s if new.skipped else y)
            seen.add(new.skipped)
    assert seen == {True, False}


def test_the_hybrid_switches_by_its_two_tests():
    lines = [line for problem in PROBLEMS for line in traced(problem, TIGHT)[0]]
    far = {line.step.cross_term.source for line in lines if line.iterate.error > 0.1}
    near = {line.step.cross_term.source for line in lines if line.iterate.error <= 0.1}
    assert far == {"broyden"}
    assert near == {"broyden", "finite-difference"}


@pytest.mark.parametrize("cross_term", ["hybrid", "finite-difference"])
def test_convergence_is_superlinear_in_each_step_with_a_cross_term(cross_term):
    found = errors({"cross_term": cross_term})
    assert (found[-3:] / found[-4:-1]).max() < 0.05


def sharp_errors(cross_term, delta, steps):
    config = {"preset": "biegler1995", "cross_term": cross_term, "max_iterations": steps}
    config |= {"hessian.switch": 1e-12}  # B stays 1, which is the exact reduced Hessian
    _, iterations = history(rsqp.load_problem(f"sharp:delta={delta}"), config)
    assert all(iteration.step_length == 1 for iteration in iterations)
    return [np.linalg.norm(iteration.x - [0.5, 1]) for iteration in iterations]


@pytest.mark.parametrize("delta", [1e-2, 1e-3, 1e-4])
def test_the_sharp_case(delta):
    first, second = sharp_errors("none", delta, 2)
    assert first == pytest.approx(0.5 * delta, rel=0.03)
    assert second < 2 * delta**2  # superlinear only over two steps
    assert sharp_errors("finite-difference", delta, 1)[0] == pytest.approx(
        1.118 * delta**2, rel=0.001
    )


def test_no_multiplier_and_no_transposed_solve(monkeypatch):
    transposes = []

    @attrs.frozen
    class Watched(Dense):
        def factorize(self, matrix, previous):
            factors = super().factorize(matrix, None)

            class Spy(rsqp.strategy.Factorization):
                def solve(self, right, transpose=False):
                    transposes.append(transpose)
                    return factors.solve(right, transpose)

            return Spy()

    config = {"preset": "biegler1995", "linear_solver": Watched()}
    with monkeypatch.context() as patch:
        patch.delattr(CoordinateBasis, "multipliers")
        results = [solved(problem, config) for problem in [*PROBLEMS, "hs71", "vdp:N=100,d=2"]]
    assert transposes
    assert not any(transposes)
    assert results[0].multipliers.constraints == pytest.approx(-MULTIPLIER, rel=1e-5)
    assert any(transposes)


def test_the_maratos_effect():
    def lengths(globalization):
        result, iterations = history(
            rsqp.load_problem("maratos:angle=0.02"),
            {"preset": "biegler1995", "globalization": globalization},
        )
        assert result.success
        return [iteration.step_length for iteration in iterations]

    cut, full = lengths("armijo"), lengths("watchdog")
    assert max(cut[:3]) < 1
    assert set(full) == set(lengths("second-order-correction")) == {1}
    assert len(full) < len(cut)


ARCTAN = rsqp.Problem(
    lambda x: 0.0,
    [1.5, 0],
    gradient=np.zeros_like,
    constraints=lambda x: np.arctan(x[:1]),
    jacobian=lambda x: [[1 / (1 + x[0] ** 2), 0]],
)
TRUSTING = {"preset": "biegler1995", "globalization.start_below": 100}


def test_the_watchdog_goes_back_when_full_steps_diverge():
    result, iterations = history(ARCTAN, TRUSTING)
    _, plain = history(ARCTAN, {"preset": "biegler1995", "globalization": "armijo"})
    assert result.success
    assert [iteration.notes[-1] for iteration in iterations[:4]] == [*["watchdog"] * 3, "roll-back"]
    assert all(abs(b.x[0]) > abs(a.x[0]) for a, b in itertools.pairwise(iterations[:3]))
    assert [iteration.x[0] for iteration in iterations[3:]] == [
        iteration.x[0] for iteration in plain
    ]


def test_a_run_that_stops_under_the_watchdog_returns_the_better_point():
    result = rsqp.solve(ARCTAN, TRUSTING | {"max_iterations": 2})
    assert result.status_name == "iteration_limit"
    assert result.x[0] == 1.5
