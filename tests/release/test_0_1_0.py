"""What release 0.1.0 offered and stored. These tests and their data do not change."""

import importlib.util
import io
import json
import os
import shutil

import numpy as np
import pytest

import rsqp
from released import assert_keeps, assert_takes_the_same_iterates, holds
from rsqp._base.files import plain
from rsqp.compare import Study, report
from rsqp.sensitivity import Sensitivity
from rsqp.testing import check_strategy
from support import ROOT, installed, run_python, solved
from surface import surface

DATA = ROOT / "tests" / "data" / "release-0.1.0"
RESULTS, SURFACE, OFFERS, CONFIGS = (
    json.loads((DATA / f"{name}.json").read_text())
    for name in ("results", "surface", "offers", "configs")
)
spec = importlib.util.spec_from_file_location("released_plugin", DATA / "plugin.py")
plugin = importlib.util.module_from_spec(spec)
spec.loader.exec_module(plugin)


@pytest.mark.parametrize("name", SURFACE)
def test_names_and_signatures(name):
    assert_keeps(name, SURFACE[name], surface()[name])


def test_the_attributes_of_a_model_and_a_point():
    class Looking(plugin.Doubled):
        def update(self, penalty, iterate, step):
            model = iterate.point.model
            assert model.size == iterate.point.x.size == model.lower.size == model.upper.size == 4
            assert model.row_lower.size == model.row_upper.size == 5
            assert (model.basic_columns, model.is_simulator) == (None, False)
            return super().update(penalty, iterate, step)

    solved("hs71", {"penalty": Looking()})


@pytest.mark.parametrize("entry", OFFERS)
def test_built_in_names_and_options(entry):
    kind, name = entry.split("/")
    found = installed().find(kind, name)
    assert all(plain(getattr(found(), key)) == value for key, value in OFFERS[entry].items())


@pytest.mark.parametrize("run", RESULTS)
def test_a_resolved_config_runs_the_same_strategies(run):
    stored = RESULTS[run]
    found = solved(run.split()[1], stored["config"]).to_dict()
    # That release stopped short of the minimum here, by 1e-4 of f, and its default did not.
    right = RESULTS["default heat:N=20"] if run == "biegler1995 heat:N=20" else stored
    assert found["fun"] == pytest.approx(right["fun"], rel=1e-6, abs=1e-7)
    assert holds(found["config"], stored["config"])
    assert found.keys() >= stored.keys() - {"objectives"}
    assert all(found[part].keys() >= stored[part].keys() for part in ("counts", "seconds"))


@pytest.mark.parametrize("run", [run for run in RESULTS if run.startswith("biegler1995")])
def test_biegler1995_takes_the_same_iterates(run):
    problem = rsqp.load_problem(run.split()[1])
    result = assert_takes_the_same_iterates(problem, "biegler1995", RESULTS[run])
    assert holds(result.to_dict()["config"], RESULTS[run]["config"])


@pytest.mark.parametrize("run", [run for run in RESULTS if run.startswith("default")])
def test_the_defaults_result_keeps_its_shape(run):
    result = solved(run.split()[1])
    for key, old in RESULTS[run]["config"].items():
        new = result.to_dict()["config"][key]
        assert isinstance(new["name"], str) if isinstance(old, dict) else holds(new, old)


def test_the_defaults_result_has_sensitivities_with_many_degrees_of_freedom():
    problem = rsqp.load_problem("pairs:n=600")
    assert Sensitivity(solved(problem)).reduced_hessian.shape == (300, 300)


@pytest.mark.parametrize("preset", CONFIGS)
def test_a_whole_config_reads_back(preset):
    assert holds(plain(rsqp.Config(CONFIGS[preset]).to_dict()), CONFIGS[preset])
    assert solved("hs71", CONFIGS[preset]).fun == pytest.approx(17.0140173)


@pytest.mark.parametrize("strategy", plugin.rsqp_strategies())
def test_a_strategy_of_each_kind_conforms_and_runs_under_the_default(strategy):
    check_strategy(strategy)
    for name in ("hs71", "pairs:n=320"):
        result = solved(name, {strategy.kind: strategy()})
        assert result.config[strategy.kind]["name"] == strategy.name
        assert strategy.kind not in result.config.get("unused", ())


def test_an_installed_plugin_with_a_preset_of_six_kinds(tmp_path):
    shutil.copy(DATA / "plugin.py", tmp_path / "released.py")
    (tmp_path / "released-1.dist-info").mkdir()
    (tmp_path / "released-1.dist-info" / "METADATA").write_text("Name: released\nVersion: 1\n")
    (tmp_path / "released-1.dist-info" / "entry_points.txt").write_text("[rsqp]\nold = released\n")
    script = """
import rsqp, rsqp.compare
for name in ("hs71", "bowl:n=3"):
    for config in ("six-kinds", "one-kind", {"globalization": "trust-region"}, "default"):
        result = rsqp.solve(rsqp.load_problem(name), config)
        assert result.success, result.message
        assert rsqp.solve(rsqp.load_problem(name), result.config).nit == result.nit
        used = result.config
        print(used["hessian"]["name"] == "secant", "trials" in used["globalization"])
six = rsqp.solve(rsqp.load_problem("hs7"), "six-kinds").config
assert (six["scaling"], six["restoration"], six["hessian"]["first"]) == ("automatic", True, 2)
assert len(rsqp.compare.Study({"problems": ["bowl"], "peers": ["idle"]}).runs) == 2
"""
    done = run_python("-c", script, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.stdout.splitlines() == 2 * ["True True", "True False", "False True", "False False"]
    assert not done.returncode, done.stderr


def test_a_warm_start():
    result = solved("vdp-path:N=200,d=4", warm_start=DATA / "vdp-path.npz")
    assert result.nit == 0
    assert np.array_equal(result.x, np.load(DATA / "vdp-path.npz")["x"])


def test_a_study_and_its_rows(tmp_path):
    stored = [json.loads(line) for line in (DATA / "results.jsonl").read_text().splitlines()]
    shutil.copy(DATA / "results.jsonl", tmp_path)
    rows = report(tmp_path)
    assert all(holds(new, old) for new, old in zip(rows, stored, strict=True))
    assert Study(DATA / "study.toml").runs == [(row["problem"], row["variant"]) for row in rows]
    assert "A stored study" in (tmp_path / "report.html").read_text()


def test_the_log_keeps_its_fields():
    stream = io.StringIO()
    rsqp.solve(rsqp.load_problem("hs7"), "biegler1995", observers=[rsqp.Log(stream, json=True)])
    lines = zip(stream.getvalue().splitlines(), (DATA / "log.jsonl").open(), strict=True)
    for new, old in (map(json.loads, pair) for pair in lines):
        assert new.keys() >= old.keys()
        assert all(new.get(key) == old.get(key) for key in ("version", "event", "number", "notes"))


def test_a_pickled_result():
    script = f"""
import pickle
result, iteration = pickle.load(open({str(DATA / "hs71.pickle")!r}, "rb"))
import rsqp
assert result.success and result.to_dict()["fun"] == iteration.objective and repr(result)
assert abs(result.multipliers.constraints[0] - 0.5522937) < 1e-6
assert rsqp.solve(rsqp.load_problem("hs71"), result.config, warm_start=result).nit == 0
"""
    done = run_python("-c", script)
    assert not done.returncode, done.stderr
