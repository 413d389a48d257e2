"""`rsqp STUB -AMPL`: the protocol by which Pyomo and AMPL run a solver that is on the PATH."""

import argparse
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rsqp._base.errors import InputError
from rsqp._base.files import parse_value
from rsqp._run.log import Log
from rsqp._run.observers import Observers
from rsqp._run.solve import solve_for
from rsqp.frontends._ipopt.options import read_options, words_of
from rsqp.frontends._nl.problem import read_nl
from rsqp.frontends._nl.sol import write_sol

VARIABLE = "rsqp_options"


def parse(words: list[str]) -> argparse.Namespace:
    return argparse.Namespace(run=_solve, words=[word for word in words if word != "-AMPL"])


def _options(words: Iterable[str]) -> dict[str, Any]:
    """From `key=value`, `key = value` and `key value`."""
    found, rest = {}, iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        if not value:
            value = next(rest, "")
            if not equals and value.startswith("="):
                value = value[1:] or next(rest, "")
        if not value:
            raise InputError(f"the option '{key}' needs a value")
        found[key] = parse_value(value)
    return found


def _words_of(text: str) -> list[str]:
    try:
        return words_of(text)
    except ValueError:
        raise InputError(f"{VARIABLE} has a quote that is not closed") from None


def _solve(given: argparse.Namespace) -> int:
    if not given.words:
        raise InputError("-AMPL needs the stub of an .nl file before it")
    stub, *words = given.words
    options = _options(_words_of(os.environ.get(VARIABLE, ""))) | _options(words)
    level = options.pop("outlev", None)
    options.pop("wantsol", None)  # with -AMPL, there is always a .sol file
    (config, observers, print_level), stub = read_options(options), stub.removesuffix(".nl")
    started = time.perf_counter()
    problem, header = read_nl(Path(stub + ".nl"))
    watching = Observers([*observers, *[Log()] * (0 not in (level, print_level))])
    result = solve_for(watching, problem, config, spent=time.perf_counter() - started)
    write_sol(Path(stub + ".sol"), header, problem, result)
    return 0
