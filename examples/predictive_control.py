"""Predictive control of a tank's level with one `rsqp.Solver`, and a plot (extra `plot`).

The tank drains by Torricelli's law. In each period we plan the next ten inflows, apply the first,
and measure again. The measured level and the set point are the solver's parameters.
Run it as a script: it writes predictive_control.png.
"""

import numpy as np

import rsqp

HORIZON, PERIOD, OUTLET, EFFORT = 10, 0.5, 0.4, 0.01


def advanced(level, inflow):
    return level + PERIOD * (inflow - OUTLET * np.sqrt(level))


# x holds the planned levels, and then the inflows. p holds the level now, and the set point.
def cost(x, p):
    return np.sum((x[:HORIZON] - p[1]) ** 2) + EFFORT * np.sum(x[HORIZON:] ** 2)


def gradient(x, p):
    return 2 * np.append(x[:HORIZON] - p[1], EFFORT * x[HORIZON:])


def balances(x, p):
    return x[:HORIZON] - advanced(np.append(p[0], x[: HORIZON - 1]), x[HORIZON:])


def jacobian(x, p):
    kept = 1 - PERIOD * OUTLET / (2 * np.sqrt(x[: HORIZON - 1]))
    return np.hstack([np.eye(HORIZON) - np.diag(kept, -1), -PERIOD * np.eye(HORIZON)])


def closed_loop(periods=60):
    """Rows of the set point, the level, the inflow and the solver's iterations."""
    problem = rsqp.Problem(
        cost,
        np.full(2 * HORIZON, 0.5),
        gradient=gradient,
        constraints=balances,
        jacobian=jacobian,
        lower=np.repeat([0.05, 0.0], HORIZON),
        upper=np.repeat([3.0, 1.0], HORIZON),
    )
    solver, random = rsqp.Solver(problem, parameters=[0.5, 2.0]), np.random.default_rng(0)
    level, rows = 0.5, []
    for period in range(periods):
        wanted = 2.0 if period < periods // 2 else 1.0
        result = solver.solve(parameters=[level, wanted])
        assert result.success, result.message
        rows.append((wanted, level, inflow := result.x[HORIZON], result.nit))
        level = advanced(level, inflow) + 0.01 * random.normal()
    return np.array(rows)


def plot(rows, path):
    from matplotlib.figure import Figure

    figure, times = Figure(layout="constrained"), PERIOD * np.arange(len(rows))
    levels, inflows, work = figure.subplots(3, sharex=True)
    levels.step(times, rows[:, 0], "--", where="post", label="set point")
    levels.plot(times, rows[:, 1], label="measured")
    levels.set(ylabel="level")
    levels.legend()
    inflows.step(times, rows[:, 2], where="post")
    inflows.set(ylabel="inflow")
    work.bar(times, rows[:, 3], width=0.8 * PERIOD)
    work.set(xlabel="time", ylabel="iterations")
    figure.savefig(path)


if __name__ == "__main__":
    plot(closed_loop(), "predictive_control.png")
