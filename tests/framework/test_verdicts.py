"""`solved` and `infeasible` hold whatever the units, and whichever strategy led there."""

import attrs
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import rsqp
from rsqp._engine import success
from rsqp._engine.confirmation import Evidence
from rsqp.cli import main
from rsqp.strategy import (
    ActiveSet,
    Finding,
    FullStep,
    Iterate,
    NoBasis,
    Position,
    Proposal,
    Recovery,
    Restoration,
    Restored,
    StepStrategy,
)
from support import history, in_other_units, nearest, solved

ROSENBROCK = rsqp.Problem(optimize.rosen, [-1.2, 1], gradient=optimize.rosen_der)


@attrs.frozen
class Lying(StepStrategy):
    """Its Jᵀλ cancels the gradient, though there is no constraint."""

    name = "lying"
    uses = ()

    def start(self, point, hint, tools):
        return Position(Iterate(point, NoBasis(np.zeros(0), -point.gradient), ActiveSet(), 1))

    def propose(self, position, tools):
        return Proposal(position, FullStep(np.zeros(2), 0.0, 0.0, "", 0.0), lambda _: None)

    def advance(self, position, accepted, number, tools):
        return self.start(accepted.point, None, tools)


@pytest.mark.parametrize("preset", ["default", "biegler1995"])
def test_a_step_cannot_make_a_point_look_solved(preset):
    result = rsqp.solve(ROSENBROCK, {"preset": preset, "step": Lying(), "max_iterations": 50})
    assert not result.success and result.optimality == pytest.approx(1)


@pytest.mark.parametrize("kind", ["within_noise", "nonsmooth", "degenerate", "infeasible"])
def test_a_recovery_cannot_either(kind):
    @attrs.frozen
    class Claiming(Recovery):
        name = "claiming"

        def after_failure(self, situation):
            point = situation.iterate.point
            yield Finding(kind, point, np.zeros(0), samples=((1.0, point),))

    result = rsqp.solve(ROSENBROCK, {"step": Lying(), "recovery": [Claiming()]})
    assert result.status_name == "stalled"


@attrs.frozen
class GivingUp(Restoration):
    name = "giving-up"

    def restore(self, point, tolerance, tools):
        yield Restored(point, is_stuck=True)


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_a_restoration_that_gives_up_where_all_slopes_vanish_is_refuted(size):
    problem = rsqp.Problem(
        lambda x: 0.0,
        [0.0],
        gradient=lambda x: [0.0],
        constraints=lambda x: (x / size) ** 2 - 1,
        jacobian=lambda x: 2 * x / size**2,
    )
    result, iterations = history(problem, {"step": "reduced-qp", "restoration": GivingUp()})
    assert result.success and abs(result.x[0]) == pytest.approx(size)
    assert any("less-infeasible" in iteration.notes for iteration in iterations)


def planted(random, size, count):
    """A convex problem with a known solution, and rows that bend a little."""
    best, matrix = random.uniform(0.5, 2, size), random.normal(size=(count, size))
    bends, weights = random.uniform(0, 0.3, (count, size)), random.uniform(0.1, 1, count)
    is_equal = np.arange(count) < count // 2
    bends[is_equal] = 0.0

    def rows(x):
        return matrix @ (x - best) + bends @ (x - best) ** 2

    target = best + weights @ matrix
    problem = nearest(
        target,
        np.zeros(size),
        constraints=rows,
        jacobian=lambda x: matrix + 2 * bends * (x - best),
        hessian=lambda x, own: np.diag(1 + 2 * own @ bends),
        constraint_lower=np.where(is_equal, 0, -np.inf),
        constraint_upper=np.zeros(count),
        lower=np.where(random.random(size) < 0.5, 0, -np.inf),
    )
    return problem, problem.objective(best)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 8), st.sampled_from(["default", "barrier"]))
@example(33119593, 5, "default")  # it stalls where rows in tiny units meet the tolerance
def test_a_planted_solution_in_random_units_gets_no_wrong_verdict(seed, size, step):
    random = np.random.default_rng(seed)
    problem, least = planted(random, size, count := int(random.integers(1, size + 1)))
    rows = 10.0 ** random.uniform(-8, 8, count)
    problem = in_other_units(problem, 10.0 ** random.uniform(-8, 8, size), rows)
    result = rsqp.solve(
        problem, {"max_iterations": 200} | ({} if step == "default" else {"step": step})
    )
    assert result.status_name not in ("infeasible", "unbounded")
    # It is convex, so a short feasible move improves any point with a higher f.
    assert not result.success or result.fun <= least + 1e-4 * max(1, least)


def test_gains_that_grow_have_not_settled():
    weights = np.array([1.0, 1e-6])
    problem = rsqp.Problem(
        lambda x: weights @ (x - [0, 30]) ** 2,
        [1.0, 20.0],
        gradient=lambda x: 2 * weights * (x - [0, 30]),
    )
    config = {"step": "reduced-qp", "hessian": "damped-bfgs", "scaling": "none"}
    assert solved(problem, config | {"hessian.threshold": 0.6}).x == pytest.approx([0, 30], abs=0.5)


def test_a_duty_that_starts_on_a_tiny_bound_reaches_its_size():
    problem = rsqp.Problem(
        lambda x: x[2],
        [100, 0, 0],
        gradient=lambda x: [0, 0, 1],
        constraints=lambda x: [x[0] - 1.5, x[1] - 2.4e8 * x[0], 1e-6 * x[1] - x[2]],
        jacobian=lambda x: [[1, 0, 0], [-2.4e8, 1, 0], [0, 1e-6, -1]],
        lower=[0, -np.inf, 1e-8],
        constraint_lower=[0, 0, -np.inf],
        constraint_upper=0,
    )
    result = solved(problem)
    assert result.fun == pytest.approx(360) and result.nit <= 3


def test_entries_that_vanish_do_not_spoil_the_scales():
    powers, roots = np.arange(1, 31)[:, None], np.linspace(0.02, 1, 30)
    problem = nearest(
        np.append(roots, 0.5),
        np.append(roots - 0.01, 0.0),
        constraints=lambda x: (x[:30] ** powers - roots**powers).sum(axis=1)[::6],
        jacobian=lambda x: np.c_[powers * x[:30] ** (powers - 1), np.zeros(30)][::6],
    )
    assert solved(problem).fun == pytest.approx(0, abs=1e-9)


def test_a_start_on_the_bounds_does_not_hold_a_product_at_zero():
    """With no flow, any concentration balances. The wanted state lies on the other branch."""
    problem = rsqp.Problem(
        lambda x: (x[0] - 0.3) ** 2,
        [0, 0],
        gradient=lambda x: [2 * (x[0] - 0.3), 0],
        constraints=lambda x: [x[0] * (x[1] - 1 - x[0])],
        jacobian=lambda x: [[x[1] - 1 - 2 * x[0], x[0]]],
        hessian=lambda x, w: [[2 - 2 * w[0], w[0]], [w[0], 0]],
        lower=0,
    )
    assert solved(problem).x == pytest.approx([0.3, 1.3], abs=1e-5)
    assert solved(problem, {"recovery.without": "other-step"}).fun == pytest.approx(0.09)


def test_a_damped_newton_step_keeps_to_the_nearest_root():
    """The trace species must fall by orders of magnitude, and the other variable hardly move."""
    problem = rsqp.Problem(
        lambda x: 0.0,
        [3.0, 0.1],
        gradient=lambda x: [0, 0],
        constraints=lambda x: [np.log(x[1]) + 10 * x[0] / 3, np.sin(2 * x[0] - 6) + 3 * x[1]],
        jacobian=lambda x: [[10 / 3, 1 / x[1]], [2 * np.cos(2 * x[0] - 6), 3]],
        lower=[-np.inf, 0],
    )
    assert solved(problem).x == pytest.approx([3, np.exp(-10)], rel=1e-3)


def chain(purity, stages=40, **fields):
    """Each stage passes on 99% of what it gets, so at most 0.99 ** stages of the feed arrives."""
    links = sparse.eye_array(stages, stages + 1, k=1) - 0.99 * sparse.eye_array(stages, stages + 1)
    rows = sparse.vstack([links, sparse.eye_array(1, stages + 1, k=stages)], format="csr")
    return nearest(
        np.zeros(stages + 1),
        np.full(stages + 1, 0.5),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        constraint_lower=np.append(np.zeros(stages), purity),
        constraint_upper=np.append(np.zeros(stages), np.inf),
        upper=np.append(1.0, np.full(stages, np.inf)),
        constraint_names=[*(f"balance[{i}]" for i in range(stages)), "purity"],
        variable_names=["feed", *(f"flow[{i}]" for i in range(stages))],
        **fields,
    )


@pytest.mark.parametrize("config", ["default", "waechter2006", {"step": "barrier"}])
def test_a_conflict_names_few_limits_and_how_far_each_must_give(config):
    result, gap = rsqp.solve(chain(0.9), config), 0.9 - 0.99**40
    assert result.termination == "infeasible" and {*result.violated} <= {"purity", "balance[39]"}
    assert sum(own.amount for own in result.conflict if own.is_violated) == pytest.approx(gap)
    amounts = {(own.name, own.side): own.amount for own in result.conflict}
    assert len(amounts) <= 3
    assert ("purity", "lower") in amounts
    if config != "waechter2006":  # whose last point shares the violation between the two rows
        assert len(result.violated) == 1
        assert result.infeasibility == pytest.approx(gap) == amounts["purity", "lower"]
    assert amounts["feed", "upper"] == pytest.approx(gap / 0.99**40, rel=1e-2)
    assert "purity" in result.message and "the upper bound of feed" in result.message
    assert result.to_dict()["conflict"][0]["is_violated"]
    assert solved(chain(0.9 - 1.001 * gap), config).conflict == ()


def test_two_discs_end_at_the_least_sum_of_violations():
    centres = np.array([[0.0, 0.0], [3.0, 1.0]])
    problem = nearest(
        [9, 9],
        [-2, 5],
        constraints=lambda x: ((x - centres) ** 2).sum(axis=1) * [1, 3],
        jacobian=lambda x: 2 * (x - centres) * [[1], [3]],
        constraint_upper=[1, 3],
    )
    result = rsqp.solve(problem)
    assert result.violated == ("constraints[0]",)
    assert result.infeasibility == pytest.approx((10**0.5 - 1) ** 2 - 1, rel=1e-4)


def test_the_command_lists_the_conflict(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import rsqp\n"
        "problem = rsqp.Problem(lambda x: 0.0, [0, 0], constraints=lambda x: [x.sum() - 3],\n"
        "    upper=1, constraint_names=['demand'], variable_names=['a', 'b'])\n"
    )
    assert main(["solve", f"{tmp_path / 'model.py'}:problem"]) == 1
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[-3:] == [
        "1 the lower limit of demand",
        "~1 the upper bound of a",
        "~1 the upper bound of b",
    ]


@pytest.mark.parametrize(
    ("problem", "config", "termination"),
    [
        (ROSENBROCK, {}, "converged"),
        (ROSENBROCK, {"optimality_tolerance": 1e-300, "max_iterations": 5}, "iteration_limit"),
        (rsqp.Problem(lambda x: abs(x[0] - 0.3) + x[1] ** 2, [1, 1]), {}, "nonsmooth"),
        (attrs.evolve(ROSENBROCK, gradient=lambda x: [1, 1]), {}, "no_progress"),
    ],
)
def test_the_termination_says_which_kind_it_was(problem, config, termination):
    assert rsqp.solve(problem, config).termination == termination


def test_a_slight_slope_of_a_huge_variable_is_no_solution():
    """Doubling that variable doubles the fall in f."""
    problem = rsqp.Problem(
        lambda x: (x[0] - 1) ** 2 - 2e-8 * x[1],
        [1.0, 2e14],
        gradient=lambda x: [2 * (x[0] - 1), -2e-8],
        hessian=lambda x, weights: np.diag([2.0, 0.0]),
        lower=0,
    )
    result = rsqp.solve(problem, {"step": "barrier", "scaling": "none", "step.initial": 1e-9})
    assert result.status_name == "unbounded"


def test_a_run_does_not_end_while_its_tiny_gains_add_up(monkeypatch):
    """The Hessian is too stiff, as after a shift, and the search for a lower point sees nothing."""
    monkeypatch.setattr(success, "_evidence", lambda *_: Evidence())
    problem = rsqp.Problem(
        lambda x: 1 + 2e-4 * np.exp(-x[0] / 50),
        [0.0],
        gradient=lambda x: -4e-6 * np.exp(-x / 50),
        hessian=lambda x, weights: [[2e-6]],
    )
    config = {"step": "barrier", "scaling": "none", "recovery": []}
    result = rsqp.solve(problem, config)
    assert result.success and result.fun - 1 < 1.5e-5
