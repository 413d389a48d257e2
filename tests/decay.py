"""A small fit that many tests share: a decay towards a level, from noisy data."""

import numpy as np
from scipy import optimize

T = np.linspace(0, 1, 60)
START = np.ones(3)


def curve(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = curve(T, 2, 3, 0.5) + 0.01 * np.random.default_rng(1).standard_normal(T.size)


def errors(x):
    return curve(T, *x) - Y


def slopes(x):
    fall = np.exp(-x[1] * T)
    return np.column_stack([fall, -x[0] * T * fall, np.ones(T.size)])


def by_scipy(function, x0, **keywords):
    """As exactly as SciPy can."""
    tight = {"jac": "3-point", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return optimize.least_squares(function, x0, **(tight | keywords))


BEST = by_scipy(errors, START, jac=slopes)


def counted(function):
    """The function, and the list of the points at which it is called."""
    calls = []
    return lambda x: (calls.append(x), function(x))[1], calls
