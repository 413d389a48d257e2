"""External functions, compiled and in Python, and grey boxes."""

import math
import pickle
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces import external_grey_box as grey
from scipy import sparse

import rsqp
import rsqp.frontends.pyomo
from nl_files import as_binary, loaded, nl_text
from rsqp.frontends._pyomo.model import Translation
from support import ROOT


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    if not (compiler := shutil.which("cc") or shutil.which("gcc")):
        pytest.skip("no C compiler")

    def built(*flags):
        path = tmp_path_factory.mktemp("with space") / "functions.so"
        source = ROOT / "tests" / "data" / "functions.c"
        subprocess.run(
            [compiler, "-shared", "-fPIC", *flags, source, "-o", path, "-lm"], check=True
        )
        return str(path)

    return built


@pytest.fixture(scope="module")
def library(build):
    return build()


def solved(model):
    solver = pyo.SolverFactory("rsqp")
    assert pyo.check_optimal_termination(solver.solve(model)), solver.result.message
    return solver.result


@pytest.mark.parametrize("form", [str, as_binary])
def test_compiled_functions_agree_with_the_same_algebra(tmp_path, monkeypatch, library, form):
    monkeypatch.setenv("AMPLFUNC", f"\n{library}\n")
    calls = "f0~3 v0 o2 v0 v1 v2", "f0~3 v1 v0 n2", "f1~5 v0 h5:a~#~b v1 h0: o44 v2"
    algebra = [
        "o2 o2 n3 v0 o2 o5 o2 v0 v1 n2 o5 v2 n3",
        "o2 n24 o2 v1 o5 v0 n2",
        "o0 o43 v0 o2 n5 o43 v1",
    ]
    text = nl_text(3, calls[0], calls[1:], functions=["monomial", "weighted_logs"])
    ours, truth = (
        loaded(tmp_path, form(text)),
        loaded(tmp_path, nl_text(3, algebra[0], algebra[1:])),
    )
    x, weights = np.array([0.7, 1.3, -0.4]), np.array([2.0, -3.0])
    for read in (
        lambda p: p.objective(x),
        lambda p: p.constraints(x),
        lambda p: p.gradient(x),
        lambda p: p.jacobian(x).toarray(),
        lambda p: p.hessian(x, weights).toarray(),
    ):
        assert read(ours) == pytest.approx(read(truth))


def test_a_file_alone_loads_no_library(tmp_path, monkeypatch, library):
    monkeypatch.delenv("AMPLFUNC", raising=False)
    monkeypatch.chdir(tmp_path)
    shutil.copy(library, tmp_path / "amplfunc.dll")  # where AMPL's own reader would look
    monkeypatch.setattr("ctypes.CDLL", lambda *_: pytest.fail("a library is loaded"))
    for name in ("monomial", "./amplfunc.dll"):
        with pytest.raises(rsqp.InputError, match=f"line 13: .*'{name}'. Set .* AMPLFUNC"):
            loaded(tmp_path, nl_text(1, "f0~3 v0 v0 v0", functions=[name]))


@pytest.mark.parametrize(
    ("name", "call", "words"),
    [
        ("monomal", "f0~1 v0", "Did you mean 'monomial'"),
        ("monomial", "f0~1 v0", "takes 3 arguments, and is given 1"),
        ("monomial", "f0~3 v0 v0 h1:a", "takes no strings"),
        ("monomial", "f1~3 v0 v0 v0", "function's index is 1"),
        ("monomial", "o41 h1:a", "no function's argument"),
    ],
)
def test_a_wrong_call_is_refused(tmp_path, monkeypatch, library, name, call, words):
    monkeypatch.setenv("AMPLFUNC", f'"{library}"')
    with pytest.raises(rsqp.InputError, match=words):
        loaded(tmp_path, nl_text(1, call, functions=[name]))


def test_a_library_that_cannot_be_loaded_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", str(tmp_path / "absent.so"))
    with pytest.raises(rsqp.InputError, match=r"cannot load the function library .*absent\.so"):
        loaded(tmp_path, nl_text(1, "f0~1 v0", functions=["f"]))


def test_a_compiled_function_in_pyomo_and_its_error_message(library):
    model = pyo.ConcreteModel()
    model.logs = pyo.ExternalFunction(library=library, function="weighted_logs")
    x = model.x = pyo.Var(initialize=30)  # Newton's first step leaves the domain
    model.cost = pyo.Objective(expr=x - model.logs("dé\nà", x))
    solved(model)
    assert x.value == pytest.approx(6)
    x.value = -2
    message = pyo.SolverFactory("rsqp").solve(model).solver.message
    assert "weighted_logs(-2) fails: no logarithm of -2" in message
    model.cost.expr = pyo.Expr_if(x >= 0, model.logs(x), (x + 3) ** 2)
    solved(model)
    assert x.value == pytest.approx(-3)


def test_each_function_comes_from_its_own_library(build, library):
    model = pyo.ConcreteModel()
    model.logs = pyo.ExternalFunction(library=library, function="weighted_logs")
    model.x = pyo.Var(initialize=1)
    for path, scale in ((build("-DSCALE=5"), 5), (library, 3)):
        model.monomial = pyo.ExternalFunction(library=path, function="monomial")
        model.row = pyo.Constraint(expr=model.monomial(model.x, 1, 1) == 30)
        model.cost = pyo.Objective(expr=model.logs(model.x))
        solved(model)
        assert model.x.value == pytest.approx(30 / scale)
        del model.monomial, model.row, model.cost


def cosh_of(kind, library):
    def together(arguments, order, fixed):
        return math.cosh(arguments[0]), np.sinh(arguments), None

    callbacks = math.cosh, lambda a, _: (math.sinh(a[0]),), lambda a, _: [math.cosh(a[0])]
    if kind.startswith("cosh"):
        return pyo.ExternalFunction(library=library(), function=kind)
    return (
        pyo.ExternalFunction(fgh=together)
        if kind == "fgh"
        else pyo.ExternalFunction(*callbacks[: int(kind)])
    )


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        ("1", 0),
        ("2", 1),
        ("3", 2),
        ("fgh", 1),
        ("cosh_without_hessian", 1),
        ("cosh_without_gradient", 0),
    ],
)
def test_missing_derivatives_are_done_without(request, kind, order):
    model = pyo.ConcreteModel()
    model.cosh = cosh_of(kind, lambda: request.getfixturevalue("library"))
    x = model.x = pyo.Var(range(40), initialize=1, bounds=(0.1, None))
    model.rows = pyo.Constraint(range(39), rule=lambda m, i: m.cosh(x[i]) == 2 + x[39] + i / 10)
    model.cost = pyo.Objective(expr=(x[39] - 0.5) ** 2)
    problem = Translation(model, {}).problem
    assert callable(problem.gradient)
    assert (callable(problem.jacobian), callable(problem.hessian)) == (order > 0, order > 1)
    solved(model)
    expected = [*np.arccosh(2.5 + np.arange(39) / 10), 0.5]
    assert [v.value for v in x.values()] == pytest.approx(expected, abs=1e-6)


def test_python_functions_with_strings_and_constants():
    def product(a, word, b):
        return a * b * b * len(word)

    def gradient(arguments, fixed):
        (a, word, b), seen = arguments, flags.add(tuple(fixed))
        return [b * b * len(word), seen, 2 * a * b * len(word)]

    def hessian(arguments, fixed):
        a, word, b = arguments
        return [0, 0, 0, 2 * b * len(word), 0, 2 * a * len(word)]

    model, flags = pyo.ConcreteModel(), set()
    model.product = pyo.ExternalFunction(product, gradient, hessian)
    model.other = pyo.ExternalFunction(
        lambda a: a**3, lambda a, _: [3 * a[0] ** 2], lambda a, _: [6 * a[0]]
    )
    x, y = model.x, model.y = pyo.Var(initialize=2), pyo.Var(initialize=3)
    body = model.product(x, "abc", x * y) + model.product(5, "a", y) + model.other(y)
    model.cost = pyo.Objective(expr=body)
    problem = Translation(model.clone(), {}).problem
    assert problem.objective(problem.x0)[0] == 216 + 45 + 27
    assert rsqp.check_derivatives(problem) == []
    assert flags == {(False, True, False), (True, True, False)}


def test_a_python_function_is_differenced_within_the_bounds_and_only_where_needed():
    calls = []
    model = pyo.ConcreteModel()
    model.f = pyo.ExternalFunction(lambda a: calls.append(a) or a + a**2)
    x = model.x = pyo.Var(range(100), bounds=(0, 1), initialize=0.5)
    model.cost = pyo.Objective(expr=sum(model.f(v) for v in x.values()))
    result = solved(model)
    assert result.fun == pytest.approx(0, abs=1e-6) and 0 <= min(calls) <= max(calls) <= 1
    assert len(calls) < 10 * result.counts["objective"]


def test_a_domain_error_shortens_the_step_and_a_bug_is_raised():
    model = pyo.ConcreteModel()
    model.log = pyo.ExternalFunction(math.log, lambda a, _: [1 / a[0]])
    model.x = pyo.Var(initialize=0.5)
    model.row = pyo.Constraint(expr=model.log(model.x) == -9)
    solved(model)
    assert model.x.value == pytest.approx(math.exp(-9))
    model.bug = pyo.ExternalFunction(lambda a: {}["key"])
    model.cost = pyo.Objective(expr=model.bug(model.x))
    with pytest.raises(KeyError):
        solved(model)


class Values(grey.ExternalGreyBoxModel):
    """a² = b, with the output a b k."""

    def input_names(self):
        return ["a", "b", "k"]

    def equality_constraint_names(self):
        return ["square"]

    def output_names(self):
        return ["product"]

    def set_input_values(self, values):
        self.a, self.b, self.k = values

    def evaluate_equality_constraints(self):
        return np.array([self.a**2 - self.b])

    def evaluate_outputs(self):
        return np.array([self.a * self.b * self.k])


class Slopes(Values):
    def evaluate_jacobian_equality_constraints(self):
        return sparse.coo_matrix([[2 * self.a, -1, 0]])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([[self.b * self.k, self.a * self.k, self.a * self.b]])


class Bends(Slopes):
    def set_equality_constraint_multipliers(self, values):
        (self.first,) = values

    def set_output_constraint_multipliers(self, values):
        (self.second,) = values

    def evaluate_hessian_equality_constraints(self):
        return sparse.coo_matrix(np.diag([2 * self.first, 0, 0]))

    def evaluate_hessian_outputs(self):
        rows = [[0, 0, 0], [self.k, 0, 0], [self.b, self.a, 0]]
        return sparse.coo_matrix(self.second * np.array(rows))


class Costly(Bends):
    def has_objective(self):
        return True

    def evaluate_objective(self):
        return (self.a - 3) ** 2

    def evaluate_grad_objective(self, out=None):
        return np.array([2 * (self.a - 3), 0, 0])

    def evaluate_hessian_objective(self):
        return sparse.coo_matrix(np.diag([2.0, 0, 0]))


def with_boxes(external, count):
    model = pyo.ConcreteModel()
    model.box = grey.ExternalGreyBoxBlock(range(count))
    for box in model.box.values():
        box.set_external_model(external)
        for variable in box.inputs.values():
            variable.value = 1
        box.inputs["k"].fix(2)
    return model


@pytest.mark.parametrize("kind", [Values, Slopes, Bends])
def test_grey_boxes_that_share_a_model(kind, tmp_path):
    model = with_boxes(kind(), 3)
    model.box[2].deactivate()
    model.box[1].cap = pyo.Constraint(expr=model.box[1].inputs["a"] <= 1.5)
    model.cost = pyo.Objective(
        expr=sum((model.box[i].outputs["product"] - 16) ** 2 for i in (0, 1))
    )
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    problem = Translation(model, {}).problem
    assert callable(problem.hessian) == (kind is Bends) and rsqp.check_derivatives(problem) == []
    solved(model)
    found = [box.inputs[name].value for box in model.box.values() for name in "ab"]
    assert found == pytest.approx([2, 4, 1.5, 2.25, 1, 1], abs=1e-5)
    assert model.dual[model.box[1].cap] == pytest.approx(2 * (6.75 - 16) * 13.5, rel=1e-4)
    assert model.box.ctype is grey.ExternalGreyBoxBlock


@pytest.mark.parametrize(
    ("gain", "expected"), [(None, 3), (pyo.minimize, 2.5), (pyo.maximize, 3.5)]
)
def test_a_grey_box_with_a_cost(gain, expected):
    model = with_boxes(Costly(), 1)
    a = model.box[0].inputs["a"]
    if gain:
        model.gain = pyo.Objective(expr=a, sense=gain)
    assert rsqp.check_derivatives(Translation(model, {}).problem) == []
    solved(model)
    assert a.value == pytest.approx(expected, abs=1e-5)


def test_a_grey_box_with_a_fixed_output_is_named_when_it_cannot_hold():
    model = with_boxes(Slopes(), 1)
    model.box[0].outputs["product"].fix(54)
    solved(model)
    assert model.box[0].inputs["a"].value == pytest.approx(3)
    model.box[0].inputs["b"].fix(-1)
    ending = pyo.SolverFactory("rsqp").solve(model).solver
    assert ending.termination_condition == "infeasible"
    assert "box[0].equality_constraints[square]" in ending.message


def test_a_compiled_function_in_a_sweep(library):
    model, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    model.logs = pyo.ExternalFunction(library=library, function="weighted_logs")
    model.p, model.x = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=1)
    model.cost = pyo.Objective(expr=model.x - model.logs("abc", model.p * model.x) * model.p)
    model.cost.expr += model.logs(model.p)
    for p in 1, 1.5, 2, 2.5:
        model.p.set_value(p)
        solver.solve(model)
        assert solver.result.fun == pytest.approx(pyo.value(model.cost))
        assert model.x.value == pytest.approx(solved(model.clone()).x[0], rel=1e-5)


def test_a_problem_with_a_compiled_function_can_be_pickled(library, tmp_path, monkeypatch):
    model = pyo.ConcreteModel()
    model.logs = pyo.ExternalFunction(library=library, function="weighted_logs")
    model.x = pyo.Var(initialize=3)
    model.cost = pyo.Objective(expr=model.x - model.logs("abcde", model.x))
    model.write(str(tmp_path / "logs.nl"))
    monkeypatch.setenv("AMPLFUNC", library)
    problem = pickle.loads(pickle.dumps(rsqp.load_problem(str(tmp_path / "logs.nl"))))
    assert rsqp.solve(problem).x == pytest.approx(solved(model).x)
