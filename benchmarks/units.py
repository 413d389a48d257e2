"""How often each solver calls a wrong answer solved, on problems restated in other units.

Usage: python benchmarks/units.py [PROBLEMS]. Each problem is restated in every way.
"""

import sys
import warnings
from collections import Counter
from functools import partial
from types import SimpleNamespace

import cyipopt
import numpy as np
from scipy import optimize

import rsqp
from restatements import RIGHT, WAYS, restated, with_derivatives
from speed import table

SECONDS = 10.0  # for each solve
ORDERS = {2: "Hessians", 1: "gradients", 0: "no derivatives"}


def ours(problem, order, **config):
    result = rsqp.solve(with_derivatives(problem, order), {"max_time": SECONDS, **config})
    return result.x, result.success


def ipopt(problem, order):
    """With its default options. It has L-BFGS where it gets no Hessian."""
    sign = -1 if problem.maximize else 1
    triangle = np.tril_indices(problem.x0.size)

    def hessian(x, weights, factor):
        of_objective = problem.hessian(x, 0 * weights)
        of_rows = problem.hessian(x, weights) - of_objective
        return (sign * factor * of_objective + of_rows)[triangle]

    model = SimpleNamespace(
        objective=lambda x: sign * float(problem.objective(x)),
        gradient=lambda x: sign * problem.gradient(x).astype(float),
        constraints=problem.constraints,
        jacobian=lambda x: problem.jacobian(x).ravel(),
    )
    if order == 2:
        model.hessian, model.hessianstructure = hessian, lambda: triangle
    solver = cyipopt.Problem(
        n=problem.x0.size,
        m=problem.constraint_lower.size,
        problem_obj=model,
        lb=problem.lower,
        cl=problem.constraint_lower,
        cu=problem.constraint_upper,
    )
    for option, value in {"print_level": 0, "sb": "yes", "max_wall_time": SECONDS}.items():
        solver.add_option(option, value)
    x, report = solver.solve(problem.x0)
    return x, report["status"] in (0, 1)


def slsqp(problem, order):
    """With SciPy's default options."""
    sign = -1 if problem.maximize else 1
    rows = optimize.NonlinearConstraint(
        problem.constraints,
        problem.constraint_lower,
        problem.constraint_upper,
        jac=problem.jacobian if order else "2-point",
    )
    result = optimize.minimize(
        lambda x: sign * float(problem.objective(x)),
        problem.x0,
        jac=(lambda x: sign * problem.gradient(x).astype(float)) if order else None,
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, np.inf),
        constraints=rows,
    )
    return result.x, result.success


SOLVERS = {
    "rsqp": (ours, (2, 1, 0)),
    "rsqp, `barrier`": (partial(ours, step="barrier"), (2, 1, 0)),
    "Ipopt": (ipopt, (2, 1)),
    "SLSQP": (slsqp, (1, 0)),
}


def outcomes(solve, order, problems):
    """The counts of right, wrong and failed, and the wrong ones by way of restating."""
    counts, wrong = Counter(), Counter()
    for way in WAYS:
        for seed in range(problems):
            case = restated(way, seed)
            x, success = solve(case.problem, order)
            if not success:
                counts["failed"] += 1
            elif case.error(x) <= RIGHT:
                counts["right"] += 1
            else:
                counts["wrong"] += 1
                wrong[way] += 1
    return counts, wrong


def main(problems=20):
    rows = []
    for name, (solve, orders) in SOLVERS.items():
        for order in orders:
            counts, wrong = outcomes(solve, order, int(problems))
            worst = "; ".join(f"{way} {count}" for way, count in wrong.most_common(3))
            figures = counts["right"], counts["wrong"], counts["failed"]
            rows.append([name, ORDERS[order], *figures, worst])
    table(["Solver", "Given", "Right", "Wrong", "Failed", "Most often wrong"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
