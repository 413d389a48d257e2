"""`rsqp STUB -AMPL`: the protocol by which Pyomo and AMPL run a solver that is on the PATH."""

import argparse
import contextlib
import os
import shlex
from pathlib import Path

from rsqp._base.errors import InputError
from rsqp._base.files import parse_value, write_atomically
from rsqp._config.config import Config
from rsqp._run.log import Log
from rsqp._run.solve import solve

# AMPL's ranges of solve_result_num; all else is a failure.
_CODES = {"solved": 0, "infeasible": 200, "unbounded": 300, "iteration_limit": 400}
_CODES |= {"evaluation_limit": 401, "time_limit": 402, "stopped": 403}


def parse(words: list[str]) -> argparse.Namespace:
    settings = [*shlex.split(os.environ.get("rsqp_options", "")), *words[1:]]  # noqa: SIM112 - AMPL's name
    pairs = (word.partition("=") for word in settings if word != "-AMPL")
    keys = {key: parse_value(value) for key, _, value in pairs if key != "solver"}
    return argparse.Namespace(run=_solve, stub=words[0].removesuffix(".nl"), keys=keys)


def _solve(options: argparse.Namespace) -> int:
    from rsqp.frontends._nl import read_nl

    problem = read_nl(Path(options.stub + ".nl"))
    result = solve(problem, Config(options.keys), observers=[Log()])
    duals: list[float] = []
    with contextlib.suppress(InputError):
        duals = result.multipliers.constraints.tolist()
    sizes = len(problem.constraint_names or ()), len(duals), result.x.size, result.x.size
    lines = [
        f"rsqp: {result.message}",
        "",
        "Options",
        3,
        1,
        1,
        0,
        *sizes,
        *duals,
        *result.x.tolist(),
    ]
    lines.append(f"objno 0 {_CODES.get(result.status_name, 500)}\n")
    write_atomically(
        Path(options.stub + ".sol"), "\n".join(map(str, lines)).encode("ascii", "replace")
    )
    return 0
