"""A plugin as its author wrote it for rsqp 0.1.0. It must never need an edit."""

import attrs
import numpy as np
from scipy import linalg

import rsqp
from rsqp.peer import Answer, Peer
from rsqp.strategy import (
    Accepted,
    Basis,
    BasisStrategy,
    BreakdownError,
    CrossTerm,
    Curvature,
    Estimate,
    Factorization,
    Globalization,
    Hessian,
    LinearSolver,
    Penalty,
    largest,
    option,
)


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@attrs.frozen(eq=False)
class Inverse(Factorization):
    entries: np.ndarray

    def solve(self, right, transpose=False):
        return (self.entries.T if transpose else self.entries) @ right


@attrs.frozen
class Inverting(LinearSolver):
    name = "inverting"

    def factorize(self, matrix, previous):
        try:
            return Inverse(np.linalg.inv(dense(matrix)))
        except np.linalg.LinAlgError as error:
            raise BreakdownError("singular") from error


class Singular(Basis):
    def __init__(self, jacobian, previous):
        self.z, self.inverse = linalg.null_space(jacobian, 1e-10), np.linalg.pinv(jacobian, 1e-10)
        self.size, self.dimension = self.z.shape
        if previous is not None and previous.dimension == self.dimension > 0:
            self.z = self.z @ linalg.orthogonal_procrustes(self.z, previous.matrix())[0]

    def expand(self, reduced):
        return self.z @ reduced

    def reduce(self, vector):
        return vector @ self.z

    def range_step(self, equalities):
        return -self.inverse @ equalities

    def multipliers(self, gradient):
        return -gradient @ self.inverse

    def residual(self, reduced_gradient):
        return self.z @ reduced_gradient


@attrs.frozen
class SVD(BasisStrategy):
    name = "svd"

    def objection(self, structure, chosen):
        return "it needs J." if structure.is_simulator else None

    def decompose(self, point, previous, solver):
        return Singular(dense(point.jacobian), previous)


@attrs.frozen(eq=False, slots=False)
class Entries(Curvature):
    entries: np.ndarray

    def matrix(self):
        return self.entries


@attrs.frozen
class Secant(Hessian):
    name = "secant"
    first: float = option(1.0, "The first curvature.", above=0)

    def start(self, iterate, guess):
        return Entries(guess.matrix if guess else self.first * np.eye(iterate.basis.dimension))

    def update(self, curvature, move, correction):
        s, y = move.length * move.step.null_step, move.gradient_change - correction
        if not s @ y > 1e-2 * np.linalg.norm(s) * np.linalg.norm(y):
            return curvature
        old = curvature.matrix()
        return Entries(old - np.outer(old @ s, old @ s) / (s @ old @ s) + np.outer(y, y) / (s @ y))


@attrs.frozen
class Counting(CrossTerm):
    name = "counting"

    def estimate(self, state, subproblem):
        estimate = Estimate(np.zeros(subproblem.iterate.basis.dimension), f"move-{state or 0}")
        assert subproblem.solve(estimate).null_step.shape == estimate.vector.shape
        return estimate

    def update(self, state, move):
        return (state or 0) + 1, np.zeros(move.after.basis.dimension)


@attrs.frozen
class Doubled(Penalty):
    name = "doubled"

    def update(self, penalty, iterate, step):
        assert step.null_step.size == iterate.basis.dimension
        need = max(largest(iterate.multipliers), largest(step.active.multipliers))
        if step.decrease > 0:
            need = max(need, iterate.point.gradient @ step.direction / step.decrease)
        return max(2 * need + 0.01, (penalty or 0) / 2)


@attrs.frozen
class Thirds(Globalization):
    name = "trust-region"  # a name that a later release takes too
    trials: int = option(30, "The most points to try.", at_least=1)

    def search(self, state, line):
        iterate, step = line.iterate, line.step
        assert np.allclose(step.direction, step.range_step + iterate.basis.expand(step.null_step))
        line = attrs.evolve(line, penalty=1.5 * line.penalty)
        for cuts in range(self.trials):
            length = line.longest / 3**cuts
            point = iterate.point.model.at(iterate.point.x + length * step.direction)
            if line.is_sufficient(point, length, 1e-4):
                return Accepted(line, length, point, note="thirds")
        return None


@attrs.frozen
class Idle(Peer):
    def solve(self, task):
        return Answer(task.x0, False, f"f is {task.objective(task.x0)}", 0)


SIX = {
    "linear_solver": "inverting",
    "basis": "svd",
    "hessian": {"name": "secant", "first": 2},
    "cross_term": "counting",
    "penalty": "doubled",
    "globalization": "trust-region",
}


@rsqp.hookimpl
def rsqp_strategies():
    return [Inverting, SVD, Secant, Counting, Doubled, Thirds]


@rsqp.hookimpl
def rsqp_presets():
    return {"six-kinds": SIX, "one-kind": {"hessian": "secant"}}


@rsqp.hookimpl
def rsqp_problems():
    return {"bowl": lambda n=2: rsqp.Problem(lambda x: x @ x, np.ones(n), lower=0.5)}


@rsqp.hookimpl
def rsqp_peers():
    return {"idle": Idle}
