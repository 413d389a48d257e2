import tracemalloc

import attrs
import numpy as np
import pytest

import rsqp
from rsqp.peer import Task
from support import names, solved, strategy

SMALL = {"arrow": "n=7", "pairs": "n=8", "heat": "N=4", "heat-box": "N=4", "vdp": "N=12"}
SMALL |= {"vdp-path": "N=12", "vdp-control": "N=12", "column": "N=5", "kinetics": "N=4"}


@pytest.mark.parametrize(
    "name",
    [
        *(name for name in names("problem") if name not in (*SMALL, "cutest")),
        *(f"{name}:{size},shuffle={seed}" for name, size in SMALL.items() for seed in (0, 1)),
    ],
)
def test_derivatives_are_right(name):
    assert rsqp.check_derivatives(rsqp.load_problem(name)) == []


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("heat:N=30", 0.2659858),
        ("heat-box:N=30", 0.4217908),
        ("vdp:N=500", 2.904240),
        ("vdp-path:N=500", 3.726275),
        ("heat:N=150", 0.2913952),
        ("heat-box:N=150", 0.4470089),
        ("vdp:N=50000", 2.925077),
        ("vdp-path:N=20000", 3.744991),
    ],
)
def test_known_optima_take_a_handful_of_factorizations(name, best):
    result = solved(name)
    assert result.fun == pytest.approx(best, rel=1e-6)
    assert result.counts["factorizations"] <= 8


@pytest.mark.parametrize(
    "name", ["vdp-control:N=200", "column", "column:N=200", "kinetics", "kinetics:N=1000"]
)
def test_process_models_agree_with_ipopt(name):
    problem = rsqp.load_problem(name)
    result = solved(problem)
    # From the column's flat start Ipopt ends with no distillate, so it starts 1% off our answer.
    nearby = attrs.evolve(problem, x0=0.99 * result.x)
    answer = strategy("peer", "ipopt-exact", tolerance=1e-11).solve(Task(nearby, 20))
    assert answer.success
    assert result.fun == pytest.approx(problem.objective(answer.x), rel=1e-5)
    assert result.x[-2:] == pytest.approx(answer.x[-2:], rel=1e-3)


def test_the_fit_recovers_the_true_constants():
    assert solved("kinetics:N=400,noise=0").x[-3:] == pytest.approx([12, 8, 2], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "preset"), [("arrow", "biegler1995"), ("arrow", "default"), ("pairs", "default")]
)
def test_nothing_of_size_n_squared_is_formed(name, preset):
    problem = rsqp.load_problem(f"{name}:n=100000")
    tracemalloc.start()
    result = rsqp.solve(problem, {"preset": preset, "second_derivatives": False})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert np.abs(result.x).max() < 1e-5
    assert peak < 400 * 8 * problem.x0.size


@pytest.mark.parametrize(
    ("name", "config", "advice"),
    [
        ("arrow:n=100000", {"basis": "qr"}, "limit is 16,000,000 entries. Choose 'orthonormal'"),
        ("arrow:n=100000", {"linear_solver": "dense"}, "choose 'superlu'"),
        ("pairs:n=100000", "biegler1995", "Choose 'lbfgs'"),
        ("pairs:n=100000", {"basis": "orthonormal"}, "Choose 'coordinate'"),
        ("pairs:n=100000", {"cross_term": "broyden"}, "Choose 'limited-broyden'"),
    ],
)
def test_what_cannot_fit_is_refused(name, config, advice):
    with pytest.raises(rsqp.InputError, match=advice):
        rsqp.solve(rsqp.load_problem(name), config)


def test_a_huge_qp_is_refused():
    problem = attrs.evolve(rsqp.load_problem("pairs:n=100000"), lower=-1)
    with pytest.raises(rsqp.InputError, match=r"the limit is 3,000.*Choose 'barrier'"):
        rsqp.solve(problem, {"step": "reduced-qp"})


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("arow", "Did you mean 'arrow'"),
        ("arrow:m=5", "unknown parameter 'm'"),
        ("arrow:n=1", "n >= 2"),
        ("arrow:n=2.5", "n must be an integer"),
        ("arrow:n=many", "n must be an integer"),
        ("arrow:shuffle=-1", "shuffle"),
        ("kinetics:seed=-1", "seed"),
        ("pairs:n=7", "even"),
        ("cutest", "name"),
        ("cutest:HS7111", "Did you mean 'HS"),
        ("cutest:DTOC3,many", "size"),
        ("nowhere.py:model", "cannot read"),
        ("nowhere.nl", "cannot read"),
    ],
)
def test_wrong_names_are_refused(name, message):
    with pytest.raises(rsqp.InputError, match=message):
        rsqp.load_problem(name)


def test_names_read_in_any_spelling():
    assert rsqp.load_problem("Heat_Box:n=4,k=2").x0.size == 20
    assert rsqp.load_problem("arrow:n=1e3").x0.size == 1000
