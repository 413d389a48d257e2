import pytest
from scipy import sparse

import rsqp
from rsqp.compare import judge
from rsqp_problems.cutest import cutest
from support import solved

REFERENCE = {name: facts for name, facts in cutest.catalogue().items() if facts["reference"]}
# No solver that we know of solves these.
UNSOLVED = {"LUBRIF", "LUBRIFC", "MANNE", "MESH", "NASH", "S365MOD"}


def verdicts(names, config):
    for name in names:
        problem = rsqp.load_problem(f"cutest:{name}")
        result = rsqp.solve(problem, config)
        verdict = judge(problem, result.x)
        assert verdict.solved or not result.success, f"false success on {name}"
        yield verdict.solved


def test_the_loader_gives_sparse_and_right_derivatives():
    problem = rsqp.load_problem("cutest:hs71")
    assert sparse.issparse(problem.jacobian(problem.x0))
    assert rsqp.check_derivatives(problem) == []
    assert solved(problem).fun == pytest.approx(17.0140173)


def test_size_parameters():
    assert solved("cutest:DTOC3,100").x.size == 299


def test_biegler1995_on_the_equality_problems():
    names = [
        n for n, facts in REFERENCE.items() if not facts["bounds"] and not facts["inequalities"]
    ]
    assert len(names) == 32
    config = {"preset": "biegler1995", "max_iterations": 1500, "max_evaluations": 800}
    assert sum(verdicts(names, config)) >= 29


def test_default_on_the_reference_set():
    assert len(REFERENCE) == 215
    assert sum(verdicts(sorted(REFERENCE.keys() - UNSOLVED), {"max_iterations": 500})) >= 206
