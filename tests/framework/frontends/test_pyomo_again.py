"""One Pyomo solver object on a model that changes: it must never solve a stale model."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.contrib.solver.common.factory import SolverFactory as NewerFactory

import rsqp.frontends.pyomo
from rsqp.frontends._pyomo import model as translating
from rsqp.frontends._pyomo.kept import Kept

TIGHT = {"tol": 1e-9}


@pytest.fixture
def writes(monkeypatch):
    """A list that grows each time that Pyomo's writer is run."""
    calls, write = [], translating.NLWriter.write
    monkeypatch.setattr(
        translating.NLWriter, "write", lambda *a, **k: calls.append(1) or write(*a, **k)
    )
    return calls


def convex():
    """It stays strictly convex and feasible under every edit below."""
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=range(4))
    m.target = pyo.Param(m.I, initialize=lambda m, i: 1.0 + i, mutable=True)
    for name, value in {"price": 0.5, "room": 6.0, "cap": 2.0, "power": 2.0}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.x = pyo.Var(m.I, initialize=0.5, bounds=(-3, 3))
    m.slack, m.feed = pyo.Var(initialize=0), pyo.Var(initialize=0.3)
    m.x[3].setub(m.cap)
    m.feed.fix()
    m.extra = pyo.Expression(expr=m.price * pyo.exp(m.x[0]))
    m.twice = pyo.Expression(expr=2 * m.feed)
    m.balance = pyo.Constraint(expr=m.x[0] + m.price * m.x[1] <= m.twice + m.slack)
    m.disc = pyo.Constraint(expr=sum(m.x[i] ** 2 for i in m.I) - m.slack <= m.room)
    m.each = pyo.Constraint(m.I, rule=lambda m, i: (None, m.x[i] - m.slack, m.target[i] / 2))
    m.part = pyo.Block()
    m.part.gap = pyo.Constraint(expr=m.x[2] - m.x[1] <= m.slack + m.feed - 1)
    m.cuts = pyo.ConstraintList()
    squares = sum((m.x[i] - m.target[i]) ** 2 for i in range(4)) + m.feed**2 + 3 * m.slack**2
    m.cost = pyo.Objective(expr=squares + m.extra + (m.x[1] + 4) ** m.power / 9)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def toggle(component):
    component.deactivate() if component.active else component.activate()


def replace(block, name, component):
    block.del_component(name)
    block.add_component(name, component)


def turn_round(m):
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize if m.cost.is_minimizing() else pyo.minimize


def scale(m, i, v):
    if m.component("scaling_factor") is None:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[i]] = 1 + 10 * v


# Each gets the model, an index, and a number between 0 and 1.
OF_NUMBERS = [
    lambda m, i, v: None,
    lambda m, i, v: m.target[i].set_value(4 * v - 1),
    lambda m, i, v: m.price.set_value(v * (i > 0)),
    lambda m, i, v: m.room.set_value(1 + 8 * v if i else np.inf),
    lambda m, i, v: m.cap.set_value(v),
    lambda m, i, v: m.power.set_value(1 + 2 * v),
    lambda m, i, v: m.feed.set_value(v),
    lambda m, i, v: m.x[i].setub(v),
    lambda m, i, v: m.x[i].setub(m.cap),
    lambda m, i, v: m.x[i].setlb(-v),
    lambda m, i, v: m.x[i].set_value(v, skip_validation=True),
    lambda m, i, v: setattr(m.x[i], "domain", pyo.NonPositiveReals if v < 0.5 else pyo.Reals),
]
OF_STRUCTURE = [
    lambda m, i, v: m.x[i].fix(v, skip_validation=True),
    lambda m, i, v: m.x[i].unfix(),
    lambda m, i, v: m.feed.unfix() if m.feed.fixed else m.feed.fix(v),
    lambda m, i, v: m.extra.set_value(v * m.x[i] ** 4 + m.price * m.x[0]),
    lambda m, i, v: m.twice.set_value(m.feed * v - m.cap),
    lambda m, i, v: m.disc.set_value(m.x[i] ** 2 - m.slack <= v * m.room + m.cap),
    lambda m, i, v: toggle(m.disc),
    lambda m, i, v: toggle(m.each),
    lambda m, i, v: toggle(m.each[i]),
    lambda m, i, v: toggle(m.part),
    lambda m, i, v: m.cuts.add(m.x[i] <= m.slack - v * m.cap),
    lambda m, i, v: m.cuts.clear(),
    lambda m, i, v: replace(m.part, "gap", pyo.Constraint(expr=m.x[i] + v <= m.slack)),
    lambda m, i, v: turn_round(m),
    scale,
]
EDITS = st.tuples(
    st.one_of(*[st.sampled_from(OF_NUMBERS)] * 2, st.sampled_from(OF_STRUCTURE)),
    st.integers(0, 3),
    st.integers(1, 9).map(lambda tenths: tenths / 10),
)


def outcome(solver, model):
    assert pyo.check_optimal_termination(solver.solve(model, options=TIGHT)), solver.result.message
    return [pyo.value(own) for own in (model.cost, model.slack, model.feed, *model.x.values())]


@settings(max_examples=60)
@given(st.lists(EDITS, min_size=3, max_size=10))
def test_each_edit_gives_what_a_fresh_solver_does(edits):
    model, solver = convex(), pyo.SolverFactory("rsqp")
    for _ in range(2):
        outcome(solver, model)
    for edit, index, number in edits:
        edit(model, index, number)
        expected = outcome(pyo.SolverFactory("rsqp"), model.clone())
        assert outcome(solver, model) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("edit", OF_NUMBERS + OF_STRUCTURE)
def test_an_edit_of_a_model_that_is_in_use(edit):
    model, solver = convex(), pyo.SolverFactory("rsqp")
    for step in range(7):
        model.price.set_value(0.5 + step / 10)
        if step >= 3:
            edit(model, step % 4, step / 10)
        fresh = model.clone()
        expected = outcome(pyo.SolverFactory("rsqp"), fresh)
        assert outcome(solver, model) == pytest.approx(expected, abs=1e-5)
        duals = {row.name: dual for row, dual in fresh.dual.items() if abs(dual) > 1e-3}
        assert {row.name for row in model.dual} >= duals.keys()


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewerFactory])
def test_a_sweep_is_written_twice_and_goes_on_from_each_solution(factory, writes):
    model, solver, steps = convex(), factory("rsqp"), []
    for step in range(6):
        model.target[1].set_value(2 + step / 100)
        model.feed.fix(0.3 + step / 100)
        model.x[2].setub(2 - step / 100)
        solver.solve(model)
        steps.append(solver.result.nit)
    assert len(writes) == 2 and max(steps[1:]) < steps[0]
    fresh = model.clone()
    factory("rsqp").solve(fresh)
    for row in model.dual:
        assert model.dual[row] == pytest.approx(
            fresh.dual[fresh.find_component(row.name)], abs=1e-4
        )


def test_two_models_in_turn_are_both_kept(writes):
    models, solver = [convex(), convex()], pyo.SolverFactory("rsqp")
    for step in range(10):
        models[step % 2].price.set_value(0.5 + step / 10)
        solver.solve(models[step % 2])
    assert len(writes) == 4


def test_a_new_start_leads_to_its_own_minimum():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    m.x = pyo.Var()
    m.wells = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    for start in 2, 3, -2, 2, -0.5:
        m.x.set_value(start)
        solver.solve(m)
        assert m.x.value == pytest.approx(np.sign(start), abs=1e-6)


def test_new_options_count():
    model, solver = convex(), pyo.SolverFactory("rsqp")
    for step in "reduced-qp", "reduced-qp", "reduced-qp", "barrier":
        model.price.set_value(model.price.value + 0.1)
        solver.solve(model, options={"step": step})
        assert solver.result.strategies["step"] == (step,)


def test_a_zero_that_hides_a_variable_or_an_undefined_term():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    m.p, m.x, m.y = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=1), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x + 1) ** 2 - m.p * pyo.log(m.x) + m.p * (m.y - m.p) ** 2)
    for p in 1, 0, 0, 4, 12, 0, 4:
        m.p.set_value(p)
        m.x.set_value(1)
        assert pyo.check_optimal_termination(solver.solve(m))
        assert m.x.value == pytest.approx((np.sqrt(1 + 2 * p) - 1) / 2 if p else -1, abs=1e-6)
        assert not p or m.y.value == pytest.approx(p)


def test_a_constraint_whose_limit_was_infinite():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    m.p, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var()
    m.cost, m.limit = pyo.Objective(expr=(m.x - 5) ** 2), pyo.Constraint(expr=2 * m.x <= m.p)
    for p in np.inf, np.inf, np.inf, 4, np.inf, 6, 2:
        m.p.set_value(p)
        solver.solve(m)
        assert m.x.value == pytest.approx(min(5, p / 2))


def test_a_constraint_goes_with_its_index():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    m.I, m.x = pyo.Set(initialize=[1, 2, 3]), pyo.Var()
    m.cost, m.caps = (
        pyo.Objective(expr=(m.x - 5) ** 2),
        pyo.Constraint(m.I, rule=lambda m, i: m.x <= i),
    )
    for _ in range(3):
        solver.solve(m)
    # Once the set is as long as the constraint, Pyomo builds the first one again from its rule.
    for removed, cap in (lambda: m.caps.__delitem__(1), 2), (lambda: m.I.remove(2), 1):
        removed()
        solver.solve(m)
        found = m.x.value
        pyo.SolverFactory("rsqp").solve(m)
        assert found == m.x.value == pytest.approx(cap, abs=1e-12)


def test_a_python_function_may_change_between_solves():
    m, solver, centre = pyo.ConcreteModel(), pyo.SolverFactory("rsqp"), [0.0]
    m.f, m.x = pyo.ExternalFunction(lambda x: (x - centre[0]) ** 2), pyo.Var(initialize=9)
    m.cost = pyo.Objective(expr=m.f(m.x))
    for centre[0] in range(4):
        solver.solve(m)
        assert m.x.value == pytest.approx(centre[0], abs=1e-5)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda m: setattr(m.x[0], "domain", pyo.Integers), "integer or binary"),
        (lambda m: m.add_component("more", pyo.Objective(expr=m.x[0])), "Several objectives"),
        (lambda m: m.add_component("sos", pyo.SOSConstraint(var=m.x, sos=1)), "SOS"),
        (lambda m: m.x[0].setlb(9), "No value lies within"),
    ],
)
def test_what_a_first_solve_refuses_a_later_one_does(edit, words):
    model, solver = convex(), pyo.SolverFactory("rsqp")
    for _ in range(3):
        solver.solve(model)
    edit(model)
    with pytest.raises(rsqp.InputError, match=words):
        solver.solve(model)


def test_an_infeasible_case_in_a_sweep_is_named_and_passes():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("rsqp")
    m.p, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 2), initialize=1)
    m.cost, m.need = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x**2 >= m.p)
    for p in 1, 2, 3, 9, 2:
        m.p.set_value(p)
        solver.solve(m)
        assert solver.result.violated == (("need",) if p > 4 else ())
        assert m.x.value == pytest.approx(min(2, np.sqrt(p)))


def test_the_kept_functions_are_the_writers():
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Param(initialize=1.5, mutable=True), pyo.Param(initialize=0.2, mutable=True)
    m.x, m.y = pyo.Var(initialize=0.3, units=pyo.units.m), pyo.Var(initialize=0.7)
    m.z = pyo.Var(initialize=1.8)
    m.z.fix()
    m.e = pyo.Expression(expr=m.x * m.y / m.p)
    names = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh floor ceil"
    rows = [getattr(pyo, name)(m.e + m.q) + m.e for name in names.split()]
    rows += [pyo.acosh(m.p + m.y), abs(m.x - m.p), m.x**m.p, m.p**m.x, m.x**m.y, (-m.x) ** 3]
    rows += [m.p / m.y, -m.e / m.q, m.x / pyo.units.m, pyo.exp(m.p * m.q) * m.y**2]
    tests = (
        m.x <= m.p,
        m.x < m.q,
        m.y == m.p,
        m.z <= 1,
        m.z <= m.p,
        pyo.inequality(m.q, m.y, m.p - 1),
    )
    rows += [pyo.Expr_if(test, m.x**2, m.y * m.p) for test in tests]
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i] == 0)
    m.cost = pyo.Objective(expr=m.e**2 + m.p)
    kept = Kept(translating.Translation(m, {}), varying={id(m.p)})

    m.p.set_value(2)
    written, (x, p, _) = translating.Translation(m, {}), kept.instance()
    ours, theirs = kept.problem, written.problem
    order = [written.constraints.index(row) for row in kept.constraints]
    assert [own.name for own in kept.variables] == [own.name for own in written.variables]
    assert ours.objective(x, p) == pytest.approx(theirs.objective(x))
    excess = theirs.constraints(x) - theirs.constraint_lower
    assert ours.constraints(x, p) == pytest.approx(excess[order])
    assert ours.jacobian(x, p).toarray() == pytest.approx(theirs.jacobian(x).toarray()[order])
    weights = np.linspace(1, 2, len(rows))
    expected = theirs.hessian(x, weights).toarray()
    assert ours.hessian(x, weights[order], p).toarray() == pytest.approx(expected)


def test_the_models_solutions_hold_the_last_solve():
    model, solver = convex(), pyo.SolverFactory("rsqp")
    for feed in 0.3, 0.4, 0.5:
        model.feed.fix(feed)
        results = solver.solve(model)
    found, dual = model.x[0].value, model.dual[model.each[0]]
    model.x[0].set_value(0)
    for own in model.clone(), model:
        own.solutions.select(0)
        own.solutions.store_to(results)
        assert own.x[0].value == results.solution.variable["x[0]"]["Value"] == found
        assert results.solution.variable["feed"]["Value"] == 0.5
        assert results.solution.constraint["each[0]"]["Dual"] == dual


@pytest.mark.parametrize("solves", [1, 3])
def test_neither_a_solver_nor_a_model_keeps_the_other_alive(solves):
    def built():
        m = convex()
        m.more = pyo.Constraint(rule=lambda _: m.slack <= 99)  # the rule refers to the model
        return m

    model, solver = built(), pyo.SolverFactory("rsqp")
    for _ in range(solves):
        solver.solve(model)
    reference, model = weakref.ref(model), built()
    gc.collect()
    assert reference() is None and solver.result.multipliers.constraints.size

    for _ in range(solves):
        solver.solve(model)
    reference, solver = weakref.ref(solver.result), None
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewerFactory])
@pytest.mark.parametrize("name", ["rsqp", "ipopt"])
def test_a_solver_and_a_model_that_were_used_can_be_copied(name, factory, copied):
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.p) ** 2)
    with rsqp.frontends.pyomo.replace_ipopt():
        solver = factory(name)
    for _ in range(3):
        solver.solve(m)
    other, model = copied(solver), copied(m)
    model.p.set_value(5)
    other.solve(model)
    assert (model.x.value, m.x.value) == pytest.approx((5, 1)) and other.name == name
    assert b"rsqp." not in pickle.dumps(m)  # it opens without us


def test_the_replacement_can_be_undone():
    def classes():
        older = [pyo.SolverFactory.get_class(name) for name in ("ipopt", "asl", "appsi_ipopt")]
        return [*older, NewerFactory.get_class("ipopt")]

    rsqp.frontends.pyomo.replace_ipopt().undo()  # it may import packages that register solvers
    before = classes()
    first, second = rsqp.frontends.pyomo.replace_ipopt(), rsqp.frontends.pyomo.replace_ipopt()
    first.undo()
    assert isinstance(pyo.SolverFactory("ipopt"), rsqp.frontends.pyomo.PyomoSolver)
    second.undo()
    assert classes() == before
