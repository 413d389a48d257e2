"""A result as the `SolverResults` of Pyomo's classic interface."""

import math
from typing import Any

from rsqp._base.errors import import_extra
from rsqp._run.result import Result
from rsqp.frontends._pyomo.model import Layout, is_kernel, pyomo
from rsqp.frontends._pyomo.stored import ModelSolutions, StoredSolution, entries_of

_opt = import_extra("pyomo.opt", "pyomo")
_ENDINGS = {  # Pyomo's solver status and termination condition
    "solved": ("ok", "optimal"),
    "infeasible": ("warning", "infeasible"),
    "unbounded": ("warning", "unbounded"),
    "iteration_limit": ("warning", "maxIterations"),
    "evaluation_limit": ("warning", "maxEvaluations"),
    "time_limit": ("warning", "maxTimeLimit"),
    "memory_limit": ("error", "resourceInterrupt"),
    "stalled": ("warning", "minStepLength"),
    "stopped": ("aborted", "userInterrupt"),
    "evaluation_error": ("error", "solverFailure"),
}


def results_of(layout: Layout, result: Result) -> Any:
    """With no solution in it yet."""
    results, (status, condition) = _opt.SolverResults(), _ENDINGS[result.status_name]
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.time = "rsqp", result.message, result.seconds["total"]
    solver.status = getattr(_opt.SolverStatus, status)
    solver.termination_condition = getattr(_opt.TerminationCondition, condition)
    solver.iterations = result.nit
    problem.number_of_variables = len(layout.variables)
    problem.number_of_constraints = len(layout.constraints)
    problem.number_of_objectives = len(layout.objectives)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    return results


def store(results: Any, layout: Layout, result: Result, is_loaded: bool) -> None:
    """Put the solution where Pyomo looks for it: in a model's `solutions`, or in the results."""
    block = layout.block
    if is_loaded and not isinstance(block, pyomo.Model):
        return
    status = _opt.SolutionStatus.optimal if result.success else _opt.SolutionStatus.other
    if not (is_kernel(block) or hasattr(block, "solutions")):
        block.solutions = ModelSolutions(block)
    if is_loaded:
        block.solutions.clear(clear_symbol_maps=False)
        block.solutions.solutions.append(StoredSolution(layout, result, status))
        return

    duals = layout.duals(result)
    columns, rows = entries_of(result.x.tolist(), duals, len(layout.constraints))
    solution = results.solution.add()
    solution.status = status
    solution.variable.update((f"v{i}", entry) for i, entry in enumerate(columns))
    solution.constraint.update((f"c{i}", entry) for i, entry in enumerate(rows))
    if is_kernel(block):
        solution.symbol_map, solution.default_variable_value = _symbols(layout), None
    else:
        results._smap = _symbols(layout)


def _symbols(layout: Layout) -> Any:
    symbols = pyomo.SymbolMap()
    members = layout.variables, layout.constraints, layout.objectives
    for letter, own in zip("vco", members, strict=True):
        symbols.addSymbols((member, f"{letter}{i}") for i, member in enumerate(own))
    return symbols
