"""The reduced-Hessian step."""

from rsqp_strategies.step.reduced_qp.step import ReducedQP

__all__ = ["ReducedQP"]
