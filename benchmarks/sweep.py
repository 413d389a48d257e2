"""A Pyomo model solved again and again, beside the Ipopt program, which must be on the PATH.

Each solver object is kept, and starts from the model's last values. Times are CPU seconds on one
thread, with those of Ipopt's process.
"""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import resource
import statistics
import time

import pyomo.environ as pyo

import rsqp.frontends.pyomo  # noqa: F401
from speed import table

SOLVES, HORIZON, PERIOD = 15, 10, 0.1


def rod(cells):
    """The control problem of loop.py. Its start is fixed, and its set point is a Param."""
    m = pyo.ConcreteModel()
    m.wanted = pyo.Param(initialize=0.7, mutable=True)
    m.heat = pyo.Var(range(1, HORIZON + 1), bounds=(0, 1), initialize=0.5)
    m.state = pyo.Var(range(HORIZON + 1), range(cells), bounds=(0, 2), initialize=0.5)
    m.state[0, :].fix()

    def flux(k, i):
        if i in (0, cells):
            return 0 if i else m.heat[k]
        return cells * (m.state[k, i - 1] - m.state[k, i])

    @m.Constraint(m.heat.index_set(), range(cells))
    def balance(m, k, i):
        loss = cells * (flux(k, i + 1) - flux(k, i)) + m.state[k, i] ** 4
        return m.state[k, i] == m.state[k - 1, i] - PERIOD * loss

    terms = ((m.state[k, cells - 1] - m.wanted) ** 2 + 0.01 * m.heat[k] ** 2 for k in m.heat)
    m.cost = pyo.Objective(expr=sum(terms))
    return m


def clock():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def closed_loop(name, cells):
    model, solver, times, cost = rod(cells), pyo.SolverFactory(name), [], 0.0
    for k in range(SOLVES):
        model.wanted.set_value(0.7 + 0.01 * k)
        started = clock()
        assert pyo.check_optimal_termination(solver.solve(model))
        times.append(1000 * (clock() - started))
        cost += pyo.value(model.cost)
        for i in range(cells):
            model.state[0, i].fix(model.state[1, i].value)
    figures = times[0], times[1], statistics.median(times[2:])
    return HORIZON * (cells + 1), name, *(f"{own:.0f}" for own in figures), f"{cost:.5f}"


if __name__ == "__main__":
    solvers = "rsqp", "ipopt"
    for name in solvers:  # for the imports
        closed_loop(name, 5)
    rows = [closed_loop(name, cells) for cells in (5, 50, 500) for name in solvers]
    table(("variables", "solver", "first, ms", "second, ms", "later, ms", "total cost"), rows)
