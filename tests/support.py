"""Helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
from scipy import sparse

import rsqp
from rsqp._config.registry import installed
from rsqp.compare import judge

ROOT = Path(__file__).parent.parent
FOR_FITS = ("gauss-newton", "relative")  # the strategies that refuse a problem without residuals


def names(kind):
    return [name for name, plugin, _ in installed().offers(kind) if plugin.startswith("rsqp_")]


def strategy(kind, name, **options):
    return installed().find(kind, name)(**options)


def solved(problem, config=None, **keywords):
    """A result that claims success, with the judge's agreement."""
    problem = rsqp.load_problem(problem) if isinstance(problem, str) else problem
    result = rsqp.solve(problem, config, **keywords)
    assert result.success, result.message
    is_large = result.x.size > 5000 and problem.factors is None  # a search would take long
    assert judge(problem, result.x, result.multipliers.constraints if is_large else None).solved
    return result


def history(problem, config=None):
    """The result, and every iteration after the start."""
    iterations = []
    return rsqp.solve(problem, config, callback=iterations.append), iterations


def spied(problem):
    """The problem, and the list of (function, x) that it fills as it is called."""
    calls = []

    def wrap(name):
        function = getattr(problem, name)
        if not callable(function):
            return function
        return lambda x: (calls.append((name, x.copy())), function(x))[1]

    functions = ("objective", "gradient", "constraints", "jacobian")
    return attrs.evolve(problem, **{name: wrap(name) for name in functions}), calls


def with_rows(problem, mix):
    """An equality-constrained problem whose rows are `mix` times the given ones."""
    return attrs.evolve(
        problem,
        constraints=lambda x: mix @ problem.constraints(x),
        jacobian=lambda x: sparse.csr_array(mix @ problem.jacobian(x)),
        hessian=None,
    )


def nearest(target, x0, **fields):
    """Minimise half the squared distance from a point."""
    target = np.array(target, dtype=float)
    return rsqp.Problem(
        lambda x: 0.5 * np.sum((x - target) ** 2), x0, gradient=lambda x: x - target, **fields
    )


def run_python(*arguments, **keywords):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **keywords)


def in_other_units(problem, sizes, rows):
    """The problem in the variables sizes · x, with each row multiplied by its factor."""

    def times(factors, limits):
        return None if limits is None else factors * limits

    def both(left, matrix):
        return sparse.diags_array(left) @ sparse.csr_array(matrix) @ sparse.diags_array(1 / sizes)

    return rsqp.Problem(
        lambda y: problem.objective(y / sizes),
        problem.x0 * sizes,
        gradient=lambda y: problem.gradient(y / sizes) / sizes,
        constraints=lambda y: rows * problem.constraints(y / sizes),
        jacobian=lambda y: both(rows, problem.jacobian(y / sizes)),
        hessian=lambda y, weights: both(1 / sizes, problem.hessian(y / sizes, weights * rows)),
        lower=times(sizes, problem.lower),
        upper=times(sizes, problem.upper),
        constraint_lower=times(rows, problem.constraint_lower),
        constraint_upper=times(rows, problem.constraint_upper),
        maximize=problem.maximize,
    )
