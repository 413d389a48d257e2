"""The example package, installed as a stranger's would be."""

import json
import os

import pytest

from support import ROOT, run_python

EXAMPLE = ROOT / "examples" / "rsqp-filter"


def test_an_installed_plugin_works_everywhere(tmp_path):
    site, tally = tmp_path / "site", tmp_path / "tally"
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    run_python("-m", "pip", "install", *offline, "--target", site, EXAMPLE, check=True)
    # A broken neighbour must be reported, and must harm nothing.
    (site / "bad-1.dist-info").mkdir()
    (site / "bad-1.dist-info" / "METADATA").write_text("Name: bad\nVersion: 1\n")
    (site / "bad-1.dist-info" / "entry_points.txt").write_text("[rsqp]\nbad = no_such_module\n")
    place = {
        "env": os.environ | {"PYTHONPATH": str(site), "RSQP_TALLY": str(tally)},
        "cwd": tmp_path,
        "check": True,
    }

    listed = run_python("-m", "rsqp", "list", **place)
    ours = [line.split()[0] for line in listed.stdout.splitlines() if "[rsqp_filter]" in line]
    assert ours == ["filter", "filter-sqp", "chain"]
    assert "the plugin 'bad' is broken" in listed.stderr

    (tmp_path / "my.toml").write_text('preset = "filter-sqp"\n[globalization]\nmargin = 1e-4')
    result = json.loads(
        run_python(
            "-m", "rsqp", "solve", "chain:links=60", "--config", "my.toml", "--json", **place
        ).stdout
    )
    assert result["config"]["globalization"] == {"name": "filter", "margin": 1e-4, "max_trials": 25}
    assert result["fun"] == pytest.approx(-0.45559, abs=1e-3)  # the catenary's centre of mass
    assert tally.read_text() == f"solved {result['nit']}\n"

    run_python(
        "-m", "rsqp", "compare", EXAMPLE / "study.toml", "--out", "out", "--jobs", "2", **place
    )
    rows = [
        json.loads(line) for line in (tmp_path / "out" / "results.jsonl").read_text().splitlines()
    ]
    assert [row["solved"] for row in rows if row["variant"] == "filter"] == [True] * 8
    assert rows[0]["versions"]["rsqp-filter"] == "0.1.0"

    assert (
        "1 passed"
        in run_python("-m", "pytest", "-p", "no:cacheprovider", EXAMPLE / "tests", **place).stdout
    )
