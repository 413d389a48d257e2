"""Results and callbacks in the form of SciPy's `least_squares`."""

import contextlib
import inspect
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from rsqp._base.arrays import EPSILON, Array, Matrix, largest, scaled_matrix, transposed_times
from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.hooks import Iteration
from rsqp._model.fit import Linearisation
from rsqp._model.inputs import Function
from rsqp._model.losses import loss_terms
from rsqp._model.residuals import Residuals
from rsqp._model.scaled import ScaledPoint
from rsqp._run.result import Result, final_point, final_state
from rsqp.frontends._scipy.results import WithErrors

# SciPy's numbers. It has none for the other failures, which get −1.
STATUS_CODES = {"solved": 1, "stopped": -2} | dict.fromkeys(
    ("iteration_limit", "evaluation_limit", "time_limit"), 0
)


def adapted(callback: Function, residuals: Residuals) -> Callable[[Iteration], None]:
    """As in SciPy, only StopIteration ends the run."""
    takes_result = False
    with contextlib.suppress(TypeError, ValueError):  # some built-ins have no signature
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def called(iteration: Iteration) -> None:
        x = iteration.x.copy()
        if not takes_result:
            callback(x)
            return
        state = _Intermediate(x=x, cost=iteration.objective, nit=iteration.number)
        state.__dict__["function"] = residuals.function
        callback(intermediate_result=state)

    return called


class _Intermediate(OptimizeResult):  # type: ignore[misc]
    def __missing__(self, key: str) -> Array:
        """`fun` costs a call, so only a callback that reads it pays for it."""
        if key != "fun":
            raise KeyError(key)
        residuals = self["fun"] = np.atleast_1d(self.__dict__["function"](self["x"].copy()))
        return residuals


def optimize_result(result: Result) -> OptimizeResult:
    point = final_point(result)
    if point is None:
        if result.termination == "interrupted":
            raise KeyboardInterrupt
        raise InputError(result.message)

    sample, evaluator = point.sample, point.model.evaluator
    found = WithErrors(
        x=result.x,
        cost=result.fun,
        active_mask=_active_mask(result, point),
        nfev=evaluator.calls.points,
        njev=result.counts["gradient"],
        nit=result.nit,
        status=STATUS_CODES.get(result.status_name, -1),
        status_name=result.status_name,
        message=result.message,
        success=result.success,
        constr_violation=result.infeasibility,
        result=result,
    )
    linearisation = None
    with contextlib.suppress(EvaluationError):
        linearisation = point.linearisation
    if linearisation is None or evaluator.residuals is None:
        raise InputError("least_squares needs a config with use_residuals = true")

    found.update(
        fun=linearisation.fit.given.copy(),
        jac=_with_curvature_of_loss(linearisation, evaluator.residuals),
        grad=sample.gradient.copy(),
        optimality=largest(sample.gradient),
    )
    with contextlib.suppress(InputError, EvaluationError):
        rows, bounds = result.multipliers.constraints, result.multipliers.bounds
        left = sample.gradient - transposed_times(sample.jacobian, rows) - bounds
        found.update(optimality=largest(left), multipliers=rows, bound_multipliers=bounds)
    return found


def _active_mask(result: Result, point: ScaledPoint) -> Array:
    """−1 on a lower bound, and 1 on an upper one."""
    evaluator = point.model.evaluator
    mask = np.where(result.x <= evaluator.lower, -1, np.where(result.x >= evaluator.upper, 1, 0))
    with contextlib.suppress(InputError):  # rounding or a barrier may keep x just off its bound
        active = point.binding(final_state(result, "multipliers").iterate.active)
        is_bound = active.rows < point.x.size
        mask[point.units.free[active.rows[is_bound]]] = np.sign(active.multipliers[is_bound])
    return mask


def _with_curvature_of_loss(linearisation: Linearisation, residuals: Residuals) -> Matrix:
    """SciPy's `jac`, whose JᵀJ is the cost's Hessian but for the residuals' second derivatives."""
    jacobian = linearisation.given_jacobian
    if residuals.loss == "linear":
        return jacobian.copy()
    z = (linearisation.fit.given / residuals.loss_scale) ** 2
    _, slope, curvature = loss_terms(residuals.loss, z)
    return scaled_matrix(jacobian, np.sqrt(np.maximum(slope + 2 * curvature * z, EPSILON))).copy()
