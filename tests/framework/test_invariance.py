"""Random convex problems with a planted KKT point, which is therefore the only solution."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsqp
from support import solved

seeds = st.integers(0, 10**6)


def planted(seed):
    random = np.random.default_rng(seed)
    n = random.integers(2, 10)
    equalities, binding = random.multinomial(random.integers(1, n + 1), [0.5, 0.5])
    held = random.permutation(n)[: random.integers(0, n - equalities - binding + 1)]
    m = equalities + binding + 2
    best, rows, root = random.normal(size=n), random.normal(size=(m, n)), random.normal(size=(n, n))
    bends = np.append(np.zeros(equalities), random.uniform(0, 0.5, m - equalities))
    weights = np.concatenate(
        [random.normal(size=equalities), random.uniform(0.5, 2, binding), [0, 0]]
    )
    lower, slope = best - random.uniform(1, 5, n), -weights @ rows
    lower[held] = best[held]
    slope[held] += random.uniform(0.5, 2, held.size)
    curvature = root @ root.T / n + 0.5 * np.eye(n)

    def objective(x):
        e = x - best
        return slope @ e + 0.5 * e @ curvature @ e + 0.05 * np.sum(e**4)

    problem = rsqp.Problem(
        objective,
        best + random.normal(size=n),
        gradient=lambda x: slope + curvature @ (x - best) + 0.2 * (x - best) ** 3,
        constraints=lambda x: rows @ (x - best) + bends * np.sum((x - best) ** 2),
        jacobian=lambda x: rows + 2 * np.outer(bends, x - best),
        constraint_lower=np.append(np.zeros(equalities), np.full(m - equalities, -np.inf)),
        constraint_upper=np.append(np.zeros(m - 2), [1, 2]),
        lower=lower,
    )
    return problem, best, weights, random


def rearranged(problem, rows, factors=1.0):
    factors = np.broadcast_to(factors, len(rows))
    return attrs.evolve(
        problem,
        constraints=lambda x: factors * problem.constraints(x)[rows],
        jacobian=lambda x: factors[:, None] * problem.jacobian(x)[rows],
        constraint_lower=factors * problem.constraint_lower[rows],
        constraint_upper=factors * problem.constraint_upper[rows],
    )


@given(seeds)
def test_the_planted_point_and_its_multipliers_are_found(seed):
    problem, best, weights, _ = planted(seed)
    result = solved(problem, {"optimality_tolerance": 1e-9})
    assert result.x == pytest.approx(best, abs=1e-5)
    assert result.multipliers.constraints == pytest.approx(-weights, abs=1e-3)
    balance = result.multipliers.constraints @ problem.jacobian(best) + result.multipliers.bounds
    assert balance == pytest.approx(problem.gradient(best), abs=1e-4)


@given(seeds, st.sampled_from(["qr", "orthonormal", "coordinate"]))
def test_reordering(seed, basis):
    problem, best, weights, random = planted(seed)
    given, order = (
        rearranged(problem, random.permutation(weights.size)),
        random.permutation(best.size),
    )
    back = np.argsort(order)
    shuffled = attrs.evolve(
        given,
        objective=lambda x: given.objective(x[back]),
        x0=given.x0[order],
        gradient=lambda x: given.gradient(x[back])[order],
        constraints=lambda x: given.constraints(x[back]),
        jacobian=lambda x: given.jacobian(x[back])[:, order],
        lower=given.lower[order],
    )
    assert solved(shuffled, {"basis": basis}).x[back] == pytest.approx(best, abs=1e-4)


@given(seeds, st.sampled_from(["qr", "orthonormal", "coordinate"]))
def test_duplicated_rows(seed, basis):
    problem, best, weights, random = planted(seed)
    rows = np.append(np.arange(weights.size), random.integers(weights.size, size=6))
    assert solved(rearranged(problem, rows), {"basis": basis}).x == pytest.approx(best, abs=1e-4)


@given(seeds, st.sampled_from([1e-6, 1e6]))
def test_a_rescaled_row(seed, factor):
    problem, best, weights, random = planted(seed)
    factors = np.ones(weights.size)
    factors[random.integers(weights.size)] = factor
    assert solved(rearranged(problem, np.arange(weights.size), factors)).x == pytest.approx(
        best, abs=1e-4
    )


@given(seeds, st.sampled_from([1e-6, 1e6]))
def test_a_rescaled_objective(seed, factor):
    problem, best, _, _ = planted(seed)
    scaled = attrs.evolve(
        problem,
        objective=lambda x: factor * problem.objective(x),
        gradient=lambda x: factor * problem.gradient(x),
    )
    assert solved(scaled).x == pytest.approx(best, abs=1e-4)
