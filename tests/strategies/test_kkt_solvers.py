"""Each KKT solver against dense linear algebra, and how `adaptive` moves between them."""

import itertools
import signal
import subprocess
import sys
import threading

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import rsqp
import rsqp.testing
from rsqp.strategy import BreakdownError, KKTSystems, Meter
from rsqp_strategies.kkt_solver import _fill, adaptive, pardiso
from rsqp_strategies.kkt_solver.qdldl import QDLDL
from support import history, names, solved, strategy

NAMES = [name for name in names("kkt_solver") if name != "pardiso" or pardiso.library_path()]


def systems(name, notes=None, **options):
    report = (
        (lambda *_: None) if notes is None else lambda *words: notes.extend(filter(None, words))
    )
    return KKTSystems(strategy("kkt_solver", name, **options), Meter(), report)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), size=st.integers(2, 30))
def test_solves_and_inertia_agree_with_the_eigenvalues(name, seed, size):
    random, kkt, count = np.random.default_rng(seed), systems(name), size // 2
    hessian = random.normal(size=(size, size)) * (random.random((size, size)) < 0.2)
    jacobian = random.normal(size=(count, size))
    for shift in (9.0, 0.5):  # convex, and then as a rule not
        parts = (
            sparse.csr_array(hessian + hessian.T),
            jacobian,
            np.full(size, shift),
            np.full(count, 0.1),
        )
        whole = np.block(
            [[parts[0] + shift * np.eye(size), jacobian.T], [jacobian, -0.1 * np.eye(count)]]
        )
        system, right = kkt.factorize(*parts), random.normal(size=size + count)
        assert whole @ system.solve(right) == pytest.approx(right, abs=1e-5)
        assert system.negative == np.count_nonzero(np.linalg.eigvalsh(whole) < 0)


@pytest.mark.parametrize("name", ["qdldl", "feral", "dense"])
def test_a_zero_pivot_in_a_later_factorization_is_a_breakdown(name):
    kkt = systems(name, **{"regularization": 0} if name == "qdldl" else {})
    parts = None, np.zeros((0, 2))
    kkt.factorize(*parts, np.ones(2), np.zeros(0))
    with pytest.raises(BreakdownError):
        kkt.factorize(*parts, np.array([1.0, 0.0]), np.zeros(0))


def test_adaptive_moves_to_pivoting_where_static_terms_spoil_the_solve():
    """Second differences have singular values far below the static regularization."""
    size, notes = 3000, []
    jacobian = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size)).tocsr()
    parts, right = (None, 1e-2 * jacobian, np.ones(size), np.zeros(size - 2)), np.ones(2 * size - 2)
    plain, moved = systems("qdldl").factorize(*parts), systems("adaptive", notes).factorize(*parts)
    errors = [abs(1e-2 * jacobian @ own.solve(right)[:size] - 1).max() for own in (plain, moved)]
    assert notes == ["qdldl", "feral"] and errors[1] < 1e-3 < 0.1 < errors[0]


def test_adaptive_gets_past_a_zero_pivot_without_pivoting():
    """These diagonals cancel the static terms exactly."""
    size, notes = 3000, []
    parts = None, sparse.eye_array(size, format="csr"), np.full(size, -0.1), np.full(size, -1.0)
    parts = *parts[:2], 1e-9 * parts[2], 1e-9 * parts[3]
    with pytest.raises(BreakdownError):
        systems("qdldl").factorize(*parts)
    system, right = systems("adaptive", notes).factorize(*parts), np.repeat([1.0, 2.0], size)
    assert system.solve(right) == pytest.approx(right[::-1]) and system.negative == size
    assert notes == ["qdldl"]


def grid(side):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))


def test_heavy_fill_gets_a_supernodal_solver_or_a_notice(monkeypatch):
    pattern = sparse.tril(grid(32), format="csr")
    if pardiso.library_path():
        assert adaptive.Adaptive().analyze(pattern, pattern.shape[0]).note == "pardiso"
    monkeypatch.setattr(pardiso, "library_path", lambda: None)
    monkeypatch.setattr(adaptive, "HAS_MKL_WHEELS", True)
    factors = adaptive.Adaptive().analyze(pattern, pattern.shape[0])
    assert factors.note == "feral" and "extra 'mkl'" in factors.notice
    with pytest.raises(rsqp.InputError, match="extra 'mkl'"):
        rsqp.solve(rsqp.load_problem("hs71"), {"step": "barrier", "kkt_solver": "pardiso"})


def test_too_little_memory_is_a_status(monkeypatch):
    monkeypatch.setattr(_fill, "MODEST", 0)
    monkeypatch.setattr(_fill.psutil, "virtual_memory", lambda: type("Free", (), {"available": 9}))
    result = rsqp.solve(rsqp.load_problem("hs71"), {"step": "barrier", "kkt_solver": "dense"})
    assert result.status_name == "memory_limit" and "GB are free" in result.message


SLOW = """
import attrs, rsqp, sys, threading
from rsqp_strategies.kkt_solver.qdldl import QDLDL

@attrs.frozen
class Endless(QDLDL):
    def analyze(self, pattern, size):
        factors = super().analyze(pattern, size)
        factors.seconds = 99.0
        factors.factorize = lambda _: print(flush=True) or threading.Event().wait()
        return factors

config = {"step": "barrier", "kkt_solver": Endless(), "max_time": float(sys.argv[1])}
print(rsqp.solve(rsqp.load_problem("hs71"), config).status_name)
"""


@pytest.mark.parametrize(("seconds", "status"), [("1", "time_limit"), ("inf", "stopped")])
def test_the_process_ends_though_a_factorization_does_not(seconds, status):
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){SLOW}"
    with subprocess.Popen(
        [sys.executable, "-c", script, seconds], stdout=subprocess.PIPE, text=True
    ) as child:
        if status == "stopped":
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0].split() == [status]


def test_the_exit_waits_for_a_factorization_that_is_nearly_done():
    """Were it to return while Python shuts down, compiled code would abort the process."""
    prelude = "import atexit, threading, time; exiting = threading.Event()"
    late = "exiting.wait() and not time.sleep(0.05) and print('done')"
    script = SLOW.replace("threading.Event().wait()", late) + "atexit.register(exiting.set)"
    command = [sys.executable, "-c", prelude + script, "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.split() == ["time_limit", "done"]


def test_pivoting_factors_outlive_the_thread_that_made_them():
    solver = rsqp.Solver(rsqp.load_problem("vdp-control:N=50"), {"kkt_solver": "feral"})
    worker = threading.Thread(target=solver.solve)
    worker.start(), worker.join()
    assert solver.solve(np.zeros(150)).success


@pytest.mark.parametrize(("name", "rule"), list(itertools.product(NAMES, names("barrier_update"))))
def test_each_solver_and_rule_reach_the_same_solution(name, rule):
    problem = rsqp.load_problem("vdp-control:N=100")
    result, iterations = history(problem, {"kkt_solver": name, "barrier_update": rule})
    assert result.fun == pytest.approx(solved(problem, {"step": "reduced-qp"}).fun, rel=2e-6)
    assert (result.strategies["kkt_solver"], result.strategies["barrier_update"]) == (
        (name,),
        (rule,),
    )
    assert iterations[-1].details["mu"] < 1e-6


def test_a_wrong_inertia_fails_the_conformance_suite():
    @attrs.frozen
    class Guessing(QDLDL):
        def analyze(self, pattern, size):
            factors = super().analyze(pattern, size)
            own = factors.factorize
            factors.factorize = lambda entries: (own(entries), pattern.shape[0] - size)[1]
            return factors

    with pytest.raises(AssertionError, match="negative eigenvalues"):
        rsqp.testing.check_strategy(Guessing())
