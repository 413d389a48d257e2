"""Smooth constrained optimization by reduced-Hessian SQP."""

from rsqp._check import check_derivatives
from rsqp._config import Config
from rsqp._errors import EvaluationError, InputError
from rsqp._hooks import Iteration, hookimpl
from rsqp._loading import load_problem
from rsqp._log import Log
from rsqp._problem import Factors, Problem
from rsqp._result import Result
from rsqp._solve import solve
from rsqp.frontends._scipy import minimize

__version__ = "0.1.0"

__all__ = [
    "Config",
    "EvaluationError",
    "Factors",
    "InputError",
    "Iteration",
    "Log",
    "Problem",
    "Result",
    "check_derivatives",
    "hookimpl",
    "load_problem",
    "minimize",
    "solve",
]
