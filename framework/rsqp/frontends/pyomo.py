"""Importing this registers `SolverFactory("rsqp")`, which solves in process (extra `pyomo`)."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from typing import Any, Self

import rsqp
from rsqp._base.errors import InputError, import_extra
from rsqp._run.result import Result

__all__ = ["PyomoSolver"]

_core = import_extra("pyomo.environ", "pyomo")
_opt = import_extra("pyomo.opt", "pyomo")
_ENDINGS = {  # Pyomo's solver status and termination condition
    "solved": ("ok", "optimal"),
    "infeasible": ("warning", "infeasible"),
    "unbounded": ("warning", "unbounded"),
    "iteration_limit": ("warning", "maxIterations"),
    "evaluation_limit": ("warning", "maxEvaluations"),
    "time_limit": ("warning", "maxTimeLimit"),
    "stalled": ("warning", "minStepLength"),
    "stopped": ("aborted", "userInterrupt"),
    "evaluation_error": ("error", "solverFailure"),
}


class PyomoSolver:
    """`options` is the config as a mapping. After a solve, `result` is rsqp's own result."""

    name = "rsqp"

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = import_extra("pyomo.common.collections", "pyomo").Bunch(**(options or {}))
        self.result: Result | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in rsqp.__version__.split(".") if part.isdigit())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        warm_start: Any = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> Any:
        """The last two change nothing: names are always kept, and no file is made."""
        config = {
            **self.options,
            **(options or {}),
            **({"max_time": timelimit} if timelimit else {}),
        }
        problem, written = _translated(model)
        observers = [rsqp.Log()] if tee else []
        self.result = rsqp.solve(problem, config, observers=observers, warm_start=warm_start)
        results = _results(self.result, written)
        results._smap = _symbols(written)
        if load_solutions and len(results.solution):
            # Pyomo would warn of, or refuse, a run that is not optimal. Its status says so already.
            status, results.solver.status = results.solver.status, _opt.SolverStatus.ok
            model.solutions.load_from(results)
            results.solver.status = status
            results.solution.clear()
        return results


class _Names(Sequence[str]):
    """Pyomo takes long over a name, and only a failure's message needs any."""

    def __init__(self, components: Sequence[Any]) -> None:
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, index: Any) -> Any:
        found = self._components[index]
        return _Names(found) if isinstance(index, slice) else found.name


def _translated(model: Any) -> tuple[rsqp.Problem, Any]:
    from rsqp.frontends._nl import parse_nl

    text, writer = io.StringIO(), import_extra("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter()
    written = writer.write(
        model, text, linear_presolve=False, scale_model=False, skip_trivial_constraints=False
    )
    if discrete := [
        variable.name for variable in written.variables if not variable.is_continuous()
    ]:
        raise InputError(
            f"rsqp solves continuous problems, but these variables are integer or binary: "
            f"{', '.join(discrete[:5])}. Fix them, or relax their domains."
        )
    names = _Names(written.constraints)
    return parse_nl(text.getvalue(), f"Pyomo model '{model.name}'", names, name=model.name), written


def _symbols(written: Any) -> Any:
    symbols = _core.SymbolMap()
    for letter, members in (
        ("v", written.variables),
        ("c", written.constraints),
        ("o", written.objectives),
    ):
        symbols.addSymbols((member, f"{letter}{i}") for i, member in enumerate(members))
    return symbols


def _results(result: Result, written: Any) -> Any:
    results, (status, condition) = _opt.SolverResults(), _ENDINGS[result.status_name]
    solver = results.solver
    solver.name, solver.message, solver.time = "rsqp", result.message, result.seconds["total"]
    solver.status = getattr(_opt.SolverStatus, status)
    solver.termination_condition = getattr(_opt.TerminationCondition, condition)
    results.problem.number_of_variables = len(written.variables)
    results.problem.number_of_constraints = len(written.constraints)
    solution = results.solution.add()
    solution.status = _opt.SolutionStatus.optimal if result.success else _opt.SolutionStatus.other
    for i, value in enumerate(result.x.tolist()):
        solution.variable[f"v{i}"] = {"Value": value}
    with contextlib.suppress(InputError):  # a run that found no multipliers loads none
        for i, value in enumerate(result.multipliers.constraints.tolist()):
            solution.constraint[f"c{i}"] = {"Dual": value}
        for i, value in enumerate(result.multipliers.bounds.tolist()):
            solution.variable[f"v{i}"]["Rc"] = value
    return results


_opt.SolverFactory.register("rsqp", doc="Reduced-Hessian SQP")(PyomoSolver)
