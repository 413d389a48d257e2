"""A stranger's plugin, written against release 0.3.0: one strategy of each kind."""

import attrs
import numpy as np
from scipy import linalg, sparse

import rsqp
from rsqp.strategy import (
    Acceptance,
    Accepted,
    ActiveSet,
    BarrierUpdate,
    Basis,
    BasisStrategy,
    BreakdownError,
    CrossTerm,
    Curvature,
    Estimate,
    Factorization,
    FullStep,
    Globalization,
    Hessian,
    Iterate,
    KKTFactors,
    KKTSolver,
    LinearSolver,
    NoBasis,
    Penalty,
    Position,
    Proposal,
    Recovery,
    Restoration,
    Restored,
    Resume,
    Scales,
    Scaling,
    StepStrategy,
    Target,
    WholeHessian,
    largest,
    option,
    with_entries,
)


def full(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@attrs.frozen
class SparseNewton(StepStrategy):
    """Newton's method for equalities, through the toolkit's Hessian and KKT solver."""

    name = "sparse-newton"
    uses = ("whole_hessian", "kkt_solver")

    def objection(self, structure, chosen):
        return "it is for equalities" if structure.limits else None

    def start(self, point, hint, tools):
        return self._at(point, 1, None)

    def advance(self, position, accepted, number, tools):
        return self._at(accepted.point, number, position.memory)

    def _at(self, point, number, hessian):
        jacobian = full(point.jacobian)
        multipliers = np.linalg.lstsq(jacobian.T, -point.gradient)[0]
        basis = NoBasis(multipliers, pull=multipliers @ jacobian)
        return Position(Iterate(point, basis, ActiveSet(), number), None, hessian)

    def propose(self, position, tools):
        iterate, point = position.iterate, position.iterate.point
        size, count = point.x.size, point.equalities.size
        whole = tools.whole_hessian(position.memory, point, iterate.multipliers, ActiveSet(), 40)
        for shift in 10.0 ** np.arange(-2, 9):
            top, bottom = np.zeros(size) + whole.scale + shift, np.full(count, 1e-9)
            system = tools.kkt.factorize(whole.matrix, point.jacobian, top, bottom, whole.low_rank)
            if system.negative == count:
                break
        step = system.solve(-np.append(iterate.reduced_gradient, point.equalities))[:size]
        decrease = max(0.0, point.violation - abs(point.equalities + point.jacobian @ step).sum())
        curvature = max(0.0, step @ whole.times(step) + shift * step @ step)
        found = FullStep(step, decrease, curvature, whole.source, point.violation)
        return Proposal(Position(iterate, None, whole), found)


@attrs.frozen
class LeastNorm(Restoration):
    name = "least-norm"

    def restore(self, point, tolerance, tools):
        for _ in range(5):
            step = np.linalg.lstsq(full(point.jacobian), -point.equalities)[0]
            trial = point.model.at(point.x + (step if step.any() else 0.1))
            if not trial.is_defined or (step.any() and trial.violation >= point.violation):
                return
            point = trial
            yield Restored(point, self.name)


@attrs.frozen
class ObjectiveOnly(Scaling):
    name = "objective-only"

    def start(self, snapshot):
        ones = np.ones(snapshot.x.size), np.ones(snapshot.excess.size)
        return Scales(max(1.0, largest(snapshot.gradient) / 100), *ones)


class Inverse(Factorization):
    def __init__(self, inverse):
        self.inverse = inverse

    def solve(self, right, transpose=False):
        return (self.inverse.T if transpose else self.inverse) @ right


@attrs.frozen
class Inverting(LinearSolver):
    name = "inverting"

    def factorize(self, matrix, previous):
        if np.linalg.cond(full(matrix)) > 1e13:
            raise BreakdownError("the matrix is singular")
        return Inverse(np.linalg.inv(full(matrix)))


class Singular(Basis):
    def __init__(self, jacobian, previous):
        self.inverse = np.linalg.pinv(jacobian, 1e-10)
        self.null_space = linalg.null_space(jacobian, 1e-10)
        self.size, self.dimension = self.null_space.shape
        if previous is not None and previous.dimension == self.dimension > 0:
            turn = linalg.orthogonal_procrustes(self.null_space, previous.matrix())[0]
            self.null_space = self.null_space @ turn

    def expand(self, reduced):
        return self.null_space @ reduced

    def reduce(self, vector):
        return vector @ self.null_space

    def range_step(self, equalities):
        return -self.inverse @ equalities

    def multipliers(self, gradient):
        return -gradient @ self.inverse

    def residual(self, reduced_gradient):
        return self.null_space @ reduced_gradient


@attrs.frozen
class SVD(BasisStrategy):
    name = "svd"
    uses_solver = False

    def decompose(self, point, previous, solver):
        return Singular(full(point.jacobian), previous)


@attrs.frozen(eq=False, slots=False)
class Multiple(Curvature):
    factor: float
    size: int

    def matrix(self):
        return self.factor * np.eye(self.size)


@attrs.frozen
class Spectral(Hessian):
    """A multiple of the identity, in the reduced space and in the full one."""

    name = "spectral"
    needs_basis = False

    def start(self, iterate, guess):
        return Multiple(1.0, iterate.basis.dimension)

    def update(self, curvature, move, correction):
        s, y = move.length * move.step.null_step, move.gradient_change - correction
        return Multiple(max(1e-2, y @ y / (s @ y)), s.size) if s @ y > 0 else curvature

    def whole(self, previous, point, multipliers, active, most):
        scale = previous.scale if previous else 1.0
        if previous:
            new, old = (
                own.adjusted_gradient(active) + multipliers @ own.jacobian
                for own in (point, previous.memory)
            )
            s, y = point.x - previous.memory.x, new - old
            scale = max(1e-2, s @ y / (s @ s)) if s @ y > 0 else scale
        return WholeHessian(self.name, None, scale, None, False, point)


@attrs.frozen
class Zero(CrossTerm):
    name = "zero"

    def estimate(self, state, subproblem):
        return Estimate(np.zeros(subproblem.iterate.basis.dimension), self.name)

    def update(self, state, move):
        return None, np.zeros(move.after.basis.dimension)


@attrs.frozen
class FromRangeStep(Penalty):
    """It does not say that it needs a basis, since that was taken for granted."""

    name = "from-range-step"

    def update(self, penalty, iterate, step):
        rise = iterate.point.gradient @ step.direction + step.curvature
        need = max(abs(iterate.gradient @ step.range_step), rise)
        return max(2 * need / step.decrease if step.decrease > 0 else 0, (penalty or 1) / 2, 1e-3)


@attrs.frozen
class Correcting(Globalization):
    """Nor does this one, which makes its own second-order correction from the basis."""

    name = "correcting"

    def search(self, state, line):
        length = line.longest
        end = line.at(length)
        if end.is_defined and end.violation > 1e-6 and not line.is_sufficient(end, length, 1e-4):
            correction = line.iterate.basis.range_step(end.equalities)
            if line.is_sufficient(bent := line.at(length, correction), length, 1e-4):
                return Accepted(line, length, bent, note="bent")
        for length in line.longest * 0.5 ** np.arange(40):
            if line.is_sufficient(point := line.at(length), length, 1e-4):
                return Accepted(line, length, point)
        return None


@attrs.frozen
class Nonmonotone(Acceptance):
    name = "nonmonotone"
    memory: int = option(3, "How many earlier points count.", at_least=1)

    def start(self, state, line):
        return ()

    def accepts(self, state, line, point, length, fraction):
        worst = max([line.value, *map(line.merit, state)])
        return line.merit(point) <= worst + fraction * length * line.slope + line.noise

    def update(self, state, accepted):
        return (*state, accepted.line.iterate.point)[-self.memory :]


@attrs.frozen
class Predicted(BarrierUpdate):
    name = "predicted"

    def update(self, state, centrality):
        slacks, duals = centrality.affine_step()
        is_free = (slacks > -2 * centrality.slacks).all() and (duals > -2 * centrality.duals).all()
        mean = np.mean(centrality.slacks * centrality.duals)
        return Target(max(1e-12, (0.1 if is_free else 0.3) * mean), None, (state or 0) + 1)


class Eigenvectors(KKTFactors):
    def __init__(self, pattern):
        self.pattern = pattern

    def factorize(self, entries):
        self.values, self.vectors = np.linalg.eigh(with_entries(self.pattern, entries).toarray())
        if not self.values.all():
            raise BreakdownError("the matrix is singular")
        return int(np.sum(self.values < 0))

    def solve(self, right):
        return self.vectors @ (right @ self.vectors / self.values)


@attrs.frozen
class Eigen(KKTSolver):
    name = "eigen"

    def analyze(self, pattern, size):
        assert sparse.issparse(pattern)
        return Eigenvectors(pattern)


@attrs.frozen
class SecondOpinion(Recovery):
    """It restores a failed run once, and gives each solution to the other step."""

    name = "second-opinion"

    def after_failure(self, situation):
        if not situation.is_feasible and not situation.history:
            point = situation.iterate.point
            for own in situation.restoration.restore(point, situation.tolerance, situation.tools):
                point = own.point
                yield own
            yield Resume(point, self.name)

    def at_solution(self, situation):
        if situation.has_other_step:
            yield Resume(situation.start, "hand-over", False, True)


@rsqp.hookimpl
def rsqp_strategies():
    return [
        SparseNewton,
        LeastNorm,
        ObjectiveOnly,
        Inverting,
        SVD,
        Spectral,
        Zero,
        FromRangeStep,
        Correcting,
        Nonmonotone,
        Predicted,
        Eigen,
        SecondOpinion,
    ]
