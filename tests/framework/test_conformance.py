"""Deliberately broken strategies fail the conformance suite, with a message that helps."""

import attrs
import numpy as np
import pytest
from scipy import sparse

import rsqp
from rsqp.strategy import (
    Acceptance,
    Accepted,
    BarrierUpdate,
    BreakdownError,
    CrossTerm,
    Estimate,
    Factorization,
    Globalization,
    Hessian,
    Penalty,
    Recovery,
    Restored,
    Resume,
    Scales,
    Target,
    WholeHessian,
    built_in,
)
from rsqp.testing import check_strategy
from rsqp_strategies.basis.qr import QR
from rsqp_strategies.cross_term.none import NoCrossTerm
from rsqp_strategies.hessian._dense import Dense as DenseCurvature
from rsqp_strategies.hessian.bfgs import BFGS
from rsqp_strategies.linear_solver.dense import Dense
from rsqp_strategies.restoration.least_squares import LeastSquares
from rsqp_strategies.scaling.none import NoScaling
from rsqp_strategies.step.reduced_qp import ReducedQP
from support import history


class NotAttrs(Penalty):
    def update(self, penalty, iterate, step):
        return 1.0


@attrs.frozen
class Unfinished(CrossTerm):
    name = "unfinished"


@attrs.frozen
class Nameless(NotAttrs):
    pass


@attrs.frozen
class TooSmall(Penalty):
    name = "too-small"

    def update(self, penalty, iterate, step):
        return 1e-9


@attrs.define
class KeepsState(Penalty):
    name = "keeps-state"
    value: float = 100.0

    def update(self, penalty, iterate, step):
        self.value += 1
        return self.value


class InPlace(BFGS):
    def update(self, curvature, move, correction):
        curvature.matrix()[:] *= 1.1
        return curvature


class Indefinite(BFGS):
    def update(self, curvature, move, correction):
        return DenseCurvature(-curvature.matrix())


class WrongShape(NoCrossTerm):
    def estimate(self, state, subproblem):
        return Estimate(subproblem.range_step, "wrong")


class IgnoresTheJacobian(QR):
    def decompose(self, point, previous, solver):
        return previous or super().decompose(point, previous, solver)


class NoTranspose(Dense):
    def factorize(self, matrix, previous):
        class Factors(Factorization):
            def solve(self, right, transpose=False):
                return np.linalg.solve(matrix, right)

        return Factors()


@attrs.frozen
class AlwaysFull(Globalization):
    name = "always-full"

    def search(self, state, line):
        return Accepted(line, line.longest, line.at(line.longest))


class NeverAccepts(AlwaysFull):
    def search(self, state, line):
        return None


class Boastful(ReducedQP):
    def propose(self, position, tools):
        proposal = super().propose(position, tools)
        return attrs.evolve(proposal, step=attrs.evolve(proposal.step, decrease=99.0))


class IgnoresTheRadius(ReducedQP):
    def propose(self, position, tools):
        proposal = super().propose(position, tools)
        return attrs.evolve(proposal, within=lambda radius: proposal)


class GivesUp(LeastSquares):
    def restore(self, point, tolerance, tools):
        yield Restored(point, is_stuck=True)


class Restless(NoScaling):
    def update(self, scales, snapshot):
        return attrs.evolve(scales, objective=2 * scales.objective)


class NoLimits(BFGS):
    def objection(self, structure, chosen):
        return "it takes no limits." if structure.limits else None


class NothingAtAll(BFGS):
    def objection(self, structure, chosen):
        return "it is shy."


class Drifting(NoScaling):
    def update(self, scales, snapshot):
        sizes = np.exp2(np.ceil(np.log2(np.abs(snapshot.x) + 0.1)))
        return None if (sizes == scales.variables).all() else Scales(4.0, sizes, scales.constraints)


@attrs.frozen
class Credulous(Acceptance):
    name = "credulous"

    def accepts(self, state, line, point, length, fraction):
        return True


@attrs.frozen
class Stubborn(Recovery):
    name = "stubborn"

    def at_solution(self, situation):
        yield Resume(situation.iterate.point, self.name)


@attrs.frozen
class Abrupt(BarrierUpdate):
    name = "abrupt"

    def update(self, state, centrality):
        return Target(0.0)


def ignoring(side, rows):
    """The reduced step, blind to one side of the bounds or of the inequalities."""

    class Ignoring(ReducedQP):
        def propose(self, position, tools):
            model = position.iterate.point.model
            ends, _ = getattr(model, side), model.limited
            is_bound = np.arange(ends.size) < model.size
            far = np.inf if side == "row_upper" else -np.inf
            setattr(model, side, np.where(is_bound == (rows == "bounds"), far, ends))
            try:
                return super().propose(position, tools)
            finally:
                setattr(model, side, ends)

    return Ignoring


class DenseOnly(QR):
    def decompose(self, point, previous, solver):
        np.linalg.matrix_rank(point.jacobian + 1e-300)
        return super().decompose(point, previous, solver)


class DenseInequalitiesOnly(ReducedQP):
    def advance(self, position, accepted, number, tools):
        np.vstack([accepted.point.x, accepted.point.inequality_jacobian])
        return super().advance(position, accepted, number, tools)


@attrs.frozen
class HalfThePattern(Hessian):
    name = "half-the-pattern"

    def whole(self, previous, point, multipliers, active, most):
        pattern = point.model.hessian_pattern
        if point.model.has_hessian or pattern is None:
            return built_in("hessian", "lbfgs")().whole(previous, point, multipliers, active, most)
        return WholeHessian(self.name, sparse.tril(pattern != 0).astype(float))


@attrs.frozen
class OnlyStart(Hessian):
    name = "only-start"

    def start(self, iterate, guess):
        return DenseCurvature(np.eye(iterate.basis.dimension))


class FailsWithFourVariables(ReducedQP):
    def propose(self, position, tools):
        if position.iterate.point.x.size == 4:
            raise BreakdownError("four")
        return super().propose(position, tools)


def test_an_author_can_add_problems():
    check_strategy(FailsWithFourVariables, problems=["hs7", ("hs6", [1, 1])])
    with pytest.raises(AssertionError, match=r"does not solve 'problems\[1\], hs71'"):
        check_strategy(FailsWithFourVariables, problems=["hs7", rsqp.load_problem("hs71")])
    with pytest.raises(AssertionError, match=r"the solution is \[2 4\]"):
        check_strategy(ReducedQP, problems=[("hs6", [2, 4])])
    wrong = attrs.evolve(rsqp.load_problem("hs7"), best_objective=-2.0)
    with pytest.raises(AssertionError, match="the best is -2"):
        check_strategy(ReducedQP, problems=[wrong])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (3, "expected a Problem"),
        (("hs6", [1]), "a solution of 2 numbers"),
        ("vdp:N=2000", "the limit is 1,000"),
    ],
)
def test_a_problem_that_cannot_be_checked_is_refused(entry, message):
    with pytest.raises(rsqp.InputError, match=message):
        check_strategy(ReducedQP, problems=[entry])


def test_problems_that_a_strategy_objects_to_are_skipped():
    assert check_strategy(NoLimits) is None


def test_a_run_goes_on_through_changes_of_scale():
    check_strategy(Drifting)
    result, iterations = history(rsqp.load_problem("hs71"), {"scaling": Drifting()})
    assert any("rescaled" in iteration.notes for iteration in iterations)
    assert result.fun == pytest.approx(17.0140173)
    assert result.multipliers.constraints == pytest.approx([0.5522937, -0.1614686], rel=1e-5)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (NotAttrs, "put @attrs.frozen above it"),
        (Unfinished, "lacks the methods: estimate, update"),
        (Nameless, "needs a name"),
        (TooSmall, "It must make D negative"),
        (KeepsState, "changes self.value in place"),
        (InPlace, "breaks a roll-back"),
        (Indefinite, "must be positive definite"),
        (WrongShape, r"w must be an array of shape \(2,\), found shape \(3,\)"),
        (IgnoresTheJacobian, "J Z must be zero"),
        (NoTranspose, r"solve\(transpose=True\)"),
        (Boastful, "decrease is 99"),
        (IgnoresTheRadius, r"within\(.*gives a step of"),
        (GivesUp, "can still fall"),
        (Restless, "update must return None"),
        (NothingAtAll, "objects to every problem.*it is shy"),
        (Credulous, "worse in f and no better in violation"),
        (Stubborn, "at one point again and again"),
        (Abrupt, "μ must be positive"),
        (AlwaysFull, "it accepts"),
        (ignoring("row_upper", "bounds"), "'an upper bound': the step crosses an upper bound"),
        (ignoring("row_lower", "bounds"), "'a lower bound': the step crosses a lower bound"),
        (ignoring("row_upper", "inequalities"), "'an inequality'"),
        (ignoring("row_lower", "inequalities"), "'two-sided inequalities'"),
        (DenseOnly, "'a sparse Jacobian' raises"),
        (DenseInequalitiesOnly, "'a? ?sparse .*' raises"),
        (HalfThePattern, "'a Hessian's pattern alone'.*must be symmetric"),
        (OnlyStart, "lacks the methods: start and update"),
        (NeverAccepts, "does not solve 'no constraints'"),
    ],
)
def test_a_broken_strategy_fails(strategy, message):
    with pytest.raises(AssertionError, match=message):
        check_strategy(strategy)
