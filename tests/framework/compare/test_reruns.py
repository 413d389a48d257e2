"""Which rows a study uses again, which run again, and that none is ever lost."""

import json
import os
import shutil

import pytest

import rsqp
from rsqp.cli import main
from rsqp.compare import run
from rsqp.compare._store import locked
from support import ROOT, run_python

PLUGIN = """
import attrs, rsqp
from rsqp.strategy import Penalty
from mine import rule

@attrs.frozen
class Mine(Penalty):
    name = "mine"

    def update(self, penalty, iterate, step):
        return rule.value()

@rsqp.hookimpl
def rsqp_strategies():
    return [Mine]
"""


def stored(folder, name="results.jsonl"):
    return list(map(json.loads, (folder / name).read_text().splitlines()))


def times(rows):
    """A time never comes out the same twice, so it tells a row that was used again."""
    return {(row["problem"], row["variant"]): row["seconds"] for row in rows}


def test_a_plugins_code_and_version_make_its_own_rows_stale(tmp_path):
    package, about, out = tmp_path / "mine", tmp_path / "mine-1.dist-info", tmp_path / "out"
    package.mkdir(), about.mkdir()
    (package / "__init__.py").write_text(PLUGIN)
    (package / "rule.py").write_text("value = lambda: 10.0")
    (about / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[rsqp]\nmine = mine\n")
    (tmp_path / "s.toml").write_text(
        'problems = ["hs28"]\n[grid]\npenalty = ["multiplier-free", "mine"]'
    )
    script = "import sys; sys.modules['matplotlib'] = None; import rsqp.cli; rsqp.cli.main()"

    def compare():
        place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
        words = "compare", "s.toml", "--out", out, "--jobs", 1
        return run_python("-c", script, *words, check=True, **place).stdout, stored(out)

    _, first = compare()
    (package / "rule.py").write_text("value = lambda: 1 / 0")
    said, second = compare()
    assert "1 row will run again, since the code of the plugin 'mine' has changed" in said
    assert second[0] == first[0] and "rule.py" in second[1]["traceback"]
    assert stored(out, "results.old1.jsonl") == first[1:]
    (about / "METADATA").write_text("Name: mine\nVersion: 2\n")
    assert "the plugin 'mine' went from version 1 to 2" in compare()[0]


def test_other_changes_run_only_what_they_affect(tmp_path, capsys):
    model, out = tmp_path / "model.py", tmp_path / "out"
    model.write_text("import rsqp\nbowl = rsqp.Problem(lambda x: x @ x + 1, [1.0])")
    study = {"problems": [f"{model}:bowl", "hs7"]}
    first = times(run(study, out, jobs=1))
    study["peers"] = ["slsqp"]
    rows = run(study, out, jobs=1)
    assert len(rows) == 4 and first.items() <= times(rows).items()
    model.write_text(model.read_text().replace("+ 1", "+ 2"))
    changes = [
        ({}, 2, "the problem's file has changed"),
        ({"solver": {"basis": "coordinate"}}, 2, "the variant's config has changed"),
        ({"time_limit": 9}, 4, "a limit or the seed has changed"),
    ]
    for number, (keys, count, cause) in enumerate(changes, 1):
        study, before = study | keys, times(rows).items()
        rows = run(study, out, jobs=1, progress=True)
        assert f"{count} rows will run again, since {cause}." in capsys.readouterr().out
        assert (
            times(stored(out, f"results.old{number}.jsonl")).items() == before - times(rows).items()
        )
        assert len(before - times(rows).items()) == count
    assert rows[0]["objective"] == pytest.approx(2)
    assert not times(run(study, out, jobs=1, overwrite=True)).items() & times(rows).items()
    assert times(stored(out, "results.old4.jsonl")) == times(rows)
    with locked(out), pytest.raises(rsqp.InputError, match="another study is writing"):
        run(study, out)


def test_removing_and_renaming_need_no_rerun(tmp_path, monkeypatch):
    study = {"problems": ["hs6", "hs7"], "peers": ["slsqp"], "title": "First"}
    first = run(study, tmp_path, jobs=1)
    monkeypatch.setattr("rsqp.compare._executors.Worker", None)
    assert times(run({"problems": ["hs7"], "title": "Second"}, tmp_path)) == times(first[2:3])
    assert "<h1>Second</h1>" in (tmp_path / "report.html").read_text()
    assert "slsqp" not in (tmp_path / "summary.md").read_text()
    assert run(study, tmp_path) == first
    turned = run(study | {"problems": ["hs7", "hs6"], "baseline": "slsqp"}, tmp_path)
    assert [row["problem"] for row in turned] == ["hs7", "hs7", "hs6", "hs6"]
    assert "ratios to &#x27;slsqp&#x27;" in (tmp_path / "report.html").read_text()


def test_an_error_runs_again_unless_it_is_to_be_kept(tmp_path, capsys):
    data, out = tmp_path / "data.txt", tmp_path / "out"
    start = f"[float(open({str(data)!r}).read())]"
    model = f"import rsqp\ndef fit(): return rsqp.Problem(lambda x: x @ x, {start})"
    (tmp_path / "model.py").write_text(model)
    (tmp_path / "study.toml").write_text('problems = ["model.py:fit", "hs7"]')
    words = ["compare", str(tmp_path / "study.toml"), "--out", str(out), "--jobs", "1"]
    assert main(words) == 0
    assert "Errors and crashes: 1." in capsys.readouterr().out
    failed, good = stored(out)
    assert "in fit" in failed["traceback"] and "in fit" in (out / "report.html").read_text()
    data.write_text("3")
    assert main([*words, "--keep-errors"]) == 0 and stored(out) == [failed, good]
    assert main(words) == 0 and "since they ended in an error" in capsys.readouterr().out
    assert stored(out)[0] == good and stored(out)[1]["solved"]
    assert stored(out, "results.old1.jsonl") == [failed]


def test_the_rows_of_the_first_release_are_kept_aside(tmp_path, capsys):
    data = ROOT / "tests" / "data" / "release-0.1.0"
    shutil.copy(data / "results.jsonl", tmp_path)
    assert all(row["solved"] for row in run(data / "study.toml", tmp_path, jobs=1, progress=True))
    assert "an earlier release of rsqp wrote them" in capsys.readouterr().out
    assert stored(tmp_path, "results.old1.jsonl") == stored(data)
