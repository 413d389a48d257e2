"""What a user states about a problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.arrays import Array, read_only
from rsqp._base.errors import InputError
from rsqp._model.inputs import Function, check_derivative, numbers
from rsqp._model.residuals import Residuals


def _start(values: ArrayLike) -> Array:
    x0 = np.atleast_1d(numbers(values, "x0"))
    if x0.ndim != 1 or not x0.size:
        raise InputError(f"x0: expected shape (n,) with n >= 1, found shape {x0.shape}")
    if not np.isfinite(x0).all():
        raise InputError(f"x0[{np.argmin(np.isfinite(x0))}] is not a finite number")
    return read_only(x0)


@attrs.frozen(eq=False)
class Factors:
    """What a simulator knows of its Jacobian [C N] at one point.

    `solve(c)` returns C⁻¹c, and `sensitivity` is the dense matrix C⁻¹N. C's columns are
    in the order of `Problem.basic_columns`, N's in increasing order.
    """

    solve: Callable[[Array], Array]
    sensitivity: Array


@attrs.frozen(eq=False)
class Problem:
    """Minimise objective(x) with lower ≤ x ≤ upper and constraints(x) between their limits.

    For least squares, the objective is an `rsqp.Residuals`.
    With neither `constraint_lower` nor `constraint_upper`, the constraints equal zero.
    A derivative that is None or a method's name ('2-point', '3-point', 'cs') comes from
    finite differences. `hessian(x, weights)` is ∇²f + Σ weights[i] ∇²c[i], and
    `hessian_product(x, weights, v)` is that matrix times v. docs/problems.md has every field.
    """

    objective: Function
    x0: Array = attrs.field(converter=_start)
    gradient: Function | str | None = attrs.field(default=None, kw_only=True)
    constraints: Function | None = attrs.field(default=None, kw_only=True)
    jacobian: Function | str | None = attrs.field(default=None, kw_only=True)
    lower: ArrayLike | None = attrs.field(default=None, kw_only=True)
    upper: ArrayLike | None = attrs.field(default=None, kw_only=True)
    constraint_lower: ArrayLike | None = attrs.field(default=None, kw_only=True)
    constraint_upper: ArrayLike | None = attrs.field(default=None, kw_only=True)
    maximize: bool = attrs.field(default=False, kw_only=True)
    hessian: Function | None = attrs.field(default=None, kw_only=True)
    hessian_product: Function | None = attrs.field(default=None, kw_only=True)
    jacobian_sparsity: Any = attrs.field(default=None, kw_only=True)
    hessian_sparsity: Any = attrs.field(default=None, kw_only=True)
    difference_step: ArrayLike | None = attrs.field(default=None, kw_only=True)
    workers: Function | None = attrs.field(default=None, kw_only=True)
    basic_columns: Sequence[int] | Array | None = attrs.field(default=None, kw_only=True)
    factors: Callable[[Array], Factors] | None = attrs.field(default=None, kw_only=True)
    objective_scale: float | None = attrs.field(default=None, kw_only=True)
    variable_scale: ArrayLike | None = attrs.field(default=None, kw_only=True)
    constraint_scale: ArrayLike | None = attrs.field(default=None, kw_only=True)
    name: str = attrs.field(default="problem", kw_only=True)
    constraint_names: Sequence[str] | None = attrs.field(default=None, kw_only=True)
    variable_names: Sequence[str] | None = attrs.field(default=None, kw_only=True)
    best_objective: float | None = attrs.field(default=None, kw_only=True)
    bound_origins: Mapping[tuple[int, str], tuple[str, float]] | None = attrs.field(
        default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        for name in (
            "objective",
            "constraints",
            "hessian",
            "hessian_product",
            "factors",
            "workers",
        ):
            value = getattr(self, name)
            if not callable(value) and (value is not None or name == "objective"):
                raise InputError(f"{name} must be a function, found {type(value).__name__}")
        check_derivative(self.gradient, "gradient")
        check_derivative(self.jacobian, "jacobian")
        if self.maximize and isinstance(self.objective, Residuals) and self.gradient is None:
            raise InputError("Residuals are minimised, so maximize must be False")
        if self.variable_names is not None and len(self.variable_names) != self.x0.size:
            raise InputError(
                f"variable_names: expected {self.x0.size} names, found {len(self.variable_names)}"
            )
        if self.constraints is None:
            for name in ("jacobian", "factors", "constraint_lower", "constraint_upper"):
                if getattr(self, name) is not None:
                    raise InputError(f"{name} is given without constraints")
        if self.factors is not None and (self.basic_columns is None or self.jacobian is not None):
            raise InputError("factors needs basic_columns, and takes the place of jacobian")
