"""One run of a study: build the problem, solve it, and ask the judge."""

import contextlib
import functools
import gc
import os
import pickle
import platform
import time
import traceback
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError, Halt, InputError, RefusedInputError
from rsqp._base.files import is_nl, plain
from rsqp._config.config import Config
from rsqp._config.hooks import Iteration
from rsqp._config.registry import installed
from rsqp._model.evaluator import Evaluator
from rsqp._model.problem import Problem
from rsqp._run.observers import Observers
from rsqp._run.solve import solve_for
from rsqp._run.start import first_sample, structure_of
from rsqp._strategy.base import Structure
from rsqp.compare._judge import judge
from rsqp.compare._memory import Gauge, fresh_size
from rsqp.compare._problem_sets import file_digest
from rsqp.compare._study import Run, Variant
from rsqp.frontends._loading import find_problem
from rsqp.peer import Peer, Task

ROW_VERSION = 1
FAULTS = ("error", "crashed")  # statuses that say nothing of a variant
NOT_APPLICABLE = "not_applicable"  # the status of a run that its variant refused
HISTORY = 100  # a longer history is thinned, apart from its end
Row = dict[str, Any]
_PACKAGES = (
    "rsqp",
    "numpy",
    "scipy",
    "daqp",
    "nbklu",
    "qdldl",
    "cyipopt-wheels",
    "unopy",
    "optiprofiler",
)
MEASURES = (
    "objective",
    "infeasibility",
    "optimality",
    "variables",
    "iterations",
    "evaluations",
    "gradients",
    "hessians",
    "factorizations",
    "seconds",
    "model_seconds",
    "lu_seconds",
    "peak_mb",
)


@functools.cache
def _environment() -> Row:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    for entry in metadata.entry_points(group="rsqp"):
        if entry.dist:
            versions[entry.dist.name] = entry.dist.version
    processor = platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t :")
        )
    machine = {"system": platform.platform(), "processor": processor, "cores": os.cpu_count()}
    return {"versions": versions, "machine": machine}


def new_row(run: Run, status: str, reason: str) -> Row:
    """A row for a run that was not solved, with every key in place."""
    return {
        "version": ROW_VERSION,
        "key": run.key,
        "problem": run.problem,
        "variant": run.variant.name,
        "solved": False,
        "success": False,
        "false_success": False,
        "undecided": False,
        "status": status,
        "termination": None,
        "strategies": None,
        "reason": reason,
        **dict.fromkeys(MEASURES),
        "setup_seconds": None,
        "history": [],
        "times": [],
        "maximize": False,
        "choices": dict(run.variant.choices),
        "varied": plain(run.variant.varied),
        "sweep": run.case.sweep,
        "peer": run.variant.peer,
        "config": plain(run.variant.config),
        "conditions": plain(attrs.asdict(run.conditions)),
        "inputs": dict(run.inputs),
        "traceback": None,
        **_environment(),
    }


def measure(run: Run, announce: Callable[[str], None]) -> Row:
    """`announce` hears of each phase as it begins, so that each gets its own time limit."""
    row = new_row(run, "error", "")
    try:
        _warm_up(run.variant.peer)
        gauge = Gauge()
        announce("build")
        started = time.perf_counter()
        problem, outcomes = _problem(run), []
        setup = _set_up(problem, started) if is_nl(run.case.spec) else None
        for _ in range(run.conditions.repeats):
            announce("solve")
            solver = _by_peer if run.variant.peer else _by_rsqp
            outcomes.append(solver(problem, run.variant, run.conditions.time_limit))
            if len(outcomes) == 1:
                row["peak_mb"] = gauge.peak()
        x, outcome = sorted(outcomes, key=lambda pair: pair[1]["seconds"])[len(outcomes) // 2]
        multipliers = outcome.pop("multipliers", None)
        row |= outcome | {"variables": problem.x0.size, "maximize": bool(problem.maximize)}
        if setup is not None:
            row["setup_seconds"] = sum(setup) if row["hessians"] else setup[0]
        announce("judge")
        verdict = judge(problem, x, multipliers)
    except RefusedInputError as refusal:
        return row | {"status": NOT_APPLICABLE, "reason": str(refusal)}
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        return row | {"status": "error", "reason": reason, "traceback": traceback.format_exc()}
    row |= attrs.asdict(verdict)
    row["false_success"] = row["success"] and not (verdict.solved or verdict.undecided)
    if row["status"] == "time_limit" or row["seconds"] > run.conditions.time_limit:
        limit = f"Past the time limit of {run.conditions.time_limit:g} s."
        row |= {"solved": False, "undecided": False, "status": "time_limit", "reason": limit}
    elif row["peak_mb"] > run.conditions.memory_limit:
        limit = f"Past the memory limit of {run.conditions.memory_limit:g} MB."
        row |= {"solved": False, "undecided": False, "status": "memory_limit", "reason": limit}
    return dict(plain(row))


def _problem(run: Run) -> Problem:
    if file_digest(run.case.spec, run.base) != run.case.digest:
        raise InputError(f"{run.case.spec} is not the file that the study began with")
    problem, conditions = find_problem(run.case.spec, run.base)(), run.conditions
    if not run.start:
        return problem
    random = np.random.default_rng([conditions.seed, run.start, zlib.crc32(run.case.spec.encode())])
    shift = conditions.spread * (1 + np.abs(problem.x0)) * random.uniform(-1, 1, problem.x0.size)
    return attrs.evolve(problem, x0=problem.x0 + shift)


def _set_up(problem: Problem, started: float) -> tuple[float, float]:
    """Build a file's derivatives. The seconds up to the first ones, and those for the Hessian."""
    evaluator = Evaluator(problem)
    x = evaluator.start
    # A model that fails at its start is for the solver to deal with.
    for function in (problem.objective, problem.gradient, problem.constraints, problem.jacobian):
        with contextlib.suppress(EvaluationError):
            if callable(function):
                function(x)
    halfway = time.perf_counter()
    with contextlib.suppress(EvaluationError):
        if problem.hessian:
            evaluator.hessian(x, np.ones(len(problem.constraint_names or ())))
    return halfway - started, time.perf_counter() - halfway


@functools.lru_cache(maxsize=1000)
def _config(pickled: bytes, limit: float) -> Config:
    """Reading a whole config takes as long as a small solve, so a worker keeps each variant's."""
    keys = pickle.loads(pickled).config
    return Config({**keys, "max_time": min(limit, keys["max_time"])})


def _by_rsqp(problem: Problem, variant: Variant, limit: float) -> tuple[Array, Row]:
    config = _config(pickle.dumps(variant), limit)
    history: list[tuple[int, float]] = []
    times: list[float] = []
    started = time.perf_counter()

    def record(iteration: Iteration, *_: object) -> bool:
        history.append((iteration.number, max(iteration.infeasibility, iteration.optimality)))
        times.append(time.perf_counter() - started)
        return False

    result = solve_for(Observers(report=record), problem, config)
    multipliers = None
    with contextlib.suppress(InputError, EvaluationError):
        multipliers = result.multipliers.constraints if result.success else None
    return result.x, {
        "multipliers": multipliers,
        "success": result.success,
        "status": result.status_name,
        "termination": result.termination,
        "strategies": result.strategies,
        "reason": result.message,
        "iterations": result.nit,
        **_counts(result.counts),
        "factorizations": result.counts["factorizations"],
        "seconds": result.seconds["total"],
        "model_seconds": result.seconds["model"],
        "lu_seconds": result.seconds["linear_solver"],
        "history": _thinned(history),
        "times": [float(f"{seconds:.4g}") for seconds in _thinned(times)],
        "config": result.config,
    }


def _thinned(values: list[Any]) -> list[Any]:
    early, late = values[: -HISTORY // 2], values[-HISTORY // 2 :]
    return early[:: 1 + len(early) // (HISTORY // 2)] + late


def structure_at_start(problem: Problem) -> Structure | None:
    """None if the model fails there."""
    with contextlib.closing(Evaluator(problem)) as evaluator, np.errstate(all="ignore"):
        try:
            return structure_of(evaluator, first_sample(evaluator))
        except EvaluationError:
            return None


class _TimedTask(Task):
    def __init__(self, problem: Problem, time_limit: float) -> None:
        self._started = time.perf_counter()
        super().__init__(problem, time_limit)
        self._evaluator.calls.deadline = self._started + time_limit

    def costs(self) -> Row:
        calls, seconds = self._evaluator.calls, time.perf_counter() - self._started
        return _counts(calls.counts) | {
            "seconds": seconds - self._unclocked,
            "model_seconds": calls.seconds,
        }


def _by_peer(problem: Problem, variant: Variant, limit: float) -> tuple[Array, Row]:
    assert variant.peer is not None
    peer = installed().find("peer", variant.peer)(**variant.config)
    if type(peer).objection is not Peer.objection:
        structure = structure_at_start(problem)
        if structure and (objection := peer.objection(structure)):
            raise RefusedInputError(f"'{variant.peer}' cannot work here: {objection}")
    task = _TimedTask(problem, limit)
    try:
        answer = peer.solve(task)
        status = "solved" if answer.success else "failed"
        x = answer.x
        row = {"success": bool(answer.success), "status": status, "reason": answer.status}
        row["iterations"] = int(answer.iterations)
        if answer.multipliers is not None:  # a task hides a maximisation
            row["multipliers"] = answer.multipliers * (-1 if problem.maximize else 1)
    except Halt as halt:
        x, row = task.x0, {"status": halt.status}
    return x, row | task.costs()


def _counts(counts: Any) -> Row:
    gradients = max(counts["gradient"], counts["jacobian"])
    evaluations = max(counts["objective"], counts["constraints"])
    return {"evaluations": evaluations, "gradients": gradients, "hessians": counts["hessian"]}


@functools.cache
def _warm_up(peer: str | None) -> None:
    """Import what a run imports on first use, so that neither its time nor its memory has that."""
    import scipy.optimize  # noqa: F401

    fresh_size()
    requires = installed().find("peer", peer).requires if peer else ("nbklu",)
    with contextlib.suppress(ImportError):
        __import__(requires[0] if requires else "rsqp")
    gc.collect()
    gc.freeze()  # so that the collection before each run passes over the libraries
