import csv
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from rsqp.cli import main
from rsqp.compare import run
from rsqp.compare._analysis import Analysis, observed_rate

HOSTILE = ["=1+1", "<img src=x onerror=alert(1)>", "_a&b_$x^$|100%"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    study = {
        "title": "</title><b>$title",
        "problems": ["hs7", "hs71", {"name": "arrow", "n": [10, 100]}],
        "grid": {"basis": ["qr", "coordinate"], "cross_term": ["none", "broyden"]},
        "variants": {name: {"max_iterations": 5} for name in HOSTILE},
    }
    run(study, out, jobs=1)
    return out


def row(problem, variant, gradients):
    choices = dict(zip("ab", variant, strict=True))
    return {
        "problem": problem,
        "variant": variant,
        "solved": bool(gradients),
        "gradients": gradients,
        "choices": choices,
    }


def test_profiles_and_effects_on_rows_worked_out_by_hand():
    costs = {"00": (10, 10), "01": (20, 5), "10": (40, None), "11": (80, 20)}
    analysis = Analysis(
        [row(p, variant, pair[i]) for variant, pair in costs.items() for i, p in enumerate("pq")]
    )
    ratios = {
        name: values.tolist() for name, values in analysis.ratios_to_best("gradients").items()
    }
    assert ratios == {"00": [1, 2], "01": [2, 1], "10": [4, np.inf], "11": [8, 4]}
    (*_, first), (*_, second) = analysis.effects()
    assert (first.only(0), first.only(1), first.ratio("gradients")) == (0, 1, pytest.approx(4))
    assert (second.only(0), second.only(1), second.ratio("gradients")) == (
        1,
        0,
        pytest.approx(2 ** (1 / 3)),
    )
    assert observed_rate([(k, 0.3**k) for k in range(9)]) == pytest.approx(0.3)


def test_names_stay_text_in_each_format(folder):
    with (folder / "results.csv").open(newline="") as file:
        assert {"'=1+1", *HOSTILE[1:]} <= {row["variant"] for row in csv.DictReader(file)}
    latex, markdown = (folder / "summary.tex").read_text(), (folder / "summary.md").read_text()
    assert r"\_a\&b\_\$x\textasciicircum{}\$\textbar{}100\%" in latex
    assert r"\textless{}img" in latex
    assert r"\_a&amp;b\_\$x^\$\|100%" in markdown
    assert "<img" not in markdown
    labels = set(
        ElementTree.parse(folder / "figures" / "profile-gradients.svg").getroot().itertext()
    )
    assert set(HOSTILE) <= labels


def test_the_report_is_rebuilt_from_the_rows(folder, tmp_path, capsys):
    shutil.copy(folder / "results.jsonl", tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    assert "qr / broyden" in capsys.readouterr().out
    assert (tmp_path / "report.html").read_text() == (folder / "report.html").read_text()


def test_the_page_works_offline_in_a_browser(folder, tmp_path):
    browser_path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser_path is None:
        pytest.skip("no Chromium on the PATH")
    shutil.copy(folder / "report.html", tmp_path)
    with sync_playwright() as playwright:
        page, trouble = (
            playwright.chromium.launch(executable_path=browser_path).new_page(offline=True),
            [],
        )
        for event in ("dialog", "pageerror", "requestfailed"):
            page.on(event, lambda cause: trouble.append(cause))
        page.goto((tmp_path / "report.html").as_uri())

        def column(table, number):
            return page.locator(
                f"#{table} tbody tr:visible td:nth-child({number})"
            ).all_text_contents()

        assert page.title() == page.inner_text("h1") == "</title><b>$title"
        assert set(HOSTILE) <= set(column("summary", 1))
        assert column("effects", 2) == ["coordinate", "broyden"]
        assert set(column("failures", 3)) == {"iteration_limit"}
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        )
        for descending in (False, True):
            page.click("#problems th:has-text('f calls')")
            calls = list(map(int, column("problems", 7)))
            assert calls == sorted(calls, reverse=descending)
        assert min(calls) < 10 <= max(calls)  # so an alphabetical order would have failed
        page.fill("#filter", "ARROW:n=100")
        assert column("problems", 1) == ["arrow:n=100"] * 7
        assert trouble == []
