import attrs
import numpy as np

from rsqp.strategy import Array, Iterate, option
from rsqp_strategies.hessian._newton import NewtonHessian


@attrs.frozen
class FiniteDifference(NewtonHessian):
    """Newton's method from first derivatives: W Z from d gradients, with no new factorization."""

    name = "finite-difference"
    step: float = option(1e-6, "A probe's length, relative to the size of x.", above=0, below=1)

    def products(self, iterate: Iterate) -> Array:
        point, model = iterate.point, iterate.point.model
        directions, weights = iterate.basis.matrix().T, (iterate.multipliers, iterate.active)
        peaks = np.maximum(directions.max(axis=1), -directions.min(axis=1))
        length = max(self.step, 3 * model.accuracy**0.5) * max(1.0, float(np.abs(point.x).mean()))
        # A direction may leave the bounds both ways, so the probes start just inside them.
        near = (np.minimum(point.x - model.lower, model.upper - point.x) < length).nonzero()[0]
        base = point
        if near.size:
            reach = np.abs(directions[:, near] / peaks[:, None]).max(axis=0)
            lower, upper, x = model.lower[near], model.upper[near], point.x.copy()
            length = min(length, float(((upper - lower) / (2 * reach + 1e-300)).min()))
            x[near] = np.clip(x[near], lower + length * reach, upper - length * reach)
            base = model.at(x)
        centre, products = base.lagrangian_gradient(*weights), np.empty(directions.shape)
        for product, direction, step in zip(products, directions, length / peaks, strict=True):
            np.subtract(
                model.at(base.x + step * direction).lagrangian_gradient(*weights),
                centre,
                out=product,
            )
            product /= step
        return products
