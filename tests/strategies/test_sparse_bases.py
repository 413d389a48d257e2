"""Basis selection and repair at a size where nothing dense would do."""

import attrs
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import rsqp
from support import history, nearest, solved, with_rows

BASES = pytest.mark.parametrize("basis", ["coordinate", "orthonormal"])
SOLVERS = pytest.mark.parametrize("solver", ["superlu", "klu"])


def linear(matrix, right, target=0.0, **fields):
    size, matrix = matrix.shape[1], sparse.csr_array(matrix)
    return nearest(
        np.full(size, target),
        np.zeros(size),
        constraints=lambda x: matrix @ x - right,
        jacobian=lambda x: matrix,
        **fields,
    )


def shortest(matrix, right):
    return np.linalg.lstsq(matrix.toarray(), right)[0]


def redundant(kind, m):
    random, eye = np.random.default_rng(0), sparse.eye_array(m, format="csr")
    extra = {
        "a few copies": eye[[3, m // 2, m - 1]],
        "every row twice": -3 * eye,
        "sums of neighbours": (eye[:-1] + 0.7 * eye[1:])[::2],
        "one overall balance": sparse.csr_array(np.ones((1, m))),
        "rows of zeros": sparse.csr_array((5, m)),
    }[kind]
    mix = sparse.vstack([eye, extra], format="csr")
    return mix[random.permutation(mix.shape[0])]


@SOLVERS
@pytest.mark.parametrize(
    "kind",
    [
        "a few copies",
        "every row twice",
        "sums of neighbours",
        "one overall balance",
        "rows of zeros",
    ],
)
@pytest.mark.parametrize("name", ["vdp:N=2500", "heat:N=50", "arrow:n=4000", "pairs:n=4000"])
def test_redundant_rows(name, kind, solver):
    problem = rsqp.load_problem(name)
    mix = redundant(kind, problem.constraints(problem.x0).size)
    result = solved(with_rows(problem, mix), {"linear_solver": solver})
    assert result.fun == pytest.approx(rsqp.solve(problem).fun, rel=1e-6, abs=1e-8)
    assert result.counts["factorizations"] < 60


def test_contradictory_rows_are_named():
    problem = rsqp.load_problem("vdp:N=1000")
    doubled = with_rows(
        problem, sparse.eye_array(2000, format="csr")[np.append(np.arange(2000), 7)]
    )
    shifted = attrs.evolve(
        doubled, constraints=lambda x: doubled.constraints(x) - np.eye(1, 2001, 2000)[0]
    )
    result = rsqp.solve(shifted)
    assert result.status_name == "infeasible"
    assert set(result.violated) == {"constraints[7]", "constraints[2000]"}


@BASES
@SOLVERS
def test_a_matching_that_is_numerically_singular(basis, solver):
    # The largest entries form singular 2×2 blocks, so a small entry must become a pivot in each.
    matrix = sparse.block_diag(
        [[[1, 1, 0.1], [1, 1, -0.2]]] * 60 + [sparse.eye_array(400)], format="csr"
    )
    right = np.cos(np.arange(matrix.shape[0]))
    result = solved(linear(matrix, right), {"basis": basis, "linear_solver": solver})
    assert result.x == pytest.approx(shortest(matrix, right), abs=1e-5)


@BASES
@SOLVERS
@pytest.mark.parametrize("growth", [1.01, 1.1, 3.0])
def test_an_unstable_recurrence(basis, solver, growth):
    # x[k + 1] = growth · x[k] + 1: with x[0] as the free variable, C⁻¹N grows past any bound.
    size = 1000
    matrix = sparse.diags_array([-growth, 1.0], offsets=[0, 1], shape=(size - 1, size))
    problem = linear(matrix, np.ones(size - 1), basic_columns=np.arange(1, size))
    result = solved(problem, {"basis": basis, "linear_solver": solver})
    assert result.x == pytest.approx(shortest(matrix, np.ones(size - 1)), rel=1e-5, abs=1e-5)


@SOLVERS
@pytest.mark.parametrize("freedom", [0, 3])
def test_rows_whose_largest_entries_share_their_columns(solver, freedom):
    """As in collocation: the large entries have no matching."""
    count = 3000
    matrix = sparse.diags_array([1.0, 0.5], offsets=[0, 1], shape=(count, count + freedom)).tolil()
    matrix[np.arange(1, count, 2), np.arange(0, count, 2)] = 4.0
    matrix[:, -1] = 0.1  # a parameter
    matrix, right = sparse.csr_array(matrix), np.cos(np.arange(count))
    whole = sparse.block_array([[sparse.eye_array(count + freedom), matrix.T], [matrix, None]])
    expected = spsolve(whole.tocsc(), np.r_[np.zeros(count + freedom), right])[: count + freedom]
    result = solved(linear(matrix, right), {"linear_solver": solver})
    assert result.x == pytest.approx(expected, abs=1e-5)


@BASES
def test_a_network_whose_balances_add_up_to_zero(basis):
    nodes, random = 600, np.random.default_rng(0)
    tails = np.append(np.arange(nodes), random.integers(nodes, size=20))
    heads = np.append((np.arange(nodes) + 1) % nodes, (tails[nodes:] + 50) % nodes)
    arcs = np.arange(tails.size)
    matrix = sparse.csr_array(
        (np.repeat([1.0, -1.0], arcs.size), (np.append(tails, heads), np.tile(arcs, 2)))
    )
    right = matrix @ random.normal(size=arcs.size)
    assert solved(linear(matrix, right), {"basis": basis}).x == pytest.approx(
        shortest(matrix, right), abs=1e-5
    )


@BASES
@SOLVERS
def test_a_rank_that_grows_and_a_pattern_that_changes(basis, solver):
    # Circles, half of which have a zero gradient at the start, and so no stored entry.
    count = 150
    x0 = np.tile([0.0, 0.0, 1.0, 0.0], count // 2)

    def jacobian(x):
        matrix = sparse.csr_array((2 * x, np.arange(x.size), np.arange(0, x.size + 1, 2)))
        matrix.eliminate_zeros()
        return matrix

    problem = nearest(
        np.tile([3, 4], count),
        x0,
        constraints=lambda x: x[::2] ** 2 + x[1::2] ** 2 - 1,
        jacobian=jacobian,
    )
    result = solved(problem, {"basis": basis, "linear_solver": solver})
    assert result.x == pytest.approx(np.tile([0.6, 0.8], count), abs=1e-5)


def test_columns_change_when_c_becomes_ill_conditioned():
    circle = {"constraints": lambda x: [x @ x - 1], "jacobian": lambda x: [2 * x]}
    result, iterations = history(nearest([0, 5], [1, 0.01], **circle), "biegler1995")
    assert result.success
    assert result.x == pytest.approx([0, 1], abs=1e-6)
    assert any("basis-change" in iteration.notes for iteration in iterations)


def test_the_users_columns_are_taken():
    line = {"constraints": lambda x: [2 * x[0] + x[1] - 2], "jacobian": lambda x: [[2, 1]]}
    flat = rsqp.Problem(lambda x: 0.0, [0, 0], gradient=np.zeros_like, **line)
    assert solved(flat, "biegler1995").x == pytest.approx([1, 0])
    assert solved(attrs.evolve(flat, basic_columns=[1]), "biegler1995").x == pytest.approx([0, 2])


@pytest.mark.parametrize("columns", [[0, 1], [5], [0.5], [-1]])
def test_wrong_columns_are_refused(columns):
    with pytest.raises(rsqp.InputError, match="basic_columns"):
        rsqp.solve(attrs.evolve(rsqp.load_problem("hs7"), basic_columns=columns))


@pytest.mark.parametrize("name", ["vdp:N=3000", "heat:N=50", "vdp-path:N=3000", "arrow:n=5000"])
def test_the_order_of_variables_does_not_matter(name):
    plain, shuffled = solved(name), solved(name + ",shuffle=3")
    assert shuffled.fun == pytest.approx(plain.fun, rel=1e-7, abs=1e-10)
    assert shuffled.counts["factorizations"] <= plain.counts["factorizations"] + 1 <= 10


def test_old_factors_save_factorizations():
    reusing, fresh = (
        solved(
            "heat:N=80",
            {
                "linear_solver": "klu",
                "basis": {"name": "coordinate", "explicit": False, "reuse_factors": reuse},
            },
        )
        for reuse in (True, False)
    )
    assert reusing.x == pytest.approx(fresh.x, rel=1e-5, abs=1e-6)
    assert reusing.counts["factorizations"] < fresh.counts["factorizations"]


def test_an_old_hessian_saves_gradients():
    reusing, fresh = (
        solved("vdp:N=500", {"hessian.reuse": share, "second_derivatives": False})
        for share in (0.2, 0)
    )
    assert reusing.fun == pytest.approx(fresh.fun, rel=1e-7)
    assert reusing.counts["gradient"] < fresh.counts["gradient"]
