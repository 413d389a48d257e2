"""Deliberately broken strategies fail the conformance suite, with a message that helps."""

import attrs
import numpy as np
import pytest

from rsqp.strategy import Accepted, CrossTerm, Estimate, Factorization, Globalization, Penalty
from rsqp.testing import check_strategy
from rsqp_strategies.basis.qr import QR
from rsqp_strategies.cross_term.none import NoCrossTerm
from rsqp_strategies.hessian._dense import Dense as DenseCurvature
from rsqp_strategies.hessian.bfgs import BFGS
from rsqp_strategies.linear_solver.dense import Dense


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
        (AlwaysFull, "it accepts"),
        (NeverAccepts, "does not solve 'no constraints'"),
    ],
)
def test_a_broken_strategy_fails(strategy, message):
    with pytest.raises(AssertionError, match=message):
        check_strategy(strategy)
