import warnings
from typing import Any

import attrs
import numpy as np

from rsqp import InputError
from rsqp.peer import Answer, Peer, Task
from rsqp.strategy import DENSE_LIMIT, Array, Structure, option


def _too_many(variables: int) -> str | None:
    is_large = variables**2 > DENSE_LIMIT
    return (
        f"it keeps a dense Hessian, and {variables:,} variables are too many" if is_large else None
    )


class _Dense(Peer):
    def objection(self, structure: Structure) -> str | None:
        return _too_many(structure.variables)


def _minimize(task: Task, method: str, constraints: list[Any], **options: Any) -> Answer:
    from scipy.optimize import Bounds, minimize

    if objection := _too_many(task.x0.size):
        raise InputError(f"{method}: {objection}")
    bounded = np.isfinite(task.lower).any() or np.isfinite(task.upper).any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = minimize(
            task.objective,
            task.x0,
            jac=task.gradient,
            method=method,
            bounds=Bounds(task.lower, task.upper) if bounded else None,
            constraints=constraints,
            options=options,
        )
    return Answer(found.x, found.success, found.message, found.get("nit", 0))


@attrs.frozen
class SLSQP(_Dense):
    """SciPy's SLSQP."""

    tolerance: float = option(1e-9, "Its ftol.", above=0)
    max_iterations: int = option(3000, "Its maxiter.", at_least=1)

    def solve(self, task: Task) -> Answer:
        lower, upper = task.constraint_lower, task.constraint_upper
        equal = np.flatnonzero(lower == upper)
        low, high = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))

        def block(kind: str, rows: Array, limits: Array, sign: float) -> dict[str, Any]:
            def jacobian(x: Array) -> Array:
                part = sign * task.jacobian(x)[rows]
                return np.asarray(part if isinstance(part, np.ndarray) else part.toarray())

            return {
                "type": kind,
                "fun": lambda x: sign * (task.constraints(x) - limits)[rows],
                "jac": jacobian,
            }

        parts = ("eq", equal, lower, 1.0), ("ineq", low, lower, 1.0), ("ineq", high, upper, -1.0)
        blocks = [block(*part) for part in parts if part[1].size]
        return _minimize(task, "SLSQP", blocks, ftol=self.tolerance, maxiter=self.max_iterations)


@attrs.frozen
class TrustConstr(_Dense):
    """SciPy's trust-constr, with its BFGS Hessians."""

    tolerance: float = option(1e-7, "Its gtol.", above=0)
    max_iterations: int = option(3000, "Its maxiter.", at_least=1)

    def solve(self, task: Task) -> Answer:
        from scipy.optimize import NonlinearConstraint

        limits = task.constraint_lower, task.constraint_upper
        blocks = (
            [NonlinearConstraint(task.constraints, *limits, task.jacobian)]
            if limits[0].size
            else []
        )
        return _minimize(
            task, "trust-constr", blocks, gtol=self.tolerance, maxiter=self.max_iterations
        )
