"""The solver under Pyomo's newer interface, `pyomo.contrib.solver`."""

import datetime
import io
import time
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

import rsqp
from rsqp._base.errors import import_extra
from rsqp._config.config import Config
from rsqp._run.log import Log
from rsqp._run.observers import Observers
from rsqp._run.result import Result
from rsqp._run.solve import solve_for
from rsqp._strategy.kinds import KINDS
from rsqp.frontends._ipopt.options import read_options
from rsqp.frontends._pyomo.model import NLWriter, Translation, pyomo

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


def solved(
    translation: Translation,
    options: Mapping[str, Any],
    time_limit: float | None,
    streams: Sequence[TextIO],
    warm_start: Any = None,
) -> Result:
    limit = {} if time_limit is None else {"max_time": max(time_limit, 1e-9)}
    config, observers, _ = read_options({**options, **limit})
    if _is_underdetermined(translation):
        config = _with_interior_step(config)
    watching = Observers([*observers, *map(Log, streams)])
    return solve_for(watching, translation.problem, config, warm_start, translation.seconds)


def _is_underdetermined(translation: Translation) -> bool:
    """Whether there is no objective, and there are more variables than equalities."""
    if translation.objectives:
        return False
    equalities = sum(constraint.equality for constraint in translation.constraints)
    return bool(len(translation.variables) > equalities)


def _with_interior_step(config: Config) -> Config:
    """Any feasible point will do, but a flowsheet cannot go on from one with no flow.

    An active-set step tends to end on such bounds. The user's own choice of strategies stands.
    """
    given, usual = config.to_dict(), Config().to_dict()
    if any(given.get(kind) != usual[kind] for kind in KINDS):
        return config
    return config.updated({"step": {"name": "barrier", "then": "reduced-qp"}})


def not_optimal(result: Result) -> Exception:
    error: Exception = _util.NoOptimalSolutionError()
    error.add_note(f"rsqp: {result.message}")
    return error


class Solver(_base.SolverBase):  # type: ignore[misc, name-defined]
    """After a solve, `result` is rsqp's own result."""

    CONFIG = CONFIG
    result: Result | None = None

    def available(self) -> Any:
        return _base.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        results, started, log = _results.Results(), time.perf_counter(), io.StringIO()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        config = self.config(value=keywords, preserve_implicit=True)
        translation = Translation(model, dict(config.writer_config.items()))
        options, streams = config.solver_options.value(), [log, *config.tee]
        result = self.result = solved(translation, options, config.time_limit, streams)
        results.solver_name, results.solver_version = self.name, version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.termination_condition = _results.TerminationCondition[_ENDINGS[result.status_name]]
        results.solution_status = _results.SolutionStatus[_standing(result)]
        results.solution_loader = _Loader(translation, result)
        results.extra_info.iteration_count = result.nit
        results.extra_info.solver_message = result.message
        if translation.objectives and _standing(result) in ("optimal", "feasible"):
            results.incumbent_objective = result.fun
        if config.raise_exception_on_nonoptimal_result and not result.success:
            raise not_optimal(result)
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        return results


def _standing(result: Result) -> str:
    if result.status_name == "evaluation_error":
        return "unknown"
    return "optimal" if result.success else "infeasible" if result.violated else "feasible"


class _Loader(_loading.SolutionLoader):  # type: ignore[misc, name-defined]
    def __init__(self, translation: Translation, result: Result) -> None:
        self._translation, self._result = translation, result

    def get_number_of_solutions(self) -> int:
        return 1

    def load_solution(self) -> None:
        self._translation.load_values(self._result)
        self.load_import_suffixes()

    def load_import_suffixes(self) -> None:
        self._translation.load_suffixes(self._result)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._translation.values(self._result), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(_chosen(self._suffix("dual"), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._suffix("rc"), vars_to_load)

    def _suffix(self, name: str) -> Any:
        if "rc" not in (suffixes := self._translation.suffixes(self._result)):
            raise _util.NoDualsError()
        return suffixes[name]


def _chosen(values: Any, components: Sequence[Any] | None) -> Any:
    return values if components is None else pyomo.ComponentMap((c, values[c]) for c in components)
