"""Results and callbacks in the forms of SLSQP and of trust-constr."""

import contextlib
import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.hooks import Iteration
from rsqp._model.inputs import Function
from rsqp._run.result import Result, final_state


class WithErrors(OptimizeResult):  # type: ignore[misc]
    """It computes the standard errors of its `result` on first use."""

    def __missing__(self, key: str) -> Any:
        if key not in ("standard_errors", "covariance", "undetermined"):
            raise KeyError(key)
        return getattr(self["result"], key)


def adapted(callback: Function) -> Callable[[Iteration], object]:
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-ins have none
        return lambda iteration: callback(iteration.x.copy())
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    started = time.perf_counter()

    def called(iteration: Iteration) -> object:
        state = OptimizeResult(
            x=iteration.x.copy(),
            fun=iteration.objective,
            nit=iteration.number,
            niter=iteration.number,
            optimality=iteration.optimality,
            constr_violation=iteration.infeasibility,
            constr_penalty=iteration.penalty,
            execution_time=time.perf_counter() - started,
        )
        if set(parameters) == {"intermediate_result"}:
            return callback(intermediate_result=state)
        return callback(state.x, state) if len(required) == 2 else callback(state.x)

    return called


def optimize_result(result: Result, status: int, has_bounds: bool) -> OptimizeResult:
    """`jac` is the gradient, as in SLSQP. `v` has the signs of trust-constr."""
    counts, gradient = result.counts, np.full(result.x.size, np.nan)
    found = WithErrors(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=status,
        status_name=result.status_name,
        termination=result.termination,
        message=result.message,
        nit=result.nit,
        niter=result.nit,
        jac=gradient,
        grad=gradient,
        nfev=counts["objective"],
        njev=counts["gradient"],
        nhev=counts["hessian"],
        maxcv=result.infeasibility,
        constr_violation=result.infeasibility,
        optimality=result.optimality,
        execution_time=result.seconds["total"],
        result=result,
    )
    with contextlib.suppress(InputError, EvaluationError):
        rows, bounds = result.multipliers.constraints, result.multipliers.bounds
        point = final_state(result, "gradient").point
        sample, by_block = point.sample, point.model.evaluator.by_block
        gradient[:] = sample.gradient
        values = [*by_block(sample.constraints.copy()), *[result.x.copy()] * has_bounds]
        found.update(
            multipliers=rows,
            bound_multipliers=bounds,
            lagrangian_grad=gradient - rows @ sample.jacobian - bounds,
            constr=values,
            v=[*by_block(-rows), *[-bounds] * has_bounds],
            constr_nfev=[counts["constraints"]] * len(values),
            constr_njev=[counts["jacobian"]] * len(values),
            constr_nhev=[counts["hessian"]] * len(values),
        )
    return found
