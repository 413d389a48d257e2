"""Which step the default takes, and how a run passes from one step to the other."""

import threading

import attrs
import numpy as np
import pytest

import rsqp
from rsqp.strategy import BreakdownError
from rsqp_strategies.step.reduced_qp import ReducedQP
from support import history, nearest, solved

HS71 = rsqp.load_problem("hs71")


@pytest.mark.parametrize(
    ("name", "config", "step", "hessian"),
    [
        ("hs71", {}, "reduced-qp", "projected-sr1"),
        ("vdp:N=500", {}, "reduced-qp", "exact"),
        ("vdp:N=500", {"second_derivatives": False}, "reduced-qp", "finite-difference"),
        ("vdp-control:N=100", {}, "barrier", "exact"),
        ("vdp-control:N=100", {"second_derivatives": "false"}, "barrier", "finite-difference"),
        ("vdp-control:N=100", {"globalization": "armijo"}, "barrier", "exact"),
        ("vdp-control:N=100", {"globalization": "trust-region"}, "barrier", "exact"),
        ("vdp-control:N=100", {"linear_solver": "superlu"}, "barrier", "exact"),
        ("vdp-control:N=100", {"hessian": "lbfgs"}, "barrier", "lbfgs"),
        ("vdp-control:N=60", {"hessian": "damped-bfgs"}, "reduced-qp", "damped-bfgs"),
    ],
)
def test_the_default_chooses_by_structure_and_keeps_to_what_is_named(name, config, step, hessian):
    for form in (config, rsqp.Config(config).to_dict()):
        result = solved(name, form)
        assert result.config["step"]["name"] == step
        assert result.strategies["hessian"] == (hessian,) == (result.config["hessian"]["name"],)
        assert ("cross_term" in result.strategies) == (step == "reduced-qp")
        # L-BFGS cannot rule out a saddle, so `negative-curvature` builds a basis at the end.
        assert ("basis" in result.strategies) == (step == "reduced-qp" or hessian == "lbfgs")
        assert bool(result.counts["hessian"]) == (hessian == "exact")
    assert solved(name, result.config).nit == result.nit


@pytest.mark.parametrize(
    ("size", "config", "notice"),
    [
        (
            100,
            {"basis.reuse_factors": False},
            "basis.reuse_factors has no effect: this run uses no",
        ),
        (100, {"hessian.memory": 3}, "hessian.memory has no effect: the hessian for this problem"),
        (100, {"linear_solver": "superlu"}, "The step 'barrier' uses no linear_solver here"),
        (60, {"basis": "coordinate"}, "The step is 'reduced-qp' since the basis 'coordinate'"),
        # Too large for a dense QP.
        (3100, {"hessian": "damped-bfgs"}, "The step 'barrier' cannot use that hessian"),
    ],
)
def test_a_choice_that_goes_unused_or_changes_the_step_is_reported(size, config, notice):
    (found,) = solved(f"vdp-control:N={size}", config).notices
    assert found.startswith(notice)


@attrs.frozen
class Failing(ReducedQP):
    name = "failing"
    at: int = 3

    def propose(self, position, tools):
        if position.iterate.number >= self.at:
            raise BreakdownError("it has had enough")
        return super().propose(position, tools)


@attrs.frozen
class Creeping(ReducedQP):
    name = "creeping"
    until: int = 10**6

    def propose(self, position, tools):
        longest = 2e-3 if position.iterate.number < self.until else 1.0
        return attrs.evolve(super().propose(position, tools), longest=longest)


def hand_overs(step):
    result, iterations = history(HS71, {"step": step, "restoration": False})
    return result, [iteration.number for iteration in iterations if "hand-over" in iteration.notes]


@pytest.mark.parametrize("first", [Failing(), Creeping()])
def test_a_run_that_stalls_or_crawls_is_handed_over_and_says_so(first):
    result, numbers = hand_overs({"name": first, "then": "barrier"})
    assert result.success
    assert result.fun == pytest.approx(17.0140173, rel=2e-6)
    assert result.notices == (f"The step 'barrier' took over after {numbers[0] - 1} iterations.",)
    assert solved(HS71, result.config).nit == result.nit


def test_a_named_step_is_not_handed_over():
    result, numbers = hand_overs(Failing())
    assert (result.status_name, numbers) == ("stalled", [])
    assert "then" not in rsqp.solve(HS71, {"step": "reduced-qp"}).config["step"]


def test_a_slow_step_gets_the_run_back_if_the_other_fails():
    result, numbers = hand_overs({"name": Creeping(until=70), "then": Failing()})
    assert result.success
    assert len(numbers) == 2


def test_if_both_fail_the_better_point_is_returned():
    alone = rsqp.solve(HS71, {"step": Failing(), "restoration": False})
    both, _ = hand_overs({"name": Failing(), "then": Failing(at=1)})
    assert both.status_name == "stalled"
    assert np.array_equal(both.x, alone.x)


def test_the_time_limit_does_not_wait_for_a_long_call():
    release = threading.Event()

    class Waiting(ReducedQP):
        def propose(self, position, tools):
            tools.meter.factorizing_aside(release.wait)

    result = rsqp.solve(HS71, {"step": Waiting(), "max_time": 0.2})
    release.set()
    assert result.status_name == "time_limit"


def test_the_dense_qp_takes_plain_bounds_beside_other_rows():
    target = 2 * np.cos(np.arange(80))
    rows = {"constraints": lambda x: [-2 * x[0], x[1] + x[2]], "constraint_lower": [-1, -9]}
    problem = nearest(
        target,
        np.zeros(80),
        lower=-1,
        upper=1,
        jacobian=lambda x: np.eye(2, 80) * [[-2], [1]] + np.eye(2, 80, 1) * [[0], [1]],
        **rows,
    )
    result, expected = solved(problem, {"step": "reduced-qp"}), np.clip(target, -1, 1)
    expected[0] = 0.5
    assert result.x == pytest.approx(expected, abs=1e-9)
    assert result.multipliers.constraints == pytest.approx([0.75, 0], abs=1e-9)
    assert result.multipliers.bounds[1:] == pytest.approx((expected - target)[1:], abs=1e-9)
