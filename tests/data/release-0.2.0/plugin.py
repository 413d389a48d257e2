"""A stranger's plugin, written against release 0.2.0: one strategy of each kind that it added."""

import math

import attrs
import numpy as np

import rsqp
from rsqp.strategy import (
    Accepted,
    ActiveSet,
    Estimate,
    Globalization,
    Iterate,
    Line,
    Model,
    NoBasis,
    Penalty,
    Point,
    Position,
    Proposal,
    Restoration,
    Restored,
    Scales,
    Scaling,
    Step,
    StepStrategy,
    largest,
    lazy,
    norm,
    option,
)


def full(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Same(Model):
    """The step's own problem, which here only passes everything on."""

    def __init__(self, inner):
        self.inner, self.size = inner, inner.size
        self.lower = self.row_lower = inner.lower
        self.upper = self.row_upper = inner.upper

    def at(self, x):
        return Wrapped(self, self.inner.at(x))


class Wrapped(Point):
    def __init__(self, model, inner):
        self.model, self.inner, self.x = model, inner, inner.x

    @lazy
    def objective(self):
        return self.inner.objective

    @lazy
    def equalities(self):
        return self.inner.equalities

    @lazy
    def inequalities(self):
        return self.inner.inequalities

    @lazy
    def gradient(self):
        return self.inner.gradient

    @lazy
    def jacobian(self):
        return self.inner.jacobian

    @lazy
    def inequality_jacobian(self):
        return self.inner.inequality_jacobian


@attrs.frozen
class FullNewton(StepStrategy):
    """Newton's method on the dense KKT system, for equalities alone."""

    name = "full-newton"
    floor: float = option(0.1, "The least eigenvalue of W.", above=0)

    def objection(self, structure, chosen):
        return None if structure.has_hessian and not structure.limits else "it is for equalities"

    def start(self, point, hint, tools):
        return self._at(point, 1)

    def _at(self, point, number):
        jacobian = full(point.jacobian)
        multipliers = np.linalg.lstsq(jacobian.T, -point.gradient)[0]
        basis = NoBasis(multipliers, multipliers @ jacobian)
        return Position(Iterate(point, basis, ActiveSet(), number), details={"mine": 1.0})

    def propose(self, position, tools):
        iterate, point = position.iterate, position.iterate.point
        jacobian, size = full(point.jacobian), point.x.size
        whole = point.hessian_times(iterate.multipliers, iterate.active, np.eye(size))
        values, vectors = np.linalg.eigh(whole)
        whole = vectors * np.maximum(abs(values), self.floor) @ vectors.T
        matrix = np.block([[whole, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])
        right = -np.append(point.gradient, point.equalities)
        direction = tools.meter.factorizing(np.linalg.lstsq, matrix, right)[0][:size]
        left = abs(point.equalities + jacobian @ direction).sum()
        step = Step(
            direction,
            np.zeros(size),
            direction,
            Estimate(np.zeros(0), "newton"),
            ActiveSet(),
            0.0,
            max(0.0, point.violation - left),
            float(direction @ whole @ direction),
        )
        own = Iterate(Same(point.model).at(point.x), iterate.basis, ActiveSet(), iterate.number)
        return Proposal(position, step, origin=own)

    def advance(self, position, accepted, number, tools):
        return self._at(accepted.point.inner, number)


@attrs.frozen
class Projected(StepStrategy):
    """Steepest descent in the null space of the config's basis."""

    name = "projected"
    uses = ("basis", "hessian")

    def objection(self, structure, chosen):
        return "it is for equalities" if structure.limits else None

    def start(self, point, hint, tools):
        iterate = Iterate(point, tools.decompose(point, None), ActiveSet(), 1)
        return Position(iterate, tools.hessian.start(iterate, None))

    def propose(self, position, tools):
        iterate, basis = position.iterate, position.iterate.basis
        across = basis.range_step(iterate.point.equalities)
        along = -position.curvature.solve(iterate.reduced_gradient)
        left = abs(iterate.point.equalities + iterate.point.jacobian @ across).sum()
        none, decrease = Estimate(0 * along, "none"), max(0.0, iterate.point.violation - left)
        curvature = -float(along @ iterate.reduced_gradient)
        direction = across + basis.expand(along)
        step = Step(direction, across, along, none, ActiveSet(), 0.0, decrease, curvature)
        return Proposal(position, step, lambda trial: basis.range_step(trial.equalities))

    def advance(self, position, accepted, number, tools):
        basis = tools.decompose(accepted.point, position.iterate.basis)
        iterate = Iterate(accepted.point, basis, ActiveSet(), number)
        return Position(iterate, tools.hessian.start(iterate, None))


@attrs.frozen
class GaussNewton(Restoration):
    name = "gauss-newton"

    def leads(self, structure):
        return True

    def restore(self, point, tolerance, tools):
        for _ in range(5):
            step = np.linalg.lstsq(full(point.jacobian), -point.equalities)[0]
            trial = point.model.at(point.x + (step if step.any() else 0.1))
            if not trial.is_defined or (step.any() and trial.violation >= point.violation):
                return
            point = trial
            yield Restored(point, "gauss-newton", 1.0, details={"size": norm(step)})


@attrs.frozen
class Uniform(Scaling):
    name = "uniform"
    size: float = option(2.0, "Of every variable.", above=0)

    def start(self, snapshot):
        sizes = np.full(snapshot.x.size, self.size), np.ones(snapshot.excess.size)
        return Scales(max(1.0, largest(snapshot.gradient) / 100), *sizes)


@attrs.frozen(eq=False, slots=False)
class Lenient(Line):
    slack: float = 0.0

    def is_sufficient(self, point, length, fraction):
        return super().is_sufficient(point, length, fraction * self.slack)


@attrs.frozen
class Halving(Globalization):
    """It works under both steps, and reads all that a line held in 0.2.0."""

    name = "halving"
    needs_basis = False

    def search(self, state, line):
        step, origin = line.step, line.iterate.point
        assert step.range_step.shape == step.direction.shape and step.cross_term.source
        assert step.null_step.ndim == step.active.rows.ndim == 1 and 0 <= step.relaxation <= 1
        own = line.iterate, step, line.penalty, line.longest, line.correction, line.ceiling
        for length in line.longest * 0.5 ** np.arange(40):
            point = line.at(length)
            if line.is_sufficient(point, length, 1e-4):
                assert line.merit(point) <= line.merit(origin) + line.noise
                assert Lenient(*own, line.memory, None, 0.5).is_sufficient(point, length, 1e-4)
                return Accepted(line, length, point)
        return None


@attrs.frozen
class Ample(Penalty):
    name = "ample"
    needs_basis = False

    def update(self, penalty, iterate, step):
        rise = iterate.point.gradient @ step.direction + step.curvature
        need = rise / step.decrease if step.decrease > 0 else 0.0
        assert math.isfinite(iterate.error) and iterate.has_basis in (True, False)
        return max(2 * need, 2 * largest(iterate.multipliers), (penalty or 1.0) / 2, 1e-3)


@rsqp.hookimpl
def rsqp_strategies():
    return [FullNewton, Projected, GaussNewton, Uniform, Halving, Ample]


@rsqp.hookimpl
def rsqp_presets():
    six = {"linear_solver": "superlu", "basis": "coordinate", "hessian": "lbfgs"}
    six |= {"cross_term": "none", "penalty": "ample", "globalization": "halving"}
    return {
        "nine-kinds": six | {"step": "barrier", "restoration": "gauss-newton", "scaling": "uniform"}
    }
