"""The `rsqp` command. Exit status: 0 done, 1 not solved, 2 bad input."""

import argparse
import os
import sys
from collections.abc import Sequence

from rsqp import __version__
from rsqp._base.errors import InputError
from rsqp._config.registry import installed
from rsqp.cli import _ampl, _compare, _list, _solve

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="rsqp", description="Smooth constrained optimization by reduced-Hessian SQP."
    )
    parser.add_argument("-v", "--version", action="version", version=f"rsqp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (_solve, _compare, _list):
        module.add_commands(commands)
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = _ampl.parse(words) if "-AMPL" in words else parser.parse_args(words)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console has no Greek letters
            stream.reconfigure(errors="replace")
    for name, reason in installed().broken.items():
        print(f"rsqp: the plugin '{name}' is broken, and left out: {reason}", file=sys.stderr)
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except InputError as error:
        print(f"rsqp: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rsqp: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `rsqp list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
