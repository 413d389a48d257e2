"""What release 0.2.0 offered and stored. These tests and their data do not change."""

import importlib.util
import io
import json
import shutil

import numpy as np
import pytest

import rsqp
from released import assert_keeps, assert_takes_the_same_iterates, holds
from rsqp._base.files import plain
from rsqp.compare import Study, report
from rsqp.testing import check_strategy
from support import ROOT, history, installed, run_python, solved
from surface import surface

DATA = ROOT / "tests" / "data" / "release-0.2.0"
RESULTS, SURFACE, OFFERS, CONFIGS = (
    json.loads((DATA / f"{name}.json").read_text())
    for name in ("results", "surface", "offers", "configs")
)
spec = importlib.util.spec_from_file_location("released_plugin_0_2_0", DATA / "plugin.py")
plugin = importlib.util.module_from_spec(spec)
spec.loader.exec_module(plugin)


@pytest.mark.parametrize("name", SURFACE)
def test_names_and_signatures(name):
    assert_keeps(name, SURFACE[name], surface()[name])


@pytest.mark.parametrize("entry", OFFERS)
def test_built_in_names_and_options(entry):
    found = installed().find(*entry.split("/"))
    assert all(plain(getattr(found(), key)) == value for key, value in OFFERS[entry].items())


@pytest.mark.parametrize("form", ["given", "whole", "resolved"])
@pytest.mark.parametrize("run", RESULTS)
def test_a_stored_config_runs_the_same_method(run, form):
    (label, name), stored = run.split(), RESULTS[run]
    config = stored["config"] if form == "resolved" else CONFIGS[label][form]
    result, iterations = history(rsqp.load_problem(name), config)
    assert result.success and result.fun == pytest.approx(stored["fun"], rel=2e-6, abs=1e-7)
    assert result.to_dict().keys() >= stored.keys() - {"objectives", "sources"}
    if form != "given" or "step" in CONFIGS[label]["given"]:
        assert result.config["step"]["name"] == stored["config"]["step"]["name"]
        assert {i.cross_term for i in iterations} - {""} == set(stored["sources"]) - {""}
    if label == "biegler1995":
        assert_takes_the_same_iterates(rsqp.load_problem(name), config, stored)
    elif label.startswith("biegler1995"):
        assert result.nit == stored["nit"]


@pytest.mark.parametrize("strategy", plugin.rsqp_strategies())
def test_a_plugin_conforms_and_runs(strategy):
    check_strategy(strategy)
    steps = [{}] if strategy.kind == "step" else [{"step": "reduced-qp"}, {"step": "barrier"}]
    for step in steps:
        result = solved("arrow:n=8", step | {strategy.kind: strategy()})
        assert result.config[strategy.kind]["name"] == strategy.name


def test_a_preset_of_nine_kinds():
    (preset,) = plugin.rsqp_presets().values()
    own = {strategy.name: strategy() for strategy in plugin.rsqp_strategies()}
    solved("hs71", {kind: own.get(name, name) for kind, name in preset.items()})


def test_a_warm_start_from_the_barrier():
    assert solved("vdp-control:N=100", warm_start=DATA / "vdp-control.npz").nit <= 2


def test_a_study_and_its_rows(tmp_path):
    stored = [json.loads(line) for line in (DATA / "results.jsonl").read_text().splitlines()]
    shutil.copy(DATA / "results.jsonl", tmp_path)
    rows = report(tmp_path)
    assert all(holds(new, old) for new, old in zip(rows, stored, strict=True))
    assert Study(DATA / "study.toml").runs == [(row["problem"], row["variant"]) for row in rows]


def test_the_log_keeps_its_fields():
    stream = io.StringIO()
    rsqp.solve(
        rsqp.load_problem("hs71"), {"step": "barrier"}, observers=[rsqp.Log(stream, json=True)]
    )
    new, old = (
        {line["event"]: line for line in map(json.loads, text.splitlines())}
        for text in (stream.getvalue(), (DATA / "log.jsonl").read_text())
    )
    assert all(new[event].keys() >= old[event].keys() for event in old)
    assert new["start"]["config"].keys() >= old["start"]["config"].keys()
    assert new["iteration"]["details"].keys() >= old["iteration"]["details"].keys() == {"weight"}


def test_a_pickled_result():
    script = f"""
import pickle
result, iteration = pickle.load(open({str(DATA / "hs71.pickle")!r}, "rb"))
import rsqp
assert result.success and result.to_dict()["fun"] == iteration.objective and repr(result)
assert abs(result.multipliers.constraints[0] - 0.5522937) < 1e-5 and iteration.details["weight"]
assert rsqp.solve(rsqp.load_problem("hs71"), result.config, warm_start=result).nit <= 2
"""
    done = run_python("-c", script)
    assert not done.returncode, done.stderr


@pytest.mark.parametrize("step", [plugin.FullNewton, plugin.Projected])
def test_a_plugins_step_is_not_believed_at_the_start_of_a_gentle_slope(step):
    problem = rsqp.Problem(
        lambda x: x[0] ** 2 + 1e-8 * (x[1] - 1) ** 2,
        [0.0, 0.0],
        gradient=lambda x: np.array([2 * x[0], 2e-8 * (x[1] - 1)]),
        hessian=lambda x, weights: np.diag([2, 2e-8]),
    )
    result = rsqp.solve(problem, {"step": step(), "scaling": "none"})
    assert result.success and result.x == pytest.approx([0, 1], abs=1e-3)
