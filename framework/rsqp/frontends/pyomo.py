"""Importing this registers "rsqp" with both of Pyomo's solver factories (extra `pyomo`)."""

import contextlib
import functools
import importlib
import io
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsqp._base.errors import InputError, import_extra, suggestion
from rsqp._base.files import write_atomically
from rsqp._run.result import Result
from rsqp.frontends._nl.sol import write_sol
from rsqp.frontends._pyomo import v2 as newer
from rsqp.frontends._pyomo.model import Layout, Names, NLWriter, Translation
from rsqp.frontends._pyomo.results import results_of, store
from rsqp.frontends._pyomo.solves import Request, Solves
from rsqp.frontends._replacement import Patches, Replacement

__all__ = ["PyomoSolver", "replace_ipopt"]

_opt = import_extra("pyomo.opt", "pyomo")
_factory = import_extra("pyomo.contrib.solver.common.factory", "pyomo").SolverFactory
_IPOPTS = ("ipopt", "ipopt_v2", "ipopt-watertap", "appsi_ipopt")
_OF_SOLVE = (
    "keepfiles",
    "logfile",
    "solnfile",
    "report_timing",
)  # the constructor may set them too
_PHASES = ("presolve", "solver", "postsolve")
_CAPABILITIES = ("linear", "quadratic_objective", "quadratic_constraint")


class PyomoSolver(_opt.OptSolver):  # type: ignore[misc, name-defined]
    """`options` holds config keys and Ipopt's options. After a solve, `result` is rsqp's own.

    Further keywords are those of Pyomo's solvers, such as `writer_config`.
    """

    name = "rsqp"

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        _check_format(keywords.pop("solver_io", None))
        for unused in ("type", "name", "doc", "solver", "validate"):
            keywords.pop(unused, None)
        given = {**(options or {}), **keywords.pop("solver_options", {})}
        self._defaults = {key: keywords.pop(key) for key in _OF_SOLVE if key in keywords}
        super().__init__(type=self.name, options=given)
        self.config = newer.CONFIG(value=keywords)
        self.result: Result | None = None
        self._solves = Solves()
        self._valid_problem_formats = [_opt.ProblemFormat.nl]
        self._valid_result_formats = {_opt.ProblemFormat.nl: [_opt.ResultsFormat.sol]}
        self._capabilities.update(dict.fromkeys(_CAPABILITIES, True))
        self.set_problem_format(_opt.ProblemFormat.nl)

    def _default_results_format(self, problem_format: Any) -> Any:
        return _opt.ResultsFormat.sol

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return newer.version()

    def executable(self) -> str:
        """This Python, since the solver runs in process."""
        return sys.executable

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        self.config.executable = name

    @property
    def ipopt_options(self) -> Any:
        """APPSI's name for `options`."""
        return self.options

    @ipopt_options.setter
    def ipopt_options(self, options: Mapping[str, Any]) -> None:
        self.options.clear()
        self.options.update(options)

    def set_options(self, istr: Any) -> None:
        """From text such as "tol=1e-8 max_iter=50", or from a mapping."""
        self.options.update(self._options_string_to_dict(istr) if isinstance(istr, str) else istr)

    def solve(
        self,
        model: Any,
        *,
        tee: Any = None,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        solver_options: Mapping[str, Any] | None = None,
        load_solutions: bool | None = None,
        timelimit: float | None = None,
        warm_start: Any = None,
        logfile: str | None = None,
        solnfile: str | None = None,
        keepfiles: bool = False,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        symbolic_solver_labels: bool = False,
        suffixes: Sequence[str] | None = None,
        solver_io: str | None = None,
        **writer_options: Any,
    ) -> Any:
        """Names and suffixes are always kept, so the two keywords for them change nothing."""
        _check_format(solver_io)
        given = {"tee": tee, "load_solutions": load_solutions, "time_limit": timelimit}
        config = self.config({key: value for key, value in given.items() if value is not None})
        keys = {**self.config.solver_options.value(), **self.options, **(solver_options or {})}
        keys |= {**(options or {}), **self._options_string_to_dict(options_string)}
        keepfiles = keepfiles or self._defaults.get("keepfiles", False)
        logfile = logfile or self._defaults.get("logfile")
        solnfile = solnfile or self._defaults.get("solnfile")
        log = io.StringIO()
        request = Request(
            options=keys,
            writer_config=_writer_config(config, writer_options),
            time_limit=config.time_limit or None,
            streams=[*config.tee, log] if logfile or keepfiles else config.tee,
            warm_start=warm_start,
            needs_files=bool(keepfiles or solnfile),
        )
        started = time.perf_counter()
        layout, result = self._solves.solve(model, request)
        self.result, solved = result, time.perf_counter()

        _write_files(layout, result, log.getvalue(), logfile, solnfile, keepfiles)
        if raise_exception_on_nonoptimal_result and not result.success:
            raise newer.not_optimal(result)
        results = results_of(layout, result)
        if config.load_solutions:
            layout.load_values(result)
            layout.load_suffixes(result)
        store(results, layout, result, config.load_solutions)
        if report_timing or self._defaults.get("report_timing"):
            inside = result.seconds["total"]
            seconds = solved - started - inside, inside, time.perf_counter() - solved
            for phase, own in zip(_PHASES, seconds, strict=True):
                print(f"{own:12.2f} seconds required for {phase}")
        return results


def _check_format(solver_io: str | None) -> None:
    if solver_io not in (None, "nl", "python", "direct"):
        raise InputError(f"solver_io: rsqp takes a model as 'nl', found {solver_io!r}")


def _writer_config(config: Any, options: dict[str, Any]) -> dict[str, Any]:
    for unused in ("available", "select", "warmstart"):  # the model's values are the start anyway
        options.pop(unused, None)
    options = {**options.pop("writer_config", {}), **options.pop("io_options", {}), **options}
    for key in options.keys() - set(NLWriter.CONFIG):
        known = [*NLWriter.CONFIG, *(PyomoSolver.solve.__kwdefaults__ or ())]
        raise InputError(f"solve: unknown keyword '{key}'. {suggestion(key, known)}")
    return dict(config.writer_config.items()) | options


def _write_files(
    layout: Layout,
    result: Result,
    log: str,
    logfile: str | None,
    solnfile: str | None,
    keepfiles: bool,
) -> None:
    if keepfiles:
        assert isinstance(layout, Translation)
        stub = Path(tempfile.mkdtemp(prefix="rsqp")) / "model"
        rows, columns = Names(layout.constraints), Names(layout.variables)
        texts = {".nl": layout.text, ".row": "\n".join(rows), ".col": "\n".join(columns)}
        for ending, text in texts.items():
            write_atomically(stub.with_suffix(ending), text.encode())
        logfile, solnfile = logfile or f"{stub}.log", solnfile or f"{stub}.sol"
        print(f"Solver log file: '{logfile}'\nSolver solution file: '{solnfile}'")
        print(f"Solver problem files: ('{stub}.nl',)")
    if logfile:
        write_atomically(Path(logfile), log.encode())
    if solnfile:
        assert isinstance(layout, Translation)
        write_sol(Path(solnfile), layout.header, layout.problem, result)


def replace_ipopt() -> Replacement:
    """From now on, this process gets rsqp wherever Pyomo, IDAES or WaterTAP asks for Ipopt.

    Call `undo()` on what it returns, or use that in a `with` statement, to get Ipopt back.
    """
    replacement = _patches.replacement()
    _register_as_ipopt()  # in each call, since an import may have registered its own since the last
    return replacement


def _keep_registrations(patches: Patches) -> None:
    with contextlib.suppress(ImportError):  # it would register its own solver over ours later
        importlib.import_module("watertap_solvers")
    for factory, names in (_factory, ["ipopt"]), (_opt.SolverFactory, [*_IPOPTS, "asl"]):
        for name in names:
            patches.keep_item(factory._cls, name)
            patches.keep_item(factory._doc, name)
    others = _opt.SolverFactory.get_class("asl")

    def asl(**keywords: Any) -> Any:
        return (_named("ipopt") if keywords.get("solver") == "ipopt" else others)(**keywords)

    _opt.SolverFactory.register("asl", doc=_opt.SolverFactory.doc("asl"))(asl)


def _register_as_ipopt() -> None:
    _factory.register("ipopt", doc="rsqp")(newer.SolverAsIpopt, _named("ipopt"))
    for name in _IPOPTS:
        _opt.SolverFactory.register(name, doc="rsqp")(_named(name))


@functools.cache
def _named(name: str) -> type[PyomoSolver]:
    """Some callers go by the solver's name."""

    def reduce(solver: PyomoSolver) -> tuple[Any, ...]:
        return _blank, (name,), vars(solver)

    return type("PyomoSolver", (PyomoSolver,), {"name": name, "__reduce__": reduce})


def _blank(name: str) -> PyomoSolver:
    return object.__new__(_named(name))


_patches = Patches(_keep_registrations)
_factory.register("rsqp", doc="Reduced-Hessian SQP")(newer.Solver, PyomoSolver)
