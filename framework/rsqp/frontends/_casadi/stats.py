"""A run as CasADi's `stats()`."""

from collections.abc import Sequence
from typing import Any

from rsqp._run.result import Result
from rsqp.frontends._ipopt.figures import Figures
from rsqp.frontends._ipopt.statuses import status_of

_CALLS = {
    "f": "objective",
    "g": "constraints",
    "grad_f": "gradient",
    "jac_g": "jacobian",
    "hess_l": "hessian",
}
_UNIFIED = {"solved": "SUCCESS", "infeasible": "INFEASIBLE", "evaluation_error": "NAN"}


def stats_of(result: Result, rows: Sequence[Figures], seconds: float) -> dict[str, Any]:
    """`seconds` are the processor's."""
    usual = "LIMITED" if result.status_name.endswith("_limit") else "UNKNOWN"
    return {
        "success": result.success,
        "return_status": status_of(result)[1],
        "unified_return_status": f"SOLVER_RET_{_UNIFIED.get(result.status_name, usual)}",
        "iter_count": result.nit,
        "iterations": {
            name: [getattr(row, name) for row in rows] for name in Figures.__annotations__
        },
        "t_wall_total": result.seconds["total"],
        "t_proc_total": seconds,
        "n_call_total": 1,
        **{f"n_call_nlp_{theirs}": result.counts[ours] for theirs, ours in _CALLS.items()},
        "message": result.message,
    }
