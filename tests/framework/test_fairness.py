"""A stranger's strategy is treated as ours are: a copy of one takes the same iterates."""

import attrs
import numpy as np
import pytest

import rsqp
from rsqp._strategy.kinds import KINDS
from rsqp.strategy import Accepted, Globalization, built_in
from support import FOR_FITS, history, names, solved

CIRCLE = rsqp.Problem(sum, [0, 0], constraints=lambda x: [x @ x - 2], jacobian=lambda x: [2 * x])
SADDLE = rsqp.Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0])
KINK = rsqp.Problem(lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, [-1.2, 1])
SMOOTH = [rsqp.load_problem(name) for name in ("hs71", "vdp:N=40,d=3", "vdp-control:N=60")]
# The first needs a restoration, and the others a recovery.
TROUBLED = [CIRCLE, SADDLE, KINK]


def copy_of(kind, name):
    return attrs.frozen(type("Copy", (built_in(kind, name),), {"name": "a-copy"}))


def outcome(problem, config):
    try:
        result, iterations = history(problem, config | {"max_iterations": 40})
    except rsqp.InputError:
        return "refused"
    return result.termination, result.counts, [iteration.x.tolist() for iteration in iterations]


@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in KINDS for name in names(k)])
def test_a_copy_takes_the_same_iterates(kind, name):
    problems = TROUBLED if kind in ("restoration", "recovery") else SMOOTH
    bases = [{}, {"preset": "biegler1995"}, {"preset": "waechter2006"}]
    if name in FOR_FITS:
        problems = [rsqp.load_problem("kinetics:N=10")]
        bases = [base | {"use_residuals": True} for base in bases]
    if kind == "recovery":  # these keys turn some off
        bases = [{}, {"restart": False, "escape_saddles": False, "allow_roughness": False}]
    compared = 0
    for base in bases:
        for problem in problems:
            original = outcome(problem, base | {kind: name})
            assert outcome(problem, base | {kind: copy_of(kind, name)}) == original
            compared += original != "refused"
    assert compared or name in ("klu", "adaptive", "pardiso")  # which need an extra


def test_a_basis_that_factorizes_by_itself_is_counted_too():
    result = solved("hs7", {"preset": "biegler1995", "basis": "qr", "cross_term": "none"})
    assert result.counts["factorizations"] == result.nit + 1


def test_the_barrier_takes_inequalities_under_the_reduced_test_for_convergence():
    result = solved("hs71", {"preset": "biegler1995", "step": "barrier"})
    assert result.fun == pytest.approx(17.0140173)


@pytest.mark.parametrize("options", [{"curvature": "lbfgs", "memory": 3}, {"memory": 4}])
def test_a_copy_keeps_the_meaning_of_older_options(options):
    problem = attrs.evolve(SMOOTH[2], hessian=None, hessian_sparsity=None)
    original = outcome(problem, {"step": {"name": "barrier", **options}})
    assert outcome(problem, {"step": {"name": copy_of("step", "barrier"), **options}}) == original


def test_a_subclass_gets_the_presets_options_but_keeps_those_that_it_declares():
    @attrs.frozen
    class Mine(built_in("penalty", "multiplier-free")):
        name = "mine"
        initial: float = rsqp.strategy.option(7.0, "The first μ.")

    named = rsqp.Config({"penalty": Mine}).to_dict()["penalty"]
    assert (named["initial"], named["may_fall"]) == (7, True)
    assert rsqp.Config({"penalty": Mine()}).to_dict()["penalty"]["may_fall"] is False


@pytest.mark.parametrize(
    ("when", "applies_to"),
    [
        ({"step": "barrier"}, {"barrier"}),
        ({"step": "A_Copy"}, {"a-copy"}),
        ({"step_uses": "barrier_update"}, {"barrier", "a-copy"}),
        ({"step_uses": "basis"}, {"reduced-qp"}),
    ],
)
def test_a_candidate_can_ask_for_a_trait_or_a_name(when, applies_to):
    searches = [{"name": "watchdog", "when": when}, "armijo"]
    for step in ("barrier", "reduced-qp", copy_of("step", "barrier")):
        ran = solved("hs71", {"step": step, "globalization": searches}).strategies
        assert ran["globalization"] == ("watchdog" if ran["step"][0] in applies_to else "armijo",)


def test_a_search_need_not_say_that_it_needs_no_basis():
    @attrs.frozen
    class Halving(Globalization):
        name = "halving"

        def search(self, state, line):
            for length in line.longest * 0.5 ** np.arange(30):
                if line.is_sufficient(point := line.at(length), length, 0.1):
                    return Accepted(line, length, point)
            return None

    result = solved("vdp-control:N=100", {"globalization": Halving})
    assert (result.strategies["step"], result.notices) == (("barrier",), ())


@pytest.mark.parametrize("step", ["reduced-qp", "barrier"])
def test_a_search_gets_a_range_step_under_either_step(step):
    residuals = []

    @attrs.frozen
    class Looking(built_in("globalization", "armijo")):
        def search(self, state, line):
            point = line.iterate.point
            values = np.cos(np.arange(point.equalities.size))
            residuals.append(point.jacobian @ line.iterate.basis.range_step(values) + values)
            return super().search(state, line)

    solved("hs71", {"step": step, "globalization": Looking})
    assert abs(residuals[1]).max() < 1e-3
