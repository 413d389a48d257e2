import numpy as np
import pytest
from scipy import sparse

from rsqp.strategy import BreakdownError
from support import names, strategy

SOLVERS = pytest.mark.parametrize("name", names("linear_solver"))


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.2], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csc_array(sparse.kronsum(line, line))


@SOLVERS
def test_a_sequence_of_matrices_whose_pattern_changes(name):
    solver, factors, right = strategy("linear_solver", name), None, np.ones((1600, 3))
    corner = sparse.csc_array(([0.5], ([0], [1599])), shape=(1600, 1600))
    for matrix in (grid(40), 2 * grid(40), grid(40) + corner, 3 * (grid(40) + corner)):
        factors = solver.factorize(matrix, factors)
        assert matrix @ factors.solve(right) == pytest.approx(right, abs=1e-9)
        assert matrix.T @ factors.solve(right[:, 0], transpose=True) == pytest.approx(1, abs=1e-9)


@SOLVERS
@pytest.mark.parametrize("pivot", [1e-17, 0.0])
def test_an_old_pivot_that_has_become_tiny(name, pivot):
    solver, first = strategy("linear_solver", name), sparse.csc_array([[4.0, 1], [1, 4]])
    second = first.copy()
    second.data[[0, 3]] = pivot
    factors = solver.factorize(second, solver.factorize(first, None))
    assert factors.solve(np.array([1.0, 2.0])) == pytest.approx([2, 1])


@SOLVERS
def test_singular_matrices_are_reported_or_give_huge_solutions(name):
    solver, random = strategy("linear_solver", name), np.random.default_rng(0)
    for _ in range(200):
        rows = np.append(np.arange(95), random.integers(95, size=5))
        matrix = sparse.csc_array(grid(10)[random.permutation(rows)])
        try:
            solution = solver.factorize(matrix, None).solve(random.normal(size=100))
        except BreakdownError:
            continue
        assert not np.abs(solution).max() < 1e10
