"""The evaluator behind .nl files and Pyomo models."""

import functools
import itertools
import tracemalloc

import casadi
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import rsqp
from nl_files import as_binary, loaded, nl_text
from rsqp.frontends._expressions import hessian, jacobian
from rsqp.frontends._expressions.tape import MAX_DEPTH
from support import run_python

SIZE = 4
UNARY = {13: "floor", 14: "ceil", 15: "fabs", 34: "logic_not", 37: "tanh", 38: "tan", 39: "sqrt"}
UNARY |= {40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos"}
UNARY |= {47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
BINARY = {0: "plus", 1: "minus", 2: "times", 3: "rdivide", 4: "fmod", 5: "power", 48: "atan2"}
BINARY |= {20: "logic_or", 21: "logic_and", 22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt"}
BINARY |= {30: "ne"}
RULES = {code: (1, getattr(casadi, name)) for code, name in UNARY.items()}
RULES |= {code: (2, getattr(casadi, name)) for code, name in BINARY.items()}
RULES |= {
    6: (2, lambda a, b: casadi.fmax(a - b, 0)),
    16: (1, lambda a: -a),
    35: (3, casadi.if_else),
    79: (1, lambda a: 1 / (1 + casadi.exp(-a))),
    80: (2, lambda a, b: casadi.sign(a) * casadi.fabs(a) ** b),
    11: (0, lambda *a: functools.reduce(casadi.fmin, a)),
    12: (0, lambda *a: functools.reduce(casadi.fmax, a)),
    54: (0, lambda *a: sum(a)),
}
COMMON = [0, 1, 2, 2, 2, 3, 5, 16, 41, 54]
PATHS = {  # thresholds that send a small model down the paths of large ones
    "listed": {},
    "dense product": {"LISTED": -1, "LISTED_PER_PAIR": 0, "BLAS_GAIN": 10**9},
    "sparse product": {"LISTED": -1, "LISTED_PER_PAIR": 0, "BLAS_GAIN": 0},
    "large sparse product": {"LISTED": -1, "LISTED_PER_PAIR": 0, "BLAS_GAIN": 0, "DENSE": 2},
    "reverse": {"CHEAP": -1, "CHEAP_PER_EDGE": 0},
}


def expression(random, symbols, point, depth):
    """Its text, CasADi's expression and its value. It is defined at the point, and smooth there."""
    if not depth or random.random() < 0.1:
        if random.random() < 0.3:
            number = float(random.choice([2.0, 3.0, 1.0, -1.0, 0.5, random.uniform(-2, 2)]))
            return f"n{number}", casadi.SX(number), number
        index = random.integers(len(symbols))
        return f"v{index}", symbols[index], point[index]
    while True:
        code = int(random.choice(COMMON if random.random() < 0.5 else list(RULES)))
        fixed, rule = RULES[code]
        count = fixed or int(random.integers(1, 5))
        parts = (expression(random, symbols, point, depth - 1) for _ in range(count))
        texts, operands, values = zip(*parts, strict=True)
        near = [np.array(values) + shift for shift in (0, 0.02, -0.02)]
        found = [float(rule(*map(casadi.DM, own))) for own in near]
        is_tied = code in (6, 11, 12) and len(set(np.round(values, 9))) < count
        is_tame = np.isfinite(found).all() and max(map(abs, found)) < 20 and np.ptp(found) < 0.5
        if is_tame and not is_tied and (code not in (4, 15, 80) or abs(found[0]) > 1e-3):
            return (
                " ".join([f"o{code}", *[str(count)] * (not fixed), *texts]),
                rule(*operands),
                found[0],
            )


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), is_binary=st.booleans())
def test_random_graphs_agree_with_casadi(tmp_path_factory, path, seed, is_binary):
    random, x = np.random.default_rng(seed), casadi.SX.sym("x", SIZE)
    start = random.uniform(0.2, 1.8, SIZE) * random.choice([1, 1, -1], SIZE)
    symbols, point, defined = casadi.vertsplit(x), list(start), []
    for _ in range(random.integers(4)):
        text, body, value = expression(random, symbols, point, 2)
        terms = {int(j): random.uniform(-1, 1) for j in random.integers(len(point), size=2)[1:]}
        terms = terms if random.random() < 0.5 else {}
        defined.append((text, terms))
        symbols.append(body + sum(a * symbols[j] for j, a in terms.items()))
        point.append(value + sum(a * point[j] for j, a in terms.items()))
    texts, bodies, _ = zip(*(expression(random, symbols, point, 3) for _ in range(4)), strict=True)
    linear = random.uniform(-1, 1, (4, SIZE)) * (random.random((4, SIZE)) < 0.4)
    rows, weights = casadi.vertcat(*bodies) + linear @ x, random.uniform(-1, 1, 3)
    second = casadi.hessian(casadi.dot(rows, np.append(weights, 1)), x)[0]
    truth = casadi.Function("truth", [x], [rows, casadi.jacobian(rows, x), second])(start)
    values, slopes, bends = (part.full() for part in truth)
    assume(np.isfinite(slopes).all() and np.isfinite(bends).all())

    text = nl_text(SIZE, texts[-1], texts[:-1], defined, linear)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in PATHS[path].items():
            patch.setattr(jacobian if "CHEAP" in name else hessian, name, value)
        problem = loaded(tmp_path_factory.getbasetemp(), as_binary(text) if is_binary else text)
        found = np.append(problem.constraints(start), problem.objective(start))
        assert found == pytest.approx(values.ravel(), rel=1e-9, abs=1e-10)
        found = np.vstack([problem.jacobian(start).toarray(), problem.gradient(start)])
        assert found == pytest.approx(slopes, rel=1e-8, abs=1e-9)
        matrix = problem.hessian(start, weights)
        assert isinstance(matrix, LinearOperator) == (path == "reverse")
        assert matrix @ np.eye(SIZE) == pytest.approx(bends, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("path", ["listed", "reverse"])
@pytest.mark.parametrize(
    ("branch", "slope", "bend"),
    [
        ("o35 o29 v0 n0 o39 v0 o2 v0 v1", [3, 0], [[0, 1], [1, 0]]),  # if x > 0 then √x else x y
        ("o35 o29 v0 n0 o43 o1 v0 n1 o5 v1 n2", [0, 6], [[0, 0], [0, 2]]),
        ("o35 o29 v0 n0 o2 v2 v2 o5 v1 n2", [0, 6], [[0, 0], [0, 2]]),  # a defined variable
        ("o35 o39 v0 v0 o5 v1 n2", [0, 6], [[0, 0], [0, 2]]),  # in the condition
        ("o12 2 o39 v0 o5 v1 n2", [0, 6], [[0, 0], [0, 2]]),
        ("o12 2 o5 v0 n1.5 o5 v1 n2", [0, 6], [[0, 0], [0, 2]]),  # only the bend is infinite
        ("o11 3 o3 n1 v0 v1 n7", [0, 1], [[0, 0], [0, 0]]),
        ("o0 o6 o39 v0 n1 v1", [0, 1], [[0, 0], [0, 0]]),
        ("o0 o2 n0 o43 v0 v1", [0, 1], [[0, 0], [0, 0]]),
        ("o5 o16 v1 o0 n1 n1", [0, 6], [[0, 0], [0, 2]]),  # a constant exponent, not yet a number
    ],
)
def test_a_branch_not_taken_spoils_nothing(tmp_path, monkeypatch, path, branch, slope, bend):
    for name, value in PATHS[path].items():
        monkeypatch.setattr(jacobian, name, value)
    problem = loaded(tmp_path, nl_text(2, branch, [branch], [("o3 n1 o39 v0", {})]))
    x = np.array([0.0, 3.0])
    assert problem.gradient(x).tolist() == problem.jacobian(x).toarray()[0].tolist() == slope
    assert (problem.hessian(x, np.ones(1)) @ np.eye(2) / 2).tolist() == bend


def by_differences(gradient, x, step=1e-6):
    """One-sided and of second order, so that it holds at an edge too."""
    moves = step * np.eye(x.size)
    changes = [4 * gradient(x + move) - gradient(x + 2 * move) - 3 * gradient(x) for move in moves]
    return np.array(changes) / (2 * step)


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32), failure=st.sampled_from(["o39", "o43", "o53", "o3 n1 o39"]))
def test_an_undefined_branch_leaves_the_hessian_of_the_rest(tmp_path_factory, seed, failure):
    random, x = np.random.default_rng(seed), casadi.SX.sym("x", SIZE)
    start = np.append(random.uniform(0.2, 1.8, SIZE), -2.0)
    text, body, _ = expression(random, casadi.vertsplit(x), list(start[:SIZE]), 3)
    bends = casadi.Function("bends", [x], [casadi.hessian(body, x)[0]])(start[:SIZE]).full()
    assume(np.isfinite(bends).all())
    branch = f"o35 o29 v{SIZE} n0 {failure} v{SIZE} n0"
    problem = loaded(tmp_path_factory.getbasetemp(), nl_text(SIZE + 1, f"o0 {text} {branch}"))
    found = problem.hessian(start, np.zeros(0)) @ np.eye(SIZE + 1)
    assert found == pytest.approx(np.pad(bends, (0, 1)), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "x", "first_bend"),
    [
        ("o0 o3 n1 v0 o35 o29 v1 n0 o39 v1 n0", [0.5, -1], 16),  # 1/x + (√y if y > 0 else 0)
        ("o0 o48 n1 v0 o35 o29 v1 n0 o43 v1 n0", [1, -1], 0.5),
        ("o0 o5 n2 v0 o35 o29 v1 n0 o39 v1 n0", [0, -1], np.log(2) ** 2),
        ("o0 o5 v0 o0 n1 n1 v1", [0, 1], 2),  # at a base of zero
        ("o0 o5 v0 o0 n1 n2 o2 v0 v1", [0, 1], 0),
    ],
)
def test_hessians_at_edges_agree_with_differences(tmp_path, text, x, first_bend):
    problem, x = loaded(tmp_path, nl_text(2, text)), np.array(x, dtype=float)
    found = problem.hessian(x, np.zeros(0)) @ np.eye(2)
    assert found[0, 0] == pytest.approx(first_bend)
    assert found == pytest.approx(by_differences(problem.gradient, x), abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        *(f"o35 o{code} o43 v0 n5 n1 n2" for code in (22, 23, 24, 28, 29, 30)),
        "o35 o43 v0 n1 n2",
        "o35 o34 o43 v0 n1 n2",
        "o35 o20 o22 o43 v0 n5 n1 n1 n2",
        "o35 o21 n1 o22 o43 v0 n5 n1 n2",
        "o11 2 o43 v0 n5",
        "o12 2 n5 o43 v0",
        "o6 o43 v0 n5",
        "o5 n1 o43 v0",
        "o5 o43 v0 n0",
    ],
)
def test_an_undefined_condition_or_argument_is_undefined(tmp_path, text):
    problem = loaded(tmp_path, nl_text(1, text))
    assert np.isnan(problem.objective(np.array([-3.0])))
    assert np.isfinite(problem.objective(np.array([3.0])))


@pytest.mark.parametrize(
    ("condition", "value"), [("o21 o29 v0 n0 o22 o43 v0 n5", 2), ("o20 o23 v0 n0 o22 o43 v0 n5", 1)]
)
def test_the_first_condition_guards_the_second(tmp_path, condition, value):
    problem = loaded(tmp_path, nl_text(1, f"o35 {condition} n1 n2"))
    assert problem.objective(np.array([-3.0])) == value


def test_a_branch_that_is_taken_still_fails(tmp_path):
    problem = loaded(tmp_path, nl_text(1, "o35 o28 v0 n0 o39 v0 v0"))
    assert problem.gradient(np.zeros(1))[0] == np.inf


def test_patterns_do_not_depend_on_the_point(tmp_path):
    problem = loaded(tmp_path, nl_text(3, "o2 v0 o5 v1 n3", ["o2 v0 v2"]))
    matrices = [(problem.jacobian(x), problem.hessian(x, x[:1])) for x in (np.zeros(3), np.ones(3))]
    for zeros, ones in zip(*matrices, strict=True):
        assert not zeros.data.any() and ones.data.all()
        assert zeros.indices is ones.indices and zeros.indptr is ones.indptr


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_chain_of_400_000_additions(tmp_path, side):
    count = 400_000
    terms = [f"v{i % 7}" for i in range(count)]
    chain = "o0 " * count + "o41 v0 " + " ".join(terms)
    if side == "right":
        chain = " ".join(f"o0 {term}" for term in terms) + " o41 v0"
    problem, x = loaded(tmp_path, nl_text(7, chain)), np.arange(7.0)
    uses = np.bincount(np.arange(count) % 7)
    assert problem.objective(x) == uses @ x
    assert problem.gradient(x) == pytest.approx(uses + np.eye(7)[0])


def test_a_chain_of_defined_variables_adds_no_depth(tmp_path):
    count = 3 * MAX_DEPTH
    defined = [(f"o0 v{i} o5 v0 n2", {0: 1}) for i in range(count)]
    problem = loaded(tmp_path, nl_text(1, f"v{count}", defined=defined))
    assert problem.gradient(np.ones(1))[0] == 3 * count + 1


def test_the_limit_on_depth(tmp_path):
    problem, x = loaded(tmp_path, nl_text(1, "o41 " * MAX_DEPTH + "v0")), 1.0
    for _ in range(MAX_DEPTH):
        x = np.sin(x)
    assert problem.objective(np.ones(1))[0] == pytest.approx(x)
    with pytest.raises(rsqp.InputError, match=r"model\.nl: .* more than 10,000 deep"):
        loaded(tmp_path, nl_text(1, "o41 " * (MAX_DEPTH + 1) + "v0"))


def squared_sum(size):
    """(Σ x)² + Σ (x − 1)², and its Hessian times a vector."""
    squares = " ".join(f"o5 o0 v{j} n-1 n2" for j in range(size))
    total = f"o54 {size} " + " ".join(f"v{j}" for j in range(size))
    return nl_text(size, f"o54 {size + 1} o5 {total} n2 {squares}"), lambda v: 2 * (v + v.sum())


def variance(size):
    """Σ (x − mean)², in which every term depends on every variable."""
    squares = " ".join(f"o5 o1 v{j} v{size} n2" for j in range(size))
    mean = "n0", dict.fromkeys(range(size), 1 / size)
    return nl_text(size, f"o54 {size} {squares}", defined=[mean]), lambda v: 2 * (v - v.mean())


@pytest.mark.parametrize("model", [squared_sum, variance])
def test_a_large_dense_hessian_is_an_operator(tmp_path, model):
    size = 20_000
    (text, times), vector = model(size), np.random.default_rng(0).random(size)
    tracemalloc.start()
    problem = loaded(tmp_path, text)
    product = problem.hessian(problem.x0, np.zeros(0)) @ np.stack([vector, -vector], 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 4 and problem.hessian_sparsity() is None
    assert pytest.approx(np.array([times(vector), -times(vector)])) == product.T


def test_a_full_hessian_without_constraints_is_solved(tmp_path):
    result = rsqp.solve(loaded(tmp_path, squared_sum(3000)[0]))
    assert result.success and result.x == pytest.approx(1 / 3001, abs=1e-6)


def test_max_time_ends_the_set_up(tmp_path, monkeypatch):
    problem = loaded(tmp_path, nl_text(1, "o41 " * 1000 + "v0", start=[1]))
    ticks = itertools.count()
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks) / 100)
    result = rsqp.solve(problem, {"max_time": 1})
    assert result.status_name == "time_limit" and next(ticks) < 200
    monkeypatch.undo()
    assert rsqp.solve(problem).success


def test_ctrl_c_in_the_set_up_loses_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    problem = loaded(tmp_path, nl_text(1, "o45 v0", start=[1]))
    with monkeypatch.context() as patch:
        patch.setattr(jacobian, "accumulation", interrupt)
        assert rsqp.solve(problem).status_name == "stopped"
    assert rsqp.solve(problem).fun == pytest.approx(1)


def test_files_and_pyomo_need_no_casadi(tmp_path):
    loaded(tmp_path, nl_text(1, "o45 o0 v0 n1"))
    script = """
import sys
sys.modules["casadi"] = None
import pyomo.environ as pyo, rsqp.frontends.pyomo
model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=pyo.cosh(model.x - 2))
pyo.SolverFactory("rsqp").solve(model)
print(round(model.x.value, 4), rsqp.solve(rsqp.load_problem("model.nl")).x.round(4))
"""
    assert run_python("-c", script, cwd=tmp_path).stdout == "2.0 [-1.]\n"
