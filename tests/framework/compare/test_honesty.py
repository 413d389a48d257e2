"""A study claims no more than its rows show."""

import csv

import numpy as np
import pytest
from scipy import sparse

import rsqp
from rsqp.cli import main
from rsqp.compare import Study, _stationarity, judge, run
from rsqp.compare._analysis import Analysis
from rsqp.compare._measure import measure
from rsqp.compare._study import runs_of

MINE = """
import attrs, numpy as np, rsqp
from rsqp.strategy import built_in

@attrs.frozen
class Copy(built_in("step", "barrier")):
    name = "copy"

@attrs.frozen
class BoundsOnly(built_in("step", "reduced-qp")):
    name = "bounds-only"

    def objection(self, structure, chosen):
        return None if structure.limits else "it needs bounds."

def wells(maximize=False):
    sign = -1 if maximize else 1
    def f(x):
        return sign * ((x[0] ** 2 - 1) ** 2 + 0.3 * x[0])
    return rsqp.Problem(f, [0.0], maximize=maximize)
"""


def compared(folder, text, capsys):
    """What the dry run and the run print, and the table of effects."""
    (folder / "mine.py").write_text(MINE)
    (folder / "study.toml").write_text(text)
    printed = []
    for more in (["--dry-run"], ["--out", str(folder / "out"), "--jobs", "1"]):
        assert main(["compare", str(folder / "study.toml"), *more]) == 0
        printed.append(" ".join(capsys.readouterr().out.split()))
    lines = (folder / "out" / "effects.md").read_text("utf-8").splitlines()
    header, _, *rows = (line.strip("| ").split(" | ") for line in lines)
    return printed, [dict(zip(header, row, strict=True)) for row in rows]


def test_a_copy_of_a_step_has_no_effect_with_all_else_equal(tmp_path, capsys):
    text = 'problems = ["vdp-control:N=100", "vdp-path:N=50"]\n'
    printed, (effect,) = compared(
        tmp_path, text + 'grid.step = ["barrier", "mine.py:Copy"]', capsys
    )
    assert not any("like-for-like" in words for words in printed)
    assert effect["the two sides"] == "all else equal"
    assert {effect[name] for name in ("iterations", "Hessians", "factorizations")} == {"1 (1 to 1)"}


@pytest.mark.parametrize(
    ("choices", "differing"),
    [
        ('grid.step = ["barrier", "reduced-qp"]', "globalization, acceptance"),
        (
            'grid.hessian = ["exact", "projected-bfgs"]',
            "step, globalization, acceptance",
        ),
        ("grid.second_derivatives = [true, false]", "globalization, acceptance"),
        ('variants.usual = {}\nvariants.mine.globalization = "armijo"', "acceptance"),
    ],
)
def test_what_else_differs_is_named_and_the_advice_pins_it(tmp_path, capsys, choices, differing):
    text = f'problems = ["vdp-control:N=60"]\n{choices}\n'
    printed, (effect,) = compared(tmp_path, text, capsys)
    assert effect["the two sides"] == f"also differ in {differing}"
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "like-for-like" in page and "all else equal" not in page and "held equal" not in page
    foreseen, found = (words.partition("[solver]: ")[2].partition('". ')[0] for words in printed)
    assert foreseen == found
    pins = "solver." + foreseen.replace(", ", "\nsolver.") + '"'
    printed, (effect,) = compared(tmp_path, text + pins, capsys)
    assert effect["the two sides"] == "all else equal"
    assert not any("like-for-like" in words for words in printed)


def test_the_dry_run_warns_of_what_may_differ_on_a_model_that_it_does_not_build(tmp_path, capsys):
    text = 'problems = ["mine.py:wells"]\ngrid.step = ["barrier", "reduced-qp"]'
    (foreseen, _), _ = compared(tmp_path, text, capsys)
    assert "On your own models, the runs may also differ in hessian" in foreseen


def test_presets_and_peers_are_compared_as_whole_methods(tmp_path, capsys):
    text = 'problems = ["hs7"]\npeers = ["slsqp"]\ngrid.preset = ["default", "biegler1995"]'
    text += '\nvariants.mine = { preset = "default", step = "barrier" }'
    _, effects = compared(tmp_path, text, capsys)
    assert [effect["the two sides"] for effect in effects] == ["whole methods"] * 3
    assert effects[2]["factorizations"] == "-"


def test_a_refusal_is_neither_a_crash_nor_a_loss(tmp_path, capsys):
    text = 'problems = ["hs7", "hs71"]\ngrid.step = ["reduced-qp", "mine.py:BoundsOnly"]'
    (_, printed), (effect,) = compared(tmp_path, text, capsys)
    rows = run(tmp_path / "study.toml", tmp_path / "out")
    assert [row["status"] for row in rows] == ["solved", "not_applicable", "solved", "solved"]
    assert "it needs bounds" in rows[1]["reason"] and rows[1]["traceback"] is None
    assert "crashes" not in printed and "not applicable" in printed
    assert effect["lost"] == "0"


@pytest.mark.parametrize("maximize", ["false", "true"])
def test_runs_that_reach_different_minima_are_flagged(tmp_path, maximize):
    (tmp_path / "mine.py").write_text(MINE)
    study = {"problems": [f"{tmp_path}/mine.py:wells:maximize={maximize}"], "starts": 1}
    (first,) = run(study, tmp_path / "out", jobs=1)
    assert first["solved"] and first["maximize"] == (maximize == "true")
    sign = -1 if first["maximize"] else 1
    rows = [
        first | {"variant": name, "objective": sign * value}
        for name, value in {"low": -0.3, "nearly": -0.29999, "high": 0.3}.items()
    ]
    analysis = Analysis(rows, "low")
    assert [analysis.has_worse_minimum(row) for row in rows] == [False, False, True]
    assert [effect.comparison.different_minima for effect in analysis.effects] == [0, 1]


def test_wins_and_losses_are_of_problems():
    rows = [
        {"problem": problem, "variant": a + b, "choices": {"a": a, "b": b}, "gradients": 1}
        | {"solved": problem == "easy" or (problem == "won") == (a == "1")}
        for problem in ("easy", "won", "lost")
        for a in "01"
        for b in "012"
    ]
    comparison = Analysis(rows).effects[0].comparison
    assert (comparison.only(0), comparison.only(1)) == (1, 1)


def test_the_table_by_problem(tmp_path):
    study = {"problems": ["hs7", "hs71"], "variants": {"full": {}, "cut": {"max_iterations": 1}}}
    rows = run(study, tmp_path, jobs=1)
    lines = (tmp_path / "problems.tex").read_text().splitlines()
    assert r"problem & n & best f & full & cut \\" in lines
    (line,) = (line for line in lines if line.startswith("hs71"))
    counts = f"{rows[2]['iterations']} / {rows[2]['gradients']} / "
    assert line.startswith(f"hs71 & 4 & 17.014017 & {counts}")
    assert line.endswith(r"iteration\_limit \\")
    with (tmp_path / "results.csv").open(newline="") as file:
        assert {row["worse_minimum"] for row in csv.DictReader(file)} == {"False"}


def chain(size=3000):
    """A projection onto x ≥ 0 and x[2i] = x[2i+1], with thousands of active bounds."""
    target = np.repeat(np.cos(np.arange(size // 2)), 2) + np.tile([0.3, -0.3], size // 2)
    rows = sparse.kron(sparse.eye_array(size // 2), [[1.0, -1.0]], format="csr")
    problem = rsqp.Problem(
        lambda x: 0.5 * np.sum((x - target) ** 2),
        np.ones(size),
        gradient=lambda x: x - target,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        lower=0,
    )
    return problem, np.repeat(np.maximum(0, np.cos(np.arange(size // 2))), 2)


def test_the_judge_decides_a_large_problem_without_multipliers():
    problem, solution = chain(6000)
    assert judge(problem, solution).solved
    for wrong in (solution + 0.1, np.zeros(solution.size)):
        verdict = judge(problem, wrong)
        assert not (verdict.solved or verdict.undecided)


def test_a_search_that_is_cut_short_leaves_the_verdict_undecided(monkeypatch):
    monkeypatch.setattr(_stationarity, "MAX_FITS", 0)
    monkeypatch.setattr(_stationarity, "SHORTER", 1e-9)
    problem, solution = chain()
    verdict = judge(problem, solution)
    assert verdict.undecided and not verdict.solved
    assert not judge(problem, solution + 0.1).undecided  # the search for a way down refutes it

    monkeypatch.setattr("rsqp.compare._measure.judge", lambda *_: verdict)
    monkeypatch.setattr("rsqp.compare._measure._warm_up", lambda *_: None)
    row = measure(runs_of(Study({"problems": ["hs7"]}))[0], lambda phase: None)
    assert (row["success"], row["solved"], row["undecided"]) == (True, False, True)
    assert not row["false_success"]
