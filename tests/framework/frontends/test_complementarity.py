"""Complementarity that a model declares, in Pyomo or in an .nl file."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.mpec import Complementarity, complements

import rsqp
import rsqp.frontends.pyomo
from nl_files import as_binary, loaded, nl_text
from rsqp.cli import main
from support import solved

# The kind of the row and the bounds of x, and where x goes if the row is x − y and y is pulled.
KINDS = [(0, "3", lambda y: y), (1, "2 1", lambda y: max(y, 1)), (2, "1 3", lambda y: min(y, 3))]
KINDS += [(3, "0 1 3", lambda y: min(max(y, 1), 3))]


def projection(kind, bounds, target):
    """x complements x − y, and so is y's projection on its bounds. y is held at the target."""
    text = nl_text(2, "o5 o0 v0 n-10 n2", ["n0", "n0"], linear=[[1, -1], [0, 1], [0, 0]])
    text = text.replace("r\n1 100.5\n1 100.5\nb\n3", f"r\n5 {kind} 1\n4 {target}\nb\n{bounds}")
    return text.replace("\n2 1\n0 0\n", "\n2 1 1 0\n0 0\n", 1)


@pytest.mark.parametrize("target", [0, 2, 5])
@pytest.mark.parametrize(("kind", "bounds", "expected"), KINDS)
def test_each_kind_in_an_nl_file_and_its_duals(tmp_path, kind, bounds, expected, target):
    text, x = projection(kind, bounds, target), expected(target)
    assert solved(loaded(tmp_path, text)).x == pytest.approx([x, target], abs=1e-6)
    assert main([str(tmp_path / "model"), "-AMPL", "outlev=0"]) == 0
    with (tmp_path / "model.sol").open() as file:
        duals = parse_asl_sol_file(file).duals
    slope = 2 * (x - 10) if x == target else 0  # of the optimum, as y moves
    assert duals == pytest.approx([slope, slope], abs=1e-4)


def test_a_binary_file(tmp_path):
    problem = loaded(tmp_path, as_binary(projection(3, "0 1 3", 2)))
    assert solved(problem).x == pytest.approx([2, 2], abs=1e-6)
    assert problem.constraint_names[2:] == ["the product of g[0]"] * 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("5 1 1", "5 3 1", "lacks this bound"),
        ("5 1 1", "5 4 1", "the kind of this complementarity"),
        ("5 1 1", "5 1 0", "numbered from 1"),
        ("5 1 1", "5 1 3", "the number of the variable"),
        ("5 1 1", "2 0", "0 complementarity constraints for the header's 1"),
        ("b\n2 1", "b\n5 1 1", "the kind of these limits"),
    ],
)
def test_a_damaged_declaration_is_refused(tmp_path, old, new, words):
    with pytest.raises(rsqp.InputError, match=words):
        loaded(tmp_path, projection(1, "2 1", 2).replace(old, new))


def projecting(condition):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(-7, 4)), pyo.Param(initialize=0.0, mutable=True)
    model.cost = pyo.Objective(expr=(model.x - 10) ** 2)
    model.part = pyo.Block()
    model.part.pair = Complementarity([0, 1], rule=lambda _, i: condition(model.x + i, model.y))
    model.part.pair[1].deactivate()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda x, y: complements(x >= 1, x - y >= 0), [1, 2, 3.5]),
        (lambda x, y: complements(y - x >= 0, x <= 3), [0, 2, 3]),
        (lambda x, y: complements(x - y, pyo.inequality(1, x, 3)), [1, 2, 3]),
        (lambda x, y: complements(x == y, x), [0, 2, 3.5]),
    ],
)
def test_a_pyomo_model_is_solved_again_and_again_and_left_as_it_was(condition, expected):
    model, solver = projecting(condition), pyo.SolverFactory("rsqp")
    before = [(own.name, own.ctype, own.active) for own in model.component_objects()]
    for y, x in zip([0, 2, 3.5], expected, strict=True):
        model.y = y
        assert pyo.check_optimal_termination(solver.solve(model))
        assert model.x.value == pytest.approx(x, abs=1e-6)
    assert [(own.name, own.ctype, own.active) for own in model.component_objects()] == before
    assert len(model.dual) == 0 and not model.part.pair[1].active


@pytest.mark.parametrize("form", ["mpec.nl", "mpec.simple_nonlinear"])
def test_a_model_that_pyomo_has_transformed(form):
    model, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    model.x, model.y = pyo.Var(), pyo.Param(initialize=0.0, mutable=True)
    model.cost = pyo.Objective(expr=(model.x - 10) ** 2)
    model.pair = Complementarity(expr=complements(model.x - model.y >= 0, model.x >= 1))
    pyo.TransformationFactory(form).apply_to(model)
    for y in 0, 2, 3:
        model.y = y
        assert pyo.check_optimal_termination(solver.solve(model))
        assert model.x.value == pytest.approx(max(y, 1), abs=1e-6)


def test_a_condition_that_cannot_hold_is_named():
    model = projecting(lambda x, y: complements(x >= -9, x + 8 >= 0))
    results = pyo.SolverFactory("rsqp").solve(model, load_solutions=False)
    assert results.solver.termination_condition == "infeasible"
    assert "part.pair[0] (product)" in results.solver.message


def test_a_condition_with_too_many_limits_is_refused():
    model = projecting(lambda x, y: complements(x >= 0, pyo.inequality(1, x, 3)))
    with pytest.raises(rsqp.InputError, match=r"part\.pair\[0\] must have exactly two"):
        pyo.SolverFactory("rsqp").solve(model)
    assert model.part.pair.ctype is Complementarity and model.component("complementarity") is None
