"""The objective of a least-squares problem."""

import math
from numbers import Real
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array, Matrix, scaled_matrix, transposed_times
from rsqp._base.errors import InputError, suggestion
from rsqp._model import shapes
from rsqp._model.inputs import Function, check_derivative
from rsqp._model.losses import LOSSES, Rooted, rooted
from rsqp._model.shapes import JACOBIAN


@attrs.frozen(eq=False)
class Residuals:
    """The objective ½ Σ function(x)², for a `Problem` that keeps its residuals apart.

    `jacobian(x)` is dense or sparse, with a row a residual. If it is None or a method's name, it
    comes from finite differences, which `sparsity` makes cheaper. With a `loss` ρ and its
    `loss_scale` C, the objective is ½ Σ C² ρ(r²/C²). See docs/least-squares.md.
    """

    function: Function
    jacobian: Function | str | None = attrs.field(default=None, kw_only=True)
    sparsity: Any = attrs.field(default=None, kw_only=True)
    loss: str | Function = attrs.field(default="linear", kw_only=True)
    loss_scale: float = attrs.field(default=1.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Residuals takes a function, found {type(self.function).__name__}")
        check_derivative(self.jacobian, JACOBIAN)
        if not (callable(self.loss) or (isinstance(self.loss, str) and self.loss in LOSSES)):
            advice = suggestion(str(self.loss), LOSSES)
            raise InputError(f"loss: expected a name or a function, found {self.loss!r}. {advice}")
        if not (isinstance(self.loss_scale, Real) and 0 < self.loss_scale < math.inf):
            raise InputError(f"The loss's scale must be positive, found {self.loss_scale!r}")

    def __call__(self, x: Array, *parameters: Array) -> float:
        """The objective's value."""
        residuals = self._rooted(x, parameters).residuals
        return 0.5 * float(np.sum(residuals**2))

    def gradient(self, x: Array, *parameters: Array) -> Array:
        """The objective's gradient, if `jacobian` is a function."""
        if not callable(self.jacobian):
            raise InputError("These residuals have no jacobian to compute a gradient from")
        residuals, slopes = self._rooted(x, parameters)
        returned = self.jacobian(x, *parameters)
        matrix = shapes.owned(shapes.matrix(returned, (residuals.size, np.size(x)), JACOBIAN))
        return transposed_times(with_loss(matrix, slopes), residuals)

    def _rooted(self, x: Array, parameters: tuple[Array, ...]) -> Rooted:
        values = shapes.vector(self.function(x, *parameters), None, "residuals")
        return rooted(values, self.loss, self.loss_scale)


def with_loss(jacobian: Matrix, slopes: Array | None) -> Matrix:
    """The Jacobian of the rooted residuals."""
    return jacobian if slopes is None else scaled_matrix(jacobian, slopes)
