from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack

from rsqp.strategy import (
    DENSE_LIMIT,
    ActiveSet,
    Array,
    BreakdownError,
    Curvature,
    Guess,
    Hessian,
    Iterate,
    Move,
    Point,
    Strategy,
    Structure,
    WholeHessian,
    largest,
    lazy,
    normal_matrix,
    option,
    times,
    transposed_times,
    triangular_factor,
)
from rsqp_strategies._numerics import too_large
from rsqp_strategies.hessian._dense import (
    MAX_ENTRIES,
    is_along_null_space,
)
from rsqp_strategies.hessian._structured import (
    Pair,
    Pairs,
    cholesky_factor,
    updated_factor,
    updated_whole,
)

NOTABLE = 0.1  # of ‖Rs‖²: with less in sᵀy♯, Gauss–Newton converges fast enough
CREDIBLE = 30.0  # times the error of a gradient
SWITCH = 100.0  # as in `lbfgs`
UNRESOLVED = 3.0  # times the accuracy of R: a smaller singular value may be a zero
LEAST_RESOLVED = 1e-14
STAND_IN = 1e-4  # for such a singular value: the steps leave that direction to the constraints
SOLVED = 1e-6  # of f: a guess that promises no more than this fall was made at a solution
RIDGE = 1e-14  # of its diagonal, which keeps RᵀR definite in spite of rounding
LOW_RANK_RIDGE = 1e-10  # the same for dense rows: Woodbury's formula needs the rest to be regular


@attrs.frozen(eq=False, slots=False)
class _Factored(Curvature):
    triangle: Array
    rows: Array | None  # ZᵀRᵀR
    pairs: Pairs

    def upper_factor(self) -> Array:
        return self.triangle

    def matrix(self) -> Array:
        return self._matrix

    def products(self) -> Array | None:
        return self.rows

    @lazy
    def _matrix(self) -> Array:
        return np.asarray(self.triangle.T @ self.triangle)


@attrs.frozen
class GaussNewton(Hessian):
    """Gauss–Newton for a fit: W = RᵀR, with structured BFGS updates where the residuals are large.

    The updates learn the curvature of the residuals and of the constraints. Fletcher and Xu's test
    (1987) turns them on.
    """

    name = "gauss-newton"
    yields_name = True
    knows_cross_term = True

    memory: int = option(10, "How many secant pairs are kept; 0 is plain Gauss–Newton.", at_least=0)
    switch: float = option(
        0.2, "Use the pairs after a step that changed f by less than this share.", above=0
    )

    def objection(self, structure: Structure, chosen: Mapping[str, Strategy]) -> str | None:
        if not structure.residuals:
            return "it needs an rsqp.Residuals as the objective, and use_residuals = true."
        if "basis" not in getattr(chosen.get("step"), "uses", ("basis",)):
            return None
        freedom, advice = structure.freedom, "Choose step = 'barrier'."
        return too_large(structure.variables, freedom, DENSE_LIMIT, advice) or too_large(
            freedom, freedom, MAX_ENTRIES, advice
        )

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        """At a solution, a guess may know of curvature that RᵀR lacks."""
        triangle = None if guess is None else cholesky_factor(guess.matrix)
        if triangle is not None:
            slope = iterate.reduced_gradient
            if slope.dot(lapack.dpotrs(triangle, slope)[0]) <= SOLVED * iterate.point.objective:
                return _Factored(triangle, _cross_rows(iterate), pairs=())
        return _Factored(_reduced_factor(iterate), _cross_rows(iterate), pairs=())

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, _Factored)
        before, after = move.before.point, move.after.point
        pairs = curvature.pairs
        if is_along_null_space(move, SWITCH, min(1.0, move.before.error)):
            s = move.length * move.step.null_step if after.equalities.size else move.displacement
            explained = move.before.basis.reduce(_explained(before, after))
            pairs = self._with_pair(pairs, s, move.gradient_change - explained, after)

        triangle = _reduced_factor(move.after)
        if pairs and self._needs_pairs(before, after, pairs, triangle.dot(pairs[-1].s)):
            triangle = updated_factor(triangle, pairs)
        return _Factored(triangle, _cross_rows(move.after), pairs)

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian:
        last, pairs = previous.memory if previous else (point, ())
        if last is not point:
            change = _slope(point, multipliers, active) - _slope(last, multipliers, active)
            unexplained = change - _explained(last, point)
            pairs = self._with_pair(pairs, point.x - last.x, unexplained, point)

        jacobian = point.residual_jacobian
        matrix, low_rank = normal_matrix(jacobian)
        ridge = 0.0 if matrix is None else RIDGE * matrix.diagonal()
        if low_rank is not None:
            ridge = ridge + LOW_RANK_RIDGE * np.add.reduce(low_rank[0] ** 2)
        hessian = WholeHessian(self.name, matrix, ridge, low_rank, is_measured=False)
        if pairs and self._needs_pairs(last, point, pairs, times(jacobian, pairs[-1].s)):
            hessian = updated_whole(hessian, pairs)
        return attrs.evolve(hessian, memory=(point, pairs))

    def _with_pair(self, pairs: Pairs, s: Array, unexplained: Array, point: Point) -> Pairs:
        """After a very short step, y♯ is nothing but the error in R."""
        error = point.model.residual_accuracy * largest(point.slope_sizes)
        if not (self.memory and s.any()) or largest(unexplained) <= CREDIBLE * error:
            return pairs
        return (*pairs, Pair(s, unexplained))[-self.memory :]

    def _needs_pairs(self, before: Point, after: Point, pairs: Pairs, image: Array) -> bool:
        """`image` is R times the last s."""
        s, unexplained = pairs[-1]
        is_slow = abs(before.objective - after.objective) < self.switch * before.objective
        return is_slow and abs(s.dot(unexplained)) > NOTABLE * image.dot(image)


def _slope(point: Point, multipliers: Array, active: ActiveSet) -> Array:
    return point.adjusted_gradient(active) + transposed_times(point.jacobian, multipliers)


def _explained(before: Point, after: Point) -> Array:
    """The change in the gradient if R had stayed as it was."""
    assert before.residuals is not None and after.residuals is not None
    return transposed_times(before.residual_jacobian, after.residuals - before.residuals)


def _cross_rows(iterate: Iterate) -> Array | None:
    if not iterate.point.equalities.size:
        return None
    jacobian, null_space = iterate.point.residual_jacobian, iterate.basis.matrix()
    rows = [transposed_times(jacobian, times(jacobian, column)) for column in null_space.T]
    return np.array(rows).reshape(null_space.T.shape)


def _reduced_factor(iterate: Iterate) -> Array:
    """From a QR of RZ. A direction that R does not resolve gets a curvature of its own."""
    point, model = iterate.point, iterate.point.model
    null_space = iterate.basis.matrix() if point.equalities.size else None
    triangle = triangular_factor(point.residual_jacobian, null_space)
    if not triangle.size:
        return triangle
    lengths = np.sqrt(np.add.reduce(triangle * triangle))
    accuracy = model.residual_accuracy
    if null_space is not None:  # a short column may be nothing but the error in Z
        lengths[:] = lengths.max()
        accuracy = max(accuracy, model.accuracy)
    lengths[lengths == 0] = 1.0
    least = max(UNRESOLVED * accuracy, LEAST_RESOLVED)
    normalised = triangle / lengths
    if lapack.dtrcon(normalised)[0] > len(triangle) * least:
        return triangle
    _, values, vectors, failed = lapack.dgesdd(normalised)
    if failed:
        raise BreakdownError("the SVD of the residuals' Jacobian failed")
    values[values < least] = STAND_IN
    return triangular_factor(values[:, None] * vectors * lengths)
