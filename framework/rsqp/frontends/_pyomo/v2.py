"""The solver under Pyomo's newer interface, `pyomo.contrib.solver`."""

import datetime
import io
import time
from collections.abc import Sequence
from typing import Any

import rsqp
from rsqp._base.errors import import_extra
from rsqp._run.result import Result
from rsqp.frontends._pyomo.model import Layout, NLWriter, pyomo
from rsqp.frontends._pyomo.solves import Request, Solves

_base, _config, _loading, _results, _util = (
    import_extra(f"pyomo.contrib.solver.common.{name}", "pyomo")
    for name in ("base", "config", "solution_loader", "results", "util")
)
_ENDINGS = {
    "solved": "convergenceCriteriaSatisfied",
    "infeasible": "locallyInfeasible",
    "unbounded": "unbounded",
    "iteration_limit": "iterationLimit",
    "evaluation_limit": "iterationLimit",
    "time_limit": "maxTimeLimit",
    "memory_limit": "error",
    "stalled": "minStepLength",
    "stopped": "interrupted",
    "evaluation_error": "error",
}
CONFIG = _config.SolverConfig()
CONFIG.declare("writer_config", NLWriter.CONFIG())
CONFIG.declare("executable", import_extra("pyomo.common.config", "pyomo").ConfigValue())  # unused


def version() -> tuple[int, ...]:
    return tuple(int(part) for part in rsqp.__version__.split(".") if part.isdigit())


def not_optimal(result: Result) -> Exception:
    error: Exception = _util.NoOptimalSolutionError()
    error.add_note(f"rsqp: {result.message}")
    return error


class Solver(_base.SolverBase):  # type: ignore[misc, name-defined]
    """After a solve, `result` is rsqp's own result."""

    CONFIG = CONFIG
    result: Result | None = None

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solves = Solves()

    def available(self) -> Any:
        return _base.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        results, started, log = _results.Results(), time.perf_counter(), io.StringIO()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        config = self.config(value=keywords, preserve_implicit=True)
        request = Request(
            options=config.solver_options.value(),
            writer_config=dict(config.writer_config.items()),
            time_limit=config.time_limit,
            streams=[log, *config.tee],
        )
        layout, result = self._solves.solve(model, request)
        self.result = result
        results.solver_name, results.solver_version = self.name, version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.termination_condition = _results.TerminationCondition[_ENDINGS[result.status_name]]
        results.solution_status = _results.SolutionStatus[_standing(result)]
        results.solution_loader = _Loader(layout, result)
        results.extra_info.iteration_count = result.nit
        results.extra_info.solver_message = result.message
        if layout.objectives and _standing(result) in ("optimal", "feasible"):
            results.incumbent_objective = result.fun
        if config.raise_exception_on_nonoptimal_result and not result.success:
            raise not_optimal(result)
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        return results


class SolverAsIpopt(Solver):
    """Pyomo's factory writes the name under which it is registered into the class."""


def _standing(result: Result) -> str:
    if result.status_name == "evaluation_error":
        return "unknown"
    return "optimal" if result.success else "infeasible" if result.violated else "feasible"


class _Loader(_loading.SolutionLoader):  # type: ignore[misc, name-defined]
    def __init__(self, layout: Layout, result: Result) -> None:
        self._layout, self._result = layout, result

    def get_number_of_solutions(self) -> int:
        return 1

    def load_solution(self) -> None:
        self._layout.load_values(self._result)
        self.load_import_suffixes()

    def load_import_suffixes(self) -> None:
        self._layout.load_suffixes(self._result)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._layout.values(self._result), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(_chosen(self._suffix("dual"), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._suffix("rc"), vars_to_load)

    def _suffix(self, name: str) -> Any:
        if "rc" not in (suffixes := self._layout.suffixes(self._result)):
            raise _util.NoDualsError()
        return suffixes[name]


def _chosen(values: Any, components: Sequence[Any] | None) -> Any:
    return values if components is None else pyomo.ComponentMap((c, values[c]) for c in components)
