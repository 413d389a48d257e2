import pytest

import rsqp
from rsqp.cli import main
from rsqp.compare import Study, run
from rsqp.compare._study import runs_of
from support import ROOT


def test_grids_variants_peers_sweeps_and_starts():
    study = Study(
        {
            "problems": ["hs7", {"name": "vdp", "N": [20, 40], "d": 2}, "hs7"],
            "peers": ["slsqp", {"name": "slsqp", "label": "loose", "tolerance": 1e-3}],
            "starts": 2,
            "grid": {"basis": ["qr", "Coordinate"], "globalization": {"max_trials": [5, 9]}},
            "variants": {"Old": {"preset": "biegler1995"}},
        }
    )
    problems, variants = (list(dict.fromkeys(column)) for column in zip(*study.runs, strict=True))
    assert problems == [
        f"{name}#{k}" for name in ("hs7", "vdp:N=20,d=2", "vdp:N=40,d=2") for k in (1, 2)
    ]
    assert variants[0] == "qr / globalization.max_trials=5"
    assert variants[3:] == ["coordinate / globalization.max_trials=9", "Old", "slsqp", "loose"]
    assert len(study.runs) == 6 * 7


def test_a_filter_on_cutest():
    chosen = {"reference": True, "bounds": 0, "inequalities": 0}
    assert len(Study({"problems": [{"name": "cutest", "filter": chosen}]}).runs) == 32
    small = Study({"problems": [{"name": "cutest", "filter": chosen | {"max_n": 2}}]})
    assert [problem[7:] for problem, _ in small.runs] == [
        "BT1",
        "HS7",
        "HS9",
        "MARATOS",
        "S316m322",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"problem": []}, "Did you mean 'problems'"),
        ({"problems": []}, "problems: expected a list"),
        ({"problems": ["hs7", "arrow:n=0"]}, "n >= 2"),
        ({"problems": ["cutest:HS777"]}, "unknown CUTEst problem"),
        ({"problems": ["gone.py:model"]}, "cannot read"),
        ({"problems": [{"name": "cutest", "filter": {"maxn": 3}}]}, "Did you mean 'max_n'"),
        ({"problems": [{"name": "cutest", "filter": {"n": -1}}]}, "no problem"),
        ({"problems": [{"n": [1, 2]}]}, "needs a name"),
        ({"peers": ["ipop"]}, "Did you mean 'ipopt'"),
        ({"peers": [{"name": "slsqp", "tol": 1}]}, "slsqp.tol: unknown key"),
        ({"peers": ["slsqp", "slsqp"]}, "two variants are called"),
        ({"grid": {"basis": "qr"}}, "expected a list"),
        ({"grid": {"basis": ["qr", "lu"]}}, "grid.basis: unknown basis 'lu'"),
        ({"grid": {"hessian": ["bfgs"], "cross_term": ["hessian"]}}, "cannot work"),
        ({"solver": {"max_iterations": -1}}, "solver.max_iterations: must be"),
        ({"variants": {"a": {"basys": "qr"}}}, "variants.a.basys"),
        ({"time_limit": 0}, "time_limit: must be"),
        ({"baseline": "defalt"}, "Did you mean 'default'"),
        ({"grid": {"globalization": [{"name": "watchdog", "max_steps": []}]}}, "expected a list"),
    ],
)
def test_a_mistake_is_refused_before_the_first_run(tmp_path, keys, message):
    with pytest.raises(rsqp.InputError, match=message):
        run({"problems": ["hs7"]} | keys, tmp_path / "out")
    assert not (tmp_path / "out").exists()


STUDIES = [*(ROOT / "configs" / "studies").glob("*.toml"), *(ROOT / "benchmarks").glob("*.toml")]


@pytest.mark.parametrize("path", sorted(STUDIES), ids=lambda path: path.name)
def test_the_shipped_studies_are_valid(path, capsys):
    assert main(["compare", str(path), "--dry-run"]) == 0
    *runs, total = capsys.readouterr().out.splitlines()
    assert total == f"{len(runs)} runs"


@pytest.mark.parametrize(
    ("axis", "names"),
    [
        (
            ["armijo", {"name": "watchdog", "max_steps": [2, 5]}],
            ["armijo", "watchdog(max_steps=2)", "watchdog(max_steps=5)"],
        ),
        (
            {"name": "watchdog", "max_steps": [2, 5]},
            [f"watchdog / globalization.max_steps={steps}" for steps in (2, 5)],
        ),
    ],
)
def test_a_grid_varies_one_strategys_option(axis, names):
    runs = runs_of(Study({"problems": ["hs7"], "grid": {"globalization": axis}}))
    assert [run.variant.name for run in runs] == names
    assert [run.variant.config["globalization"]["max_steps"] for run in runs[-2:]] == [2, 5]


MANY = list(range(1, 1001))


@pytest.mark.parametrize(
    "text",
    [
        f"problems = ['hs7']\n[grid.penalty]\ninitial = {MANY}\nmargin = {MANY}\nmay_fall = {MANY}",
        f"problems = ['hs7']\n[grid]\npenalty = [{{ initial = {MANY}, margin = {MANY} }}]",
        f"problems = [{{ name = 'vdp', N = {MANY}, d = {MANY}, shuffle = {MANY} }}]",
        "problems = ['hs7']\nstarts = 1_000_000_000_000",
        *(f"problems = ['{name}']" for name in ("heat:N=100000", "cutest:DTOC3,1000000000")),
        *(f"problems = ['{name}:10000000000']" for name in ("arrow", "pairs", "vdp-path")),
        *(f"problems = ['{name}:10000000000']" for name in ("vdp-control", "column", "kinetics")),
    ],
    ids=lambda text: text[13:40],
)
def test_what_is_too_large_gets_one_line(tmp_path, capsys, text):
    (tmp_path / "study.toml").write_text(text)
    assert main(["compare", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "limit" in line


def test_a_dry_run_names_the_variants_that_will_refuse(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(
        'problems = ["hs7", "arrow:n=20000"]\npeers = ["slsqp", "ipopt-exact"]\n'
        '[grid]\nbasis = ["coordinate", "qr"]'
    )
    assert main(["compare", str(tmp_path / "study.toml"), "--dry-run"]) == 0
    *runs, total = (line.split("\t") for line in capsys.readouterr().out.splitlines())
    foreseen = [line[:2] for line in runs if line[2:] and line[2].startswith("will refuse")]
    rows = run(tmp_path / "study.toml", tmp_path / "out", jobs=1)
    assert foreseen == [
        [row["problem"], row["variant"]] for row in rows if row["status"] == "not_applicable"
    ]
    assert total == ["8 runs, of which 3 will be refused"]


def test_an_axis_that_never_runs_is_named_and_given_no_effect(tmp_path, capsys):
    (study := tmp_path / "study.toml").write_text(
        'problems = ["vdp-control:N=400"]\n[solver]\nstep = "barrier"\n'
        '[grid]\nbasis = ["coordinate", "orthonormal"]\nhessian = ["exact", "lbfgs"]'
    )
    sentence, out = "is not used on any problem", tmp_path / "out"
    for more in (["--dry-run"], ["--out", str(out), "--jobs", "1"]):
        assert main(["compare", str(study), *more]) == 0
        assert f"The axis 'basis' {sentence}" in " ".join(capsys.readouterr().out.split())
    assert sentence in (out / "report.html").read_text("utf-8")
    effects = (out / "effects.md").read_text("utf-8")
    assert "lbfgs" in effects and "orthonormal" not in effects
    for row in run(study, out):
        assert "basis" not in row["strategies"] and row["termination"] == "converged"
        assert bool(row["hessians"]) == (row["choices"]["hessian"] == "exact")
