"""A whole solve of HS71 through `rsqp.minimize`, beside SLSQP, in three of SciPy's forms."""

import timeit
from functools import partial

import numpy as np
from scipy import optimize

import rsqp
from rsqp.compare import judge

HS71 = rsqp.load_problem("hs71")


def objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def gradient(x):
    return np.array(HS71.gradient(x))


PRODUCT = {"type": "ineq", "fun": lambda x: np.prod(x) - 25}
SPHERE = {"type": "eq", "fun": lambda x: x @ x - 40}
FORMS = {
    "dicts, with derivatives": {
        "jac": gradient,
        "constraints": [
            PRODUCT | {"jac": lambda x: np.prod(x) / x},
            SPHERE | {"jac": lambda x: 2 * x},
        ],
    },
    "NonlinearConstraint, with derivatives": {
        "jac": gradient,
        "constraints": optimize.NonlinearConstraint(
            HS71.constraints, [25, 40], [np.inf, 40], lambda x: np.array(HS71.jacobian(x))
        ),
    },
    "dicts, finite differences": {"constraints": [PRODUCT, SPHERE]},
}


def main():
    print("| HS71 as | rsqp, ms | SLSQP, ms | ratio |\n|---|--:|--:|--:|")
    for name, form in FORMS.items():
        solvers = rsqp.minimize, partial(optimize.minimize, method="SLSQP")
        calls = [
            partial(solver, objective, HS71.x0, bounds=[(1, 5)] * 4, **form) for solver in solvers
        ]
        assert all(judge(HS71, call().x).solved for call in calls)
        # The two take turns, so that both meet the same load on the machine.
        times = [[timeit.timeit(call, number=10) / 10 for call in calls] for _ in range(50)]
        ours, theirs = 1000 * np.median(times, axis=0)
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", optimize.OptimizeWarning)
    main()
