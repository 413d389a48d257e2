"""Random problems with one known solution, restated as users state theirs.

An answer is mapped back and judged in the plain units, so no restatement changes what is right.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag

import rsqp

RIGHT = 1e-4  # the most by which a part's f or a violation may be too high, in the plain units


class Case(NamedTuple):
    problem: rsqp.Problem  # with dense first and second derivatives
    error: Callable[[np.ndarray], float]


def planted(random, size=None):
    """A strictly convex problem of sizes about 1, built around a KKT point where f is 0."""
    size = size or random.integers(2, 9)
    equalities, binding, held = random.multinomial(random.integers(0, size), [1 / 3] * 3)
    count = equalities + binding + 1
    best, rows = random.uniform(0.5, 2, size), random.normal(size=(count, size)) / size**0.5
    bends = random.uniform(0, 0.5, count) / size * (np.arange(count) >= equalities)
    weights = random.uniform(0.5, 2, count) * (np.arange(count) < count - 1)
    lower = np.full(size, random.choice([0.0, -np.inf]))
    lower[:held] = best[:held]
    slope = random.uniform(0.5, 2, size) * (np.arange(size) < held) - weights @ rows
    root = random.normal(size=(size, size))
    curvature = root @ root.T / size + 0.5 * np.eye(size)
    high = np.append(np.zeros(count - 1), 1.0)
    low = np.where(np.arange(count) < equalities, 0.0, -np.inf)

    def objective(x):
        gap = x - best
        return slope @ gap + gap @ curvature @ gap / 2 + np.sum(gap**4) / 20

    def constraints(x):
        return rows @ (x - best) + bends * np.sum((x - best) ** 2)

    def error(x):
        values = constraints(x)
        return np.max(
            [objective(x) / max(1, size / 8), *(low - values), *(values - high), *(lower - x)]
        )

    problem = rsqp.Problem(
        objective,
        np.maximum(lower, random.choice([0.0, 1.0])),
        gradient=lambda x: slope + curvature @ (x - best) + (x - best) ** 3 / 5,
        constraints=constraints,
        jacobian=lambda x: rows + 2 * np.outer(bends, x - best),
        hessian=lambda x, w: curvature + np.diag(0.6 * (x - best) ** 2 + 2 * bends @ w),
        constraint_lower=low,
        constraint_upper=high,
        lower=lower,
    )
    return Case(problem, error)


def with_objective(case, factor=1.0, constant=0.0):
    """factor · f + constant, which is maximised if the factor is negative."""
    old = case.problem
    problem = attrs.evolve(
        old,
        objective=lambda x: factor * old.objective(x) + constant,
        gradient=lambda x: factor * old.gradient(x),
        hessian=lambda x, w: factor * old.hessian(x, w / factor),
        maximize=bool(factor < 0),
    )
    return Case(problem, case.error)


def with_rows(case, factors):
    old = case.problem
    problem = attrs.evolve(
        old,
        constraints=lambda x: factors * old.constraints(x),
        jacobian=lambda x: factors[:, None] * old.jacobian(x),
        hessian=lambda x, w: old.hessian(x, w * factors),
        constraint_lower=factors * old.constraint_lower,
        constraint_upper=factors * old.constraint_upper,
    )
    return Case(problem, case.error)


def substituted(case, plain, slope, bend, inverse):
    """In variables u with x = plain(u), entry by entry. `slope` and `bend` are its derivatives."""
    old = case.problem

    def hessian(u, w):
        x = plain(u)
        first = old.gradient(x) + w @ old.jacobian(x)
        return np.outer(slope(u), slope(u)) * old.hessian(x, w) + np.diag(first * bend(u))

    problem = attrs.evolve(
        old,
        objective=lambda u: old.objective(plain(u)),
        x0=inverse(old.x0),
        gradient=lambda u: old.gradient(plain(u)) * slope(u),
        constraints=lambda u: old.constraints(plain(u)),
        jacobian=lambda u: old.jacobian(plain(u)) * slope(u),
        hessian=hessian,
        lower=inverse(old.lower),
    )
    return Case(problem, lambda u: case.error(plain(u)))


def with_variables(case, sizes=1.0, offsets=0.0):
    return substituted(
        case,
        plain=lambda u: (u - offsets) / sizes,
        slope=lambda u: np.ones(u.size) / sizes,
        bend=np.zeros_like,
        inverse=lambda x: x * sizes + offsets,
    )


def nonconvex(case):
    """x = asinh(3u) bends f and the rows the wrong way, and adds no KKT point."""
    return substituted(
        case,
        plain=lambda u: np.arcsinh(3 * u),
        slope=lambda u: 3 / np.hypot(1, 3 * u),
        bend=lambda u: -27 * u / np.hypot(1, 3 * u) ** 3,
        inverse=lambda x: np.sinh(x) / 3,
    )


def joined(first, second):
    """Two problems as one, whose f is the sum."""
    a, b = first.problem, second.problem
    n, m = a.x0.size, a.constraint_lower.size
    problem = rsqp.Problem(
        lambda x: a.objective(x[:n]) + b.objective(x[n:]),
        np.append(a.x0, b.x0),
        gradient=lambda x: np.append(a.gradient(x[:n]), b.gradient(x[n:])),
        constraints=lambda x: np.append(a.constraints(x[:n]), b.constraints(x[n:])),
        jacobian=lambda x: block_diag(a.jacobian(x[:n]), b.jacobian(x[n:])),
        hessian=lambda x, w: block_diag(a.hessian(x[:n], w[:m]), b.hessian(x[n:], w[m:])),
        constraint_lower=np.append(a.constraint_lower, b.constraint_lower),
        constraint_upper=np.append(a.constraint_upper, b.constraint_upper),
        lower=np.append(a.lower, b.lower),
    )
    return Case(problem, lambda x: max(first.error(x[:n]), second.error(x[n:])))


def with_soft_row(case, price):
    """The last row may be passed, at a price. The slack for that is the last variable."""
    old = case.problem
    column = -np.eye(old.constraint_lower.size)[-1]
    problem = attrs.evolve(
        old,
        objective=lambda v: old.objective(v[:-1]) + price * v[-1],
        x0=np.append(old.x0, 0.0),
        gradient=lambda v: np.append(old.gradient(v[:-1]), price),
        constraints=lambda v: old.constraints(v[:-1]) + column * v[-1],
        jacobian=lambda v: np.column_stack([old.jacobian(v[:-1]), column]),
        hessian=lambda v, w: block_diag(old.hessian(v[:-1], w), 0.0),
        lower=np.append(old.lower, 0.0),
    )
    return Case(problem, lambda v: case.error(v[:-1]))


def with_objective_variable(case):
    """Minimise t subject to f(x) = t, as GAMS models do. t is the last variable."""
    old = case.problem
    last = np.eye(old.x0.size + 1)[-1]

    def jacobian(v):
        rows = np.vstack([old.jacobian(v[:-1]), old.gradient(v[:-1])])
        return np.column_stack([rows, -np.eye(len(rows))[-1]])

    def hessian(v, w):
        of_objective = old.hessian(v[:-1], 0 * w[:-1])
        return block_diag(old.hessian(v[:-1], w[:-1]) + (w[-1] - 1) * of_objective, 0.0)

    problem = rsqp.Problem(
        lambda v: v[-1],
        np.append(old.x0, 0.0),
        gradient=lambda v: last,
        constraints=lambda v: np.append(old.constraints(v[:-1]), old.objective(v[:-1]) - v[-1]),
        jacobian=jacobian,
        hessian=hessian,
        constraint_lower=np.append(old.constraint_lower, 0.0),
        constraint_upper=np.append(old.constraint_upper, 0.0),
        lower=np.append(old.lower, -np.inf),
    )
    return Case(problem, lambda v: case.error(v[:-1]))


def in_single_precision(case):
    old = case.problem
    problem = attrs.evolve(
        old,
        objective=lambda x: np.float32(old.objective(np.float32(x))),
        gradient=lambda x: np.float32(old.gradient(np.float32(x))),
    )
    return Case(problem, case.error)


def restated(way, seed):
    """One random problem, restated in one of the `WAYS`."""
    random = np.random.default_rng(seed)
    case, other = planted(random), planted(random)
    size, count = case.problem.x0.size, case.problem.constraint_lower.size

    def power(least, most, shape=None):
        return 10.0 ** random.uniform(least, most, shape)

    def light(own):
        return with_objective(own, power(-8, -4))

    def at_once():
        own = with_rows(with_variables(case, power(-3, 3, size)), power(-5, 5, count))
        return with_objective(own, power(-6, 6))

    makers = {
        "as it is": lambda: case,
        "f in other units": lambda: with_objective(case, power(-12, 10)),
        "a constant in f": lambda: with_objective(case, constant=power(3, 7)),
        "maximised": lambda: with_objective(joined(case, light(other)), -power(-3, 3)),
        "large variables": lambda: with_variables(case, power(3, 7)),
        "small variables": lambda: with_variables(case, power(-7, -3)),
        "mixed variables": lambda: with_variables(case, power(-4, 4, size)),
        "shifted variables": lambda: with_variables(case, offsets=power(2, 5, size)),
        "rows in other units": lambda: with_rows(case, power(-6, 6, count)),
        "a soft row": lambda: with_soft_row(case, power(4, 9)),
        "a light part": lambda: joined(case, light(other)),
        "f as a variable": lambda: with_objective_variable(joined(case, light(other))),
        "nonconvex": lambda: joined(nonconvex(case), light(nonconvex(other))),
        "100 variables": lambda: joined(planted(random, 50), light(planted(random, 50))),
        "float32": lambda: in_single_precision(with_variables(case, power(0, 4))),
        "all units at once": at_once,
    }
    return makers[way]()


WAYS = (
    *("as it is", "f in other units", "a constant in f", "maximised"),
    *("large variables", "small variables", "mixed variables", "shifted variables"),
    *("rows in other units", "a soft row", "a light part", "nonconvex"),
    *("100 variables", "float32", "f as a variable", "all units at once"),
)


def with_derivatives(problem, order):
    """With Hessians (2), with first derivatives alone (1), or with none (0)."""
    dropped = ("gradient", "jacobian", "hessian")[{0: 0, 1: 2, 2: 3}[order] :]
    return attrs.evolve(problem, **dict.fromkeys(dropped))
