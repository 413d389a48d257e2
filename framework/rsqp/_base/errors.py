"""The exceptions that users meet, and the helpers that word them."""

import contextlib
import difflib
import importlib
import importlib.metadata
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")

# What other solvers call our keys. By spelling alone, max_iter would be nearest to max_time.
_ELSEWHERE = dict.fromkeys(("maxiter", "maxit", "maxiters"), "max_iterations")
_ELSEWHERE |= dict.fromkeys(("maxfev", "maxfun", "maxeval"), "max_evaluations")
_ELSEWHERE |= dict.fromkeys(("tol", "ftol", "gtol"), "optimality_tolerance")


class InputError(ValueError):
    """A config, a problem or a file is wrong. The message says what to write instead."""


class RefusedInputError(InputError):
    """A strategy or a peer refuses this problem. The config may well suit another."""


class EvaluationError(Exception):
    """Raise this from a model that cannot be evaluated at a point: the solver shortens its step."""


class BreakdownError(Exception):
    """Raise this from a strategy that cannot go on, say on a singular matrix."""


class Halt(BaseException):
    """Ends a run with a verdict. Not an Exception, so that no strategy swallows it."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.message = message


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest right spelling, and the choices if they are few."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word, names, n=1, cutoff=0.5)
    if (ours := _ELSEWHERE.get(word.replace("_", ""))) in names:
        nearest = [ours]
    advice = [f"Did you mean '{nearest[0]}'?"] if nearest else []
    if len(names) <= 25:
        advice.append(f"Choose from: {', '.join(names)}." if names else "There are none.")
    return " ".join(advice)


def missing_extra(extra: str) -> str:
    """It names the packages, since rsqp may have come from a folder, a wheel or a git URL."""
    wanted = []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for line in importlib.metadata.requires("rsqp") or ():
            if re.search(rf"extra == .{extra}.$", line):
                wanted.append(f'"{line.partition(";")[0].strip()}"')
    by_name = f"Run: pip install {' '.join(wanted)} (or, " if wanted else "Install it with rsqp ("
    return (
        f"the extra '{extra}' is not installed. "
        f"{by_name}in a clone of rsqp, pip install '.[{extra}]')"
    )


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        reason = missing_extra(extra) if isinstance(error, ModuleNotFoundError) else error
        raise InputError(f"Cannot import {module}: {reason}") from error


def or_breakdown(function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
    """Call a routine of `np.linalg`. If it fails, the engine goes on to its remedies."""
    try:
        return function(*arguments, **keywords)
    except ValueError as error:  # NumPy's LinAlgError is one
        raise BreakdownError(f"{function.__name__} failed ({error})") from error
