"""`rsqp solve` and `rsqp check`."""

import argparse
import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from rsqp._base.errors import EvaluationError, InputError
from rsqp._base.files import is_nl, parse_value, read_toml, table
from rsqp._config.config import Config, wrap
from rsqp._config.presets import read_config
from rsqp._config.reader import Source
from rsqp._config.registry import installed
from rsqp._model.check import check_derivatives
from rsqp._run.log import Log
from rsqp._run.observers import Observers
from rsqp._run.solve import solve_for
from rsqp.frontends._loading import load_problem

_PROBLEM = "arrow:n=1000, cutest:HS71, model.py:name or model.nl[.gz]"
MAX_CONFLICTS = 20


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("solve", help="solve one problem")
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    parser.add_argument("--config", metavar="FILE", type=Path, help="a TOML config")
    parser.add_argument("--preset", metavar="NAME", help="replaces the config's preset")
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="override one key, such as basis=qr or globalization.max_trials=10",
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--log", metavar="FILE", type=Path, help="append the log as JSON lines")
    parser.add_argument("--warm-start", metavar="FILE", help="start from a checkpoint")
    parser.add_argument("--checkpoint", metavar="FILE", help="save the state after each step")
    parser.set_defaults(run=_solve)
    parser = commands.add_parser("check", help="compare a problem's derivatives with differences")
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    parser.set_defaults(run=_check)


def _config(options: argparse.Namespace) -> Config:
    path = options.config
    where, base = (f"{path}: ", path.parent) if path else ("", Path())
    keys = table(read_toml(path) if path else {}, where)
    overrides = []
    for assignment in options.set:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: expected KEY=VALUE, as in basis=qr")
        overrides.append(table({key: parse_value(value)}, "--set "))
    for override in [{"preset": options.preset}, *overrides]:
        if preset := override.pop("preset", None):
            Config({"preset": preset})  # so that a wrong name is not blamed on the file
            keys["preset"] = preset
    config = wrap(read_config(keys, Source(where, base, installed())))
    for override in overrides:
        config = config.updated(override)
    return config


def _appending(path: Path) -> TextIO:
    try:
        return path.open("a", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write the log ({error.strerror})") from None


def _solve(options: argparse.Namespace) -> int:
    config = _config(options)
    with contextlib.ExitStack() as stack:
        observers = [] if options.json else [Log()]
        if options.json:  # whatever the model prints must not spoil the object
            stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        started = time.perf_counter()
        problem = load_problem(options.problem)
        spent = time.perf_counter() - started if is_nl(options.problem) else 0.0
        if options.log:
            observers.append(Log(stack.enter_context(_appending(options.log)), json=True))
        watching = Observers(observers, checkpoint=options.checkpoint)
        result = solve_for(watching, problem, config, options.warm_start, spent)
    if options.json:
        print(json.dumps({"problem": problem.name, **result.to_dict()}))
    else:
        print("x =", np.array2string(result.x, threshold=12, precision=7))
        if result.conflict:
            print("\nIn conflict, with how far each must give (~ is an estimate for it alone):")
        for own in result.conflict[:MAX_CONFLICTS]:
            print(f"{'' if own.is_violated else '~'}{own.amount:.3g}".rjust(11), own.label)
        if (more := len(result.conflict) - MAX_CONFLICTS) > 0:
            print(f"and {more} more, which --json lists")
    return 0 if result.success else 1


def _check(options: argparse.Namespace) -> int:
    try:
        wrong = check_derivatives(load_problem(options.problem))
    except EvaluationError as error:
        raise InputError(f"The model fails near its start: {error}") from None
    print("\n".join(map(str, wrong)) or "The derivatives agree with finite differences.")
    return 1 if wrong else 0
