"""The primal-dual interior-point step."""

from rsqp_strategies.step.barrier.step import Barrier

__all__ = ["Barrier"]
