from collections.abc import Mapping

import attrs
import numpy as np
from scipy import linalg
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
    lazy,
    normal_matrix,
    option,
    times,
    transposed_times,
    triangular_factor,
)
from rsqp_strategies._numerics import too_large
from rsqp_strategies.hessian._dense import MAX_ENTRIES, bfgs_update, is_along_null_space

NOTABLE = 0.1  # of ‖Rs‖²: with less in sᵀy♯, Gauss–Newton converges fast enough
CREDIBLE = 1e-8  # of sᵀBs: a pair with less curvature is left out
SWITCH = 100.0  # as in `lbfgs`
UNRESOLVED = 3.0  # times the accuracy of R: a smaller singular value may be a zero
LEAST_RESOLVED = 1e-14
STAND_IN = 1e-4  # for such a singular value: the steps leave that direction to the constraints
SOLVED = 1e-6  # of f: a guess that promises no more than this fall was made at a solution
RIDGE = 1e-14  # of its diagonal, which keeps RᵀR definite in spite of rounding

Pairs = tuple[tuple[Array, Array], ...]  # s, and y♯: the change in ∇L that RᵀR does not explain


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

    The updates (Dennis, Martínez and Tapia, 1989) learn the curvature of the residuals and of the
    constraints. Fletcher and Xu's test (1987) turns them on.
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
        triangle = None if guess is None else _cholesky(guess.matrix)
        if triangle is not None:
            slope = iterate.reduced_gradient
            if slope.dot(lapack.dpotrs(triangle, slope)[0]) <= SOLVED * iterate.point.objective:
                return _Factored(triangle, _cross_rows(iterate), pairs=())
        return _Factored(_reduced_factor(iterate), _cross_rows(iterate), pairs=())

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, _Factored)
        before, after = move.before, move.after
        triangle, pairs = _reduced_factor(after), curvature.pairs
        if self.memory and is_along_null_space(move, SWITCH, min(1.0, before.error)):
            has_basic = after.point.equalities.size > 0
            s = move.length * move.step.null_step if has_basic else move.displacement
            unexplained = move.gradient_change - before.basis.reduce(
                _explained(before.point, after.point)
            )
            pairs = (*pairs, (s, unexplained))[-self.memory :]
        if pairs and self._needs_pairs(
            before.point, after.point, pairs, triangle.dot(pairs[-1][0])
        ):
            triangle = _updated(triangle, pairs)
        return _Factored(triangle, _cross_rows(after), pairs)

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian:
        jacobian = point.residual_jacobian
        matrix, low_rank = normal_matrix(jacobian)
        ridge = RIDGE * (1.0 if matrix is None else matrix.diagonal())
        hessian = WholeHessian(self.name, matrix, ridge, low_rank, is_measured=False)
        last, pairs = previous.memory if previous else (point, ())
        if last is not point and self.memory:
            s = point.x - last.x
            change = _slope(point, multipliers, active) - _slope(last, multipliers, active)
            pairs = (*pairs, (s, change - _explained(last, point)))[-self.memory :]
            if self._needs_pairs(last, point, pairs, times(jacobian, s)):
                hessian = _with_pairs(hessian, pairs)
        return attrs.evolve(hessian, memory=(point, pairs))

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


def _cholesky(matrix: Array) -> Array | None:
    triangle, failed = lapack.dpotrf(matrix)
    return None if failed or not matrix.size else triangle


def _shift(pairs: Pairs) -> float:
    """Stands for what RᵀR lacks in the directions that no pair has seen."""
    s, unexplained = pairs[-1]
    return max(0.0, float(s.dot(unexplained) / s.dot(s)))


def _updated(triangle: Array, pairs: Pairs) -> Array:
    normal = triangle.T @ triangle
    matrix = normal + _shift(pairs) * np.eye(len(normal))
    for s, unexplained in pairs:
        y = normal.dot(s) + unexplained
        if s.dot(y) > CREDIBLE * matrix.dot(s).dot(s) > 0:
            matrix = bfgs_update(matrix, s, y)
    updated = _cholesky(matrix)
    return triangle if updated is None else updated


def _with_pairs(plain: WholeHessian, pairs: Pairs) -> WholeHessian:
    """As `_updated`, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
    shift = _shift(pairs)
    shifted = attrs.evolve(plain, scale=plain.scale + shift)
    steps = np.array([s for s, _ in pairs])
    products = np.array([shifted.times(s) for s in steps])
    changes = products - shift * steps + np.array([unexplained for _, unexplained in pairs])
    expected = (steps * products).sum(axis=1)
    is_kept = (expected > 0) & ((steps * changes).sum(axis=1) > CREDIBLE * expected)
    is_kept[: -steps.shape[1]] = False  # more pairs than variables would be dependent
    if not is_kept.any():
        return shifted
    # Pairs of a like length keep the middle matrix well-conditioned.
    lengths = np.sqrt(expected[is_kept, None])
    steps, products, changes = (part[is_kept] / lengths for part in (steps, products, changes))
    along = steps @ changes.T
    lower = np.tril(along, -1)
    middle = np.block([[steps @ products.T, lower], [lower.T, -np.diag(along.diagonal())]])
    rows = np.concatenate([products, changes])
    if plain.low_rank is not None:
        dense_rows, signs = plain.low_rank
        rows, middle = np.concatenate([rows, dense_rows]), linalg.block_diag(middle, signs)
    return attrs.evolve(shifted, low_rank=(rows, middle))
