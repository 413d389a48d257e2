import attrs
import numpy as np

from rsqp.strategy import (
    ActiveSet,
    Array,
    Curvature,
    Guess,
    Hessian,
    Iterate,
    Move,
    Point,
    WholeHessian,
    lazy,
    norm,
    option,
    transposed_times,
)
from rsqp_strategies.hessian._dense import bfgs_update, is_along_null_space, secant_pair


@attrs.frozen(eq=False, slots=False)
class _Pairs(Curvature):
    dimension: int
    scale: float = 1.0  # B starts as this multiple of the identity
    pairs: tuple[tuple[Array, Array], ...] = ()
    skipped: bool = False

    def solve(self, vector: Array) -> Array:
        """The two-loop recursion."""
        shares = []
        for s, y in reversed(self.pairs):
            shares.append(s @ vector / (s @ y))
            vector = vector - shares[-1] * y
        vector = vector / self.scale
        for (s, y), share in zip(self.pairs, reversed(shares), strict=True):
            vector += (share - y @ vector / (s @ y)) * s
        return vector

    def matrix(self) -> Array:
        return self._matrix

    @lazy
    def _matrix(self) -> Array:
        matrix = self.scale * np.eye(self.dimension)
        for s, y in self.pairs:
            matrix = bfgs_update(matrix, s, y)
        return matrix


@attrs.frozen
class LBFGS(Hessian):
    """Limited-memory BFGS. With equalities alone, memory is linear in the degrees of freedom."""

    name = "lbfgs"
    memory: int = option(10, "How many secant pairs are kept.", at_least=1)
    switch: float = option(100.0, "Update only if ‖pY‖ ≤ switch ‖pZ‖ / min(1, σ)^½.", above=0)

    def start(self, iterate: Iterate, guess: Guess | None) -> Curvature:
        scale = 1.0 if guess is None else float(guess.matrix.diagonal().mean())
        return _Pairs(iterate.basis.dimension, scale)

    def update(self, curvature: Curvature, move: Move, correction: Array) -> Curvature:
        assert isinstance(curvature, _Pairs)
        s, y = secant_pair(move, correction)
        if not is_along_null_space(move, self.switch, min(1.0, move.before.error)):
            return attrs.evolve(curvature, skipped=True)
        if s @ y <= 1e-8 * (s @ s * (y @ y)) ** 0.5:
            # No curvature was met, so a full step was too short.
            scale = curvature.scale * (0.25 if move.length == 1 else 1.0)
            return _Pairs(s.size, scale, curvature.pairs[1:], skipped=True)
        return _Pairs(s.size, float(y @ y / (s @ y)), (*curvature.pairs, (s, y))[-self.memory :])

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian:
        """In the compact form of Byrd, Nocedal and Schnabel (1994)."""
        last, pairs = previous.memory if previous else (point, ())
        scale = float(previous.scale) if previous else 1.0
        if last is not point:
            slopes = (
                p.adjusted_gradient(active) + transposed_times(p.jacobian, multipliers)
                for p in (point, last)
            )
            s, y = point.x - last.x, np.subtract(*slopes)
            if (along := float(s @ y)) > 1e-8 * norm(s) * norm(y):
                scale = min(max(along / float(s @ s), 1e-8), 1e8)
                pairs = (*pairs, (s, y))[-self.memory :]
            else:  # no curvature was met. Old pairs go one by one, and then the steps grow
                scale, pairs = scale if pairs else max(0.25 * scale, 1e-8), pairs[1:]
        low_rank = _compact(scale, pairs) if pairs else None
        return WholeHessian(self.name, None, scale, low_rank, False, (point, pairs))


def _compact(scale: float, pairs: tuple[tuple[Array, Array], ...]) -> tuple[Array, Array]:
    s, y = (np.array(part) for part in zip(*pairs, strict=True))
    products = s @ y.T
    lower = np.tril(products, -1)
    middle = np.block([[scale * s @ s.T, lower], [lower.T, -np.diag(products.diagonal())]])
    return np.concatenate([scale * s, y]), middle
