"""What release 0.3.0 offered and stored. These tests and their data do not change."""

import importlib.util
import io
import json
import shutil

import pytest

import rsqp
from released import assert_keeps, assert_takes_the_same_iterates, holds
from rsqp._base.files import plain
from rsqp.compare import Study, report
from rsqp.testing import check_strategy
from support import ROOT, installed, run_python, solved
from surface import surface

DATA = ROOT / "tests" / "data" / "release-0.3.0"
RESULTS, SURFACE, OFFERS, CONFIGS = (
    json.loads((DATA / f"{name}.json").read_text())
    for name in ("results", "surface", "offers", "configs")
)
spec = importlib.util.spec_from_file_location("released_plugin_0_3_0", DATA / "plugin.py")
plugin = importlib.util.module_from_spec(spec)
spec.loader.exec_module(plugin)


def test_names_and_signatures():
    for name, old in SURFACE.items():
        assert_keeps(name, old, surface()[name])


def test_built_in_names_and_options():
    for entry, options in OFFERS.items():
        found = installed().find(*entry.split("/"))()
        assert {key: plain(getattr(found, key)) for key in options} == options, entry


@pytest.mark.parametrize("form", ["given", "whole", "resolved"])
@pytest.mark.parametrize("run", RESULTS)
def test_a_stored_config_runs_the_same_strategies(run, form):
    (label, name), stored = run.split(), RESULTS[run]
    config = stored["config"] if form == "resolved" else CONFIGS[label][form]
    found = solved(name, config).to_dict()
    assert found["fun"] == pytest.approx(stored["fun"], rel=2e-6, abs=1e-7)
    assert found.keys() >= stored.keys() - {"objectives"}
    assert holds(found["config"], stored["config"])
    assert holds(found["strategies"], stored["strategies"])
    if form == "given":
        assert found["notices"] == stored["notices"]
    if label == "biegler1995":
        assert_takes_the_same_iterates(rsqp.load_problem(name), config, stored)


@pytest.mark.parametrize("label", CONFIGS)
def test_a_whole_config_reads_back(label):
    whole = CONFIGS[label]["whole"]
    assert holds(plain(rsqp.Config(whole).to_dict()), whole)


@pytest.mark.parametrize("strategy", plugin.rsqp_strategies())
def test_a_strategy_of_each_kind_conforms_and_runs(strategy):
    check_strategy(strategy)
    large = "pairs:n=320" if strategy.kind == "step" else "vdp-control:N=60"
    for name in ("arrow:n=8", large):
        used = solved(name, {strategy.kind: strategy()}).config[strategy.kind]
        assert (used[0] if strategy.kind == "recovery" else used)["name"] == strategy.name


@pytest.mark.parametrize("strategy", [plugin.Inverting, plugin.SVD, plugin.FromRangeStep])
def test_a_strategy_that_took_a_basis_for_granted_gets_one(strategy):
    result = solved("vdp-control:N=60", {strategy.kind: strategy()})
    assert result.strategies["step"] == ("reduced-qp",)


def test_a_recovery_can_hand_a_run_over():
    result = solved("hs71", {"recovery": [plugin.SecondOpinion()]})
    assert result.strategies["step"] == ("reduced-qp", "barrier")
    assert solved("hs71", result.config).nit == result.nit


def test_a_warm_start():
    assert solved("vdp-control:N=100", warm_start=DATA / "vdp-control.npz").nit <= 2


def test_a_study_and_its_rows(tmp_path):
    stored = [json.loads(line) for line in (DATA / "results.jsonl").read_text().splitlines()]
    shutil.copy(DATA / "results.jsonl", tmp_path)
    rows = report(tmp_path)
    assert all(holds(new, old) for new, old in zip(rows, stored, strict=True))
    assert Study(DATA / "study.toml").runs == [(row["problem"], row["variant"]) for row in rows]


def test_the_log_keeps_its_fields():
    stream = io.StringIO()
    log = rsqp.Log(stream, json=True)
    rsqp.solve(rsqp.load_problem("hs71"), {"step": "barrier"}, observers=[log])
    new, old = (
        {line["event"]: line for line in map(json.loads, text.splitlines())}
        for text in (stream.getvalue(), (DATA / "log.jsonl").read_text())
    )
    assert all(new[event].keys() >= old[event].keys() for event in old)
    assert holds(new["start"]["config"], old["start"]["config"])
    assert new["iteration"]["details"].keys() >= old["iteration"]["details"].keys()


def test_a_pickled_result():
    script = f"""
import pickle
result, iteration = pickle.load(open({str(DATA / "hs71.pickle")!r}, "rb"))
import rsqp
assert result.success and result.to_dict()["fun"] == iteration.objective and repr(result)
assert abs(result.multipliers.constraints[0] - 0.5522937) < 1e-5 and iteration.details["mu"]
assert rsqp.solve(rsqp.load_problem("hs71"), result.config, warm_start=result).nit <= 2
"""
    done = run_python("-c", script)
    assert not done.returncode, done.stderr
