import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client
from scipy.sparse.linalg import aslinearoperator

import rsqp
from rsqp.compare import Study, report, run
from rsqp.compare._measure import measure
from rsqp.compare._study import runs_of
from rsqp.peer import Task
from support import ROOT, names

MODELS = """
import ctypes, os, time
import numpy as np
import rsqp

def doing(action):
    return rsqp.Problem(lambda x: action() or x @ x, [1.0])

raises = doing(lambda: 1 / 0)
segfaults = doing(lambda: ctypes.string_at(0))
exits = doing(lambda: os._exit(3))
hangs = doing(lambda: ctypes.PyDLL(None).sleep(600))
dawdles = doing(lambda: time.sleep(0.4))
swells = doing(lambda: [np.ones(10**8), time.sleep(600)])
chatters = doing(lambda: os.write(1, b"noise") and None)
pinned = rsqp.Problem(lambda x: (x[0] - int(os.environ["OMP_NUM_THREADS"])) ** 2 + x[0], [0.0])
"""
BIG = """
problems = ["hs6", "hs7", "hs28", "hs40", "hs71"]
starts = 100
spread = 0.5
[solver]
max_iterations = 4
[grid]
basis = ["qr", "coordinate"]
globalization = ["armijo", "watchdog"]
"""


def lines(folder):
    path = folder / "results.jsonl"
    return path.read_bytes().splitlines() if path.exists() else []


def facts(folder):
    keys = (
        "problem",
        "variant",
        "solved",
        "status",
        "iterations",
        "gradients",
        "evaluations",
        "objective",
    )
    return sorted([row[key] for key in keys] for row in map(json.loads, lines(folder)))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def compare(study, out, *more):
    command = [sys.executable, "-m", "rsqp", "compare", study, "--out", out, *more]
    # A child inherits an ignored SIGINT, as in a background job, but not a handled one.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    finally:
        signal.signal(signal.SIGINT, before)


def test_whatever_goes_wrong_becomes_a_row(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    expected = {
        "raises": ("error", "ZeroDivisionError"),
        "segfaults": ("crashed", "SIGSEGV"),
        "exits": ("crashed", "status 3"),
        "hangs": ("time_limit", "Killed"),
        "dawdles": ("time_limit", "time limit of 2 s"),
        "swells": ("memory_limit", "400 MB"),
        "chatters": ("solved", ""),
        "pinned": ("solved", ""),
    }
    problems = json.dumps([f"models.py:{name}" for name in expected])
    (tmp_path / "study.toml").write_text(
        f"problems = {problems}\ntime_limit = 2\nmemory_limit = 400"
    )
    rows = run(tmp_path / "study.toml", tmp_path / "out", jobs=2)
    for row, (status, reason) in zip(rows, expected.values(), strict=True):
        assert (row["status"], row["solved"]) == (status, status == "solved")
        assert reason in row["reason"]
        assert (row["version"], row["versions"]["rsqp"]) == (1, rsqp.__version__)
        assert row["machine"]["cores"]
        assert row["config"]["preset"] == "default"
    assert "1 / 0" in rows[0]["traceback"] and "models.py" in rows[1]["traceback"]
    assert rows[-1]["objective"] == pytest.approx(0.75)  # one thread


def test_the_peers_solve_and_a_false_success_is_shown(tmp_path):
    peers = [*names("peer"), {"name": "slsqp", "label": "hasty", "tolerance": 0.5}]
    rows = run(
        {
            "problems": ["cutest:HS71", "cutest:DENSCHNA", "vdp:N=20,d=2"],
            "peers": peers,
            "solver": {"second_derivatives": False},
        },
        tmp_path,
        jobs=1,
    )
    assert all(row["solved"] and row["gradients"] > 1 for row in rows if row["variant"] != "hasty")
    assert all(bool(row["hessians"]) == (row["variant"] == "ipopt-exact") for row in rows)
    assert {row["variant"] for row in rows if row["false_success"]} == {"hasty"}
    assert "FALSE SUCCESS" in (tmp_path / "report.html").read_text()


def test_format_1_stays_readable_and_a_later_one_is_refused(tmp_path):
    text = (ROOT / "tests" / "data" / "results-format-1.jsonl").read_text()
    (tmp_path / "results.jsonl").write_text(text)
    assert [row["solved"] for row in report(tmp_path)] == [True, True]
    (tmp_path / "results.jsonl").write_text(
        text.replace('{"version": 1, "key"', '{"version": 2, "key"')
    )
    with pytest.raises(rsqp.InputError, match="Upgrade"):
        report(tmp_path)


@contextlib.contextmanager
def cluster(folder):
    """The address of a Dask scheduler, and its workers."""
    file = folder / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")

    def dask(*words):
        command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", file]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=folder)

    workers = [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    scheduler = dask("scheduler", "--port", "0")
    try:
        wait_for(file.exists)
        with Client(scheduler_file=file) as client:
            client.wait_for_workers(len(workers), timeout=120)
            address = client.scheduler.address
        yield address, workers
    finally:
        for process in (scheduler, *workers):
            process.kill()
            process.wait()


def test_2000_runs_survive_ctrl_c_a_kill_and_the_loss_of_a_dask_worker(tmp_path):
    study, calm, rough = (tmp_path / name for name in ("study.toml", "calm", "rough"))
    study.write_text(BIG)
    run(study, calm, jobs=2)
    assert len(facts(calm)) == 2000
    assert {solved for _, _, solved, *_ in facts(calm)} == {True, False}

    for count, blow in ((300, signal.SIGINT), (1300, signal.SIGKILL)):
        process = compare(study, rough, "--jobs", "2")
        wait_for(lambda count=count: len(lines(rough)) >= count)
        process.send_signal(blow)
        assert process.wait() in (130, -signal.SIGKILL)
    kept = lines(rough)[:-1]
    (rough / "results.jsonl").write_bytes(b"\n".join([*kept, lines(rough)[-1][:100]]))
    shutil.copytree(rough, tmp_path / "local")
    assert compare(study, tmp_path / "local").wait() == 0

    with cluster(tmp_path) as (address, workers):
        process = compare(study, rough, "--scheduler", address)
        wait_for(lambda: len(lines(rough)) >= len(kept) + 100)
        workers[0].kill()
        wait_for(lambda: len(lines(rough)) >= len(kept) + 300)
        process.kill()
        process.wait()
        assert compare(study, rough, "--scheduler", address).wait() == 0
    for folder in (tmp_path / "local", rough):
        assert lines(folder)[: len(kept)] == kept
        assert facts(folder) == facts(calm)


def test_the_peak_memory_of_a_run_is_its_own(tmp_path):
    problems = ["hs6", "vdp:N=30000", "hs7", "vdp:N=30001", "hs28"]
    before, large, after, again, last = (
        r["peak_mb"] for r in run({"problems": problems}, tmp_path, jobs=1)
    )
    assert max(after, last) < before + 5 and min(large, again) > before + 30


def test_the_judge_takes_the_solvers_multipliers_as_a_certificate(monkeypatch):
    monkeypatch.setattr("rsqp.compare._judge.Stationarity", None)  # the search
    monkeypatch.setattr("rsqp.compare._measure._warm_up", lambda *_: None)
    for planned in runs_of(Study({"problems": ["vdp-path:N=300", "hs71"], "peers": ["ipopt"]})):
        assert measure(planned, lambda phase: None)["solved"]


def test_a_peer_that_needs_a_matrix_refuses_an_operator():
    problem = rsqp.Problem(sum, [1.0], hessian=lambda x, weights: aslinearoperator(np.eye(1)))
    with pytest.raises(rsqp.InputError, match="as a matrix"):
        Task(problem, 1).hessian_places  # noqa: B018
