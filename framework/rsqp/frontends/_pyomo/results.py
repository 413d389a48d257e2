"""A result as the `SolverResults` of Pyomo's classic interface."""

import math
from typing import Any

from rsqp._base.errors import import_extra
from rsqp._run.result import Result
from rsqp.frontends._nl.sol import multipliers_of
from rsqp.frontends._pyomo.model import Translation, is_kernel, pyomo

_opt = import_extra("pyomo.opt", "pyomo")
_ModelSolutions = import_extra("pyomo.core.base.PyomoModel", "pyomo").ModelSolutions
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


def results_of(translation: Translation, result: Result) -> Any:
    """With no solution in it yet."""
    results, (status, condition) = _opt.SolverResults(), _ENDINGS[result.status_name]
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.time = "rsqp", result.message, result.seconds["total"]
    solver.status = getattr(_opt.SolverStatus, status)
    solver.termination_condition = getattr(_opt.TerminationCondition, condition)
    solver.iterations = result.nit
    problem.number_of_variables = len(translation.variables)
    problem.number_of_constraints = len(translation.constraints)
    problem.number_of_objectives = len(translation.objectives)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    return results


def store(results: Any, translation: Translation, result: Result, is_loaded: bool) -> None:
    """Put the solution where Pyomo looks for it: in a model's `solutions`, or in the results."""
    block = translation.block
    if is_loaded and not isinstance(block, pyomo.Model):
        return
    solution, symbols = results.solution.add(), _symbols(translation)
    solution.status = _opt.SolutionStatus.optimal if result.success else _opt.SolutionStatus.other
    duals, suffixes = multipliers_of(translation.problem, result)
    entries = [{"Value": value} for value in result.x.tolist()]
    for name, values in suffixes.items():
        for i, value in values.items():
            entries[i]["Rc" if name == "rc" else name] = value
    solution.variable.update((f"v{i}", entry) for i, entry in enumerate(entries))
    own = enumerate(duals[: len(translation.constraints)])  # the rest belong to grey boxes
    solution.constraint.update((f"c{i}", {"Dual": value}) for i, value in own)
    if is_kernel(block):
        solution.symbol_map, solution.default_variable_value = symbols, None
        return
    results._smap = symbols
    if not hasattr(block, "solutions"):
        block.solutions = _ModelSolutions(block)
    if is_loaded:
        # Pyomo would warn of, or refuse, a run that is not optimal. Its status says so already.
        status, results.solver.status = results.solver.status, _opt.SolverStatus.ok
        block.solutions.load_from(results, select=None)
        results.solver.status = status
        results.solution.clear()


def _symbols(translation: Translation) -> Any:
    symbols = pyomo.SymbolMap()
    members = translation.variables, translation.constraints, translation.objectives
    for letter, own in zip("vco", members, strict=True):
        symbols.addSymbols((member, f"{letter}{i}") for i, member in enumerate(own))
    return symbols
