"""A solver or a problem in another process."""

import copy
import multiprocessing
import pickle

import pyomo.environ as pyo
import pytest

import rsqp

COPIES = [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))]


@pytest.fixture
def problem(tmp_path):
    """The point of the unit disc that is nearest to (3, 4)."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=1)
    model.disc = pyo.Constraint(expr=pyo.sqrt(model.x[0] ** 2 + model.x[1] ** 2) <= 1)
    model.cost = pyo.Objective(expr=(model.x[0] - 3) ** 2 + (model.x[1] - 4) ** 2)
    model.write(str(tmp_path / "disc.nl"))
    return rsqp.load_problem(str(tmp_path / "disc.nl"))


@pytest.mark.parametrize("copied", COPIES)
def test_a_problem_from_a_file(problem, copied):
    for _ in range(2):  # before and after its derivatives are built
        assert rsqp.solve(copied(problem)).x == pytest.approx([0.6, 0.8])
        rsqp.solve(problem)


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("config", [None, {"step": "barrier", "kkt_solver": "feral"}])
def test_a_copy_of_a_solver_goes_on_alone(problem, config, copied):
    solver = rsqp.Solver(problem, config)
    first = copied(solver).solve()
    solver.solve(constraint_upper=2)
    other = copied(solver)
    again = other.solve()
    assert again.x == pytest.approx([1.2, 1.6]) and again.nit < first.nit
    assert other.solve(constraint_upper=3).x == pytest.approx([1.8, 2.4])
    assert solver.solve().x == pytest.approx([1.2, 1.6])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_solver_that_has_used_feral_works_after_a_fork(problem):
    solver = rsqp.Solver(problem, {"step": "barrier", "kkt_solver": "feral"})
    solver.solve()
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(
        target=lambda: answers.put(solver.solve(constraint_upper=2).x), daemon=True
    )
    child.start()
    assert answers.get(timeout=60) == pytest.approx([1.2, 1.6])
    child.join()
