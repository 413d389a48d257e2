"""Ipopt's number and name for each of our statuses."""

from rsqp._run.result import Result

_STATUSES = {
    "solved": (0, "Solve_Succeeded"),
    "infeasible": (2, "Infeasible_Problem_Detected"),
    "stalled": (-3, "Error_In_Step_Computation"),
    "unbounded": (4, "Diverging_Iterates"),
    "stopped": (5, "User_Requested_Stop"),
    "iteration_limit": (-1, "Maximum_Iterations_Exceeded"),
    "evaluation_limit": (-1, "Maximum_Iterations_Exceeded"),
    "time_limit": (-5, "Maximum_WallTime_Exceeded"),
    "evaluation_error": (-13, "Invalid_Number_Detected"),
    "memory_limit": (-102, "Insufficient_Memory"),
}


def status_of(result: Result) -> tuple[int, str]:
    return _STATUSES[result.status_name]
