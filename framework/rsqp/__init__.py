"""Smooth constrained optimization by reduced-Hessian SQP."""

from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.config import Config
from rsqp._config.hooks import Iteration, hookimpl
from rsqp._model.check import check_derivatives
from rsqp._model.problem import Factors, Problem
from rsqp._model.residuals import Residuals
from rsqp._run.log import Log
from rsqp._run.minima import Minima, Minimum
from rsqp._run.multistart import multistart
from rsqp._run.pickles import keep_old_pickles
from rsqp._run.result import Result
from rsqp._run.solve import solve
from rsqp._run.solver import Solver
from rsqp.frontends._loading import load_problem
from rsqp.frontends._scipy.curve_fit import curve_fit
from rsqp.frontends._scipy.least_squares import least_squares
from rsqp.frontends._scipy.minimize import minimize

__version__ = "0.4.0"
keep_old_pickles()

__all__ = [
    "Config",
    "EvaluationError",
    "Factors",
    "InputError",
    "Iteration",
    "Log",
    "Minima",
    "Minimum",
    "Problem",
    "Residuals",
    "Result",
    "Solver",
    "check_derivatives",
    "curve_fit",
    "hookimpl",
    "least_squares",
    "load_problem",
    "minimize",
    "multistart",
    "solve",
]
