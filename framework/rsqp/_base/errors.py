"""The exceptions that users meet, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A config, a problem or a file is wrong. The message says what to write instead."""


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
    advice = [f"Did you mean '{nearest[0]}'?"] if nearest else []
    if len(names) <= 25:
        advice.append(f"Choose from: {', '.join(names)}." if names else "There are none.")
    return " ".join(advice)


def missing_extra(extra: str) -> str:
    return f"the extra '{extra}' is not installed. In rsqp's folder, run: pip install '.[{extra}]'"


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        reason = missing_extra(extra) if isinstance(error, ModuleNotFoundError) else error
        raise InputError(f"Cannot import {module}: {reason}") from error
