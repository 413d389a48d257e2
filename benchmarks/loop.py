"""Predictive control: one CasADi model solved in a closed loop, beside warm-started Ipopt.

Each solver starts from its own last solution and multipliers. Times are CPU seconds on one thread.
"""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import time

import casadi as ca
import numpy as np

from rsqp.frontends.casadi import nlpsol
from speed import table

SOLVES, HORIZON, PERIOD = 60, 10, 0.1
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-5, "tol": 1e-7, "print_level": 0, "sb": "yes"}
WARM |= {"warm_start_bound_push": 1e-8, "warm_start_mult_bound_push": 1e-8}
SOLVERS = {
    "rsqp": lambda nlp: nlpsol("S", "rsqp", nlp),
    "Ipopt": lambda nlp: ca.nlpsol("S", "ipopt", nlp, {"print_time": False, "ipopt": WARM}),
}


def rod(cells):
    """A rod that radiates, and is heated at one end. Returns its implicit Euler residual."""
    before, after, heat = ca.SX.sym("before", cells), ca.SX.sym("after", cells), ca.SX.sym("heat")
    flux = ca.vertcat(heat, -cells * ca.diff(after), 0)
    residual = after - before + PERIOD * (cells * ca.diff(flux) + after**4)
    return ca.Function("residual", [after, before, heat], [residual])


def control_problem(residual, cells):
    """The parameters are the temperatures now, and the wanted one at the far end."""
    now, wanted = ca.SX.sym("now", cells), ca.SX.sym("wanted")
    heats, states = ca.SX.sym("heats", HORIZON), ca.SX.sym("states", cells, HORIZON)
    rows = residual.map(HORIZON)(states, ca.horzcat(now, states[:, :-1]), heats.T)
    return {
        "x": ca.vertcat(heats, ca.vec(states)),
        "p": ca.vertcat(now, wanted),
        "f": ca.sumsqr(states[-1, :] - wanted) + 0.01 * ca.sumsqr(heats),
        "g": ca.vec(rows),
    }


def closed_loop(name, cells):
    solver = SOLVERS[name](control_problem(rod(cells), cells))
    upper = np.repeat([1.0, 2.0], [HORIZON, HORIZON * cells])
    now, start, times, counts, cost = np.full(cells, 0.5), {"x0": 0.5}, [], [], 0.0
    for k in range(SOLVES):
        wanted, started = 0.7 + 0.15 * np.sin(k / 6), time.process_time()
        found = solver(p=[*now, wanted], lbx=0, ubx=upper, lbg=0, ubg=0, **start)
        times.append(1000 * (time.process_time() - started))
        assert solver.stats()["success"]
        counts.append(solver.stats()["iter_count"])
        start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        now, cost = found["x"].full().ravel()[HORIZON:][:cells], cost + float(found["f"])
    figures = times[0], np.median(times[1:]), max(times[1:]), np.mean(counts[1:])
    return [upper.size, name, *(f"{figure:.1f}" for figure in figures), f"{cost:.5f}"]


if __name__ == "__main__":
    table(
        ["variables", "solver", "first, ms", "median, ms", "worst, ms", "iterations", "total cost"],
        [closed_loop(name, cells) for cells in (5, 50, 500) for name in SOLVERS],
    )
