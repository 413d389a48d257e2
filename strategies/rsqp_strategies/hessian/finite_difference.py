import attrs
import numpy as np

from rsqp.strategy import ActiveSet, Array, Iterate, Point, WholeHessian, option
from rsqp_strategies.hessian._colouring import colouring_of
from rsqp_strategies.hessian._newton import NewtonHessian


@attrs.frozen
class FiniteDifference(NewtonHessian):
    """Newton's method from first derivatives: W Z from d gradients, or W from a few."""

    name = "finite-difference"
    step: float = option(1e-6, "A probe's length, relative to the size of x.", above=0, below=1)

    def products(self, iterate: Iterate) -> Array:
        point, basis, model = iterate.point, iterate.basis, iterate.point.model
        length = max(self.step, 3 * model.accuracy**0.5) * max(1.0, float(np.abs(point.x).mean()))
        products = np.empty((basis.dimension, basis.size))
        for row, unit in zip(products, np.eye(basis.dimension), strict=True):
            row[:] = basis.expand(unit)  # each column of Z will make way for its product
        peaks = np.maximum(products.max(axis=1), -products.min(axis=1))
        # A direction may leave the bounds both ways, so the probes start just inside them.
        near = (np.minimum(point.x - model.lower, model.upper - point.x) < length).nonzero()[0]
        base = point
        if near.size:
            shares = np.abs(products[:, near] / peaks[:, None]).max(axis=0)
            lower, upper, x = model.lower[near], model.upper[near], point.x.copy()
            length = min(length, float(((upper - lower) / (2 * shares + 1e-300)).min()))
            x[near] = np.clip(x[near], lower + length * shares, upper - length * shares)
            base = model.at(x)
        gradient_at = model.lagrangian_gradient(iterate.multipliers, iterate.active)
        centre = gradient_at(base)
        for row, step in zip(products, length / peaks, strict=True):
            row *= step
            row += base.x
            np.subtract(gradient_at(model.at(row)), centre, out=row)
            row /= step
        return products

    def whole(
        self,
        previous: WholeHessian | None,
        point: Point,
        multipliers: Array,
        active: ActiveSet,
        most: float,
    ) -> WholeHessian | None:
        """One gradient for each colour of the problem's pattern, or of a band that probes show."""
        if most < np.inf and not (most and point.model.has_gradient):  # each would take n calls
            return None
        if (colouring := previous.memory if previous else colouring_of(point, most)) is None:
            return None
        matrix = colouring.by_differences(point, multipliers, active)
        return WholeHessian("differences", matrix, memory=colouring)
