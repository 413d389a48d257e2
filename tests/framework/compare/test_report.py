import csv
import json
import shutil
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

from rsqp.cli import main
from rsqp.compare import run
from rsqp.compare._analysis import Analysis, observed_rate
from rsqp.compare._figures import STYLE, _Painter
from rsqp.compare._selection import Styles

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
        "status": "",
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
    first, second = (effect.comparison for effect in analysis.effects)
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
    assert r"\_a\&b\_\$x" in (folder / "problems.tex").read_text()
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


def test_an_interval_draws_problems_and_not_runs():
    ratios = np.exp(np.random.default_rng(0).normal(0.5, 0.3, 40))

    def interval(starts):
        rows = [
            row(f"p{i}#{start}", variant, 100 * ratio if variant == "10" else 100)
            for i, ratio in enumerate(ratios)
            for start in range(starts)
            for variant in ("00", "10")
        ]
        return Analysis(rows).effects[0].comparison.interval("gradients")

    theirs = stats.bootstrap([ratios], stats.gmean, method="percentile", rng=0).confidence_interval
    assert interval(1) == pytest.approx(theirs, rel=0.01)
    assert interval(10) == pytest.approx(interval(1))


def test_a_baseline_and_a_choice_of_variants_and_problems(folder, tmp_path, capsys):
    shutil.copy(folder / "results.jsonl", tmp_path)
    words = ["report", str(tmp_path), "--variants", "qr / *", "--problems", "hs7", "arrow*"]
    assert main([*words, "--baseline", "coordinate / broyden"]) == 0
    assert "ratios to 'coordinate / broyden'" in capsys.readouterr().out
    with (tmp_path / "results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 3 and {row["choice.basis"] for row in rows} == {"qr", "coordinate"}
    assert "| basis | qr | coordinate |" in (tmp_path / "effects.md").read_text()
    assert (tmp_path / "results.jsonl").read_bytes() == (folder / "results.jsonl").read_bytes()
    assert colours(tmp_path).items() < colours(folder).items()
    assert main([*words, "hs77"]) == 2 and "Did you mean 'hs7'" in capsys.readouterr().err


def colours(folder):
    text = (folder / "report.html").read_text().partition('type="application/json">')[2]
    return {own["name"]: own["colour"] for own in json.loads(text.partition("</")[0])["variants"]}


@matplotlib.rc_context(STYLE)
def test_each_figure_is_a_pdf_too_and_no_legend_covers_a_curve(folder):
    names = {path.stem for path in folder.glob("figures/*.svg")}
    assert {
        "effects",
        "convergence",
        "convergence-time",
        "profile-hessians",
        "sweep-1",
        "profile-seconds",
    } <= names
    assert all((folder / "figures" / f"{n}.pdf").read_bytes().startswith(b"%PDF") for n in names)
    rows = list(map(json.loads, (folder / "results.jsonl").open()))
    painter = _Painter(Analysis(rows), Styles(rows))
    for figure in (painter.profile("seconds"), painter.histories(painter.told_problems())):
        figure.draw_without_rendering()
        legend = figure.legends[0].get_window_extent()
        assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(found, None)) is None:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, folder, tmp_path):
    page, trouble = browser.new_page(offline=True), []
    for event in ("dialog", "pageerror", "requestfailed"):
        page.on(event, lambda cause: trouble.append(cause))
    page.goto(shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri())
    yield page
    assert trouble == []


def column(page, table, heading):
    number = 1 + page.locator(f"#{table} th").all_text_contents().index(heading)
    return page.locator(f"#{table} tbody tr:visible td:nth-child({number})").all_text_contents()


def test_the_tables_work_offline_in_a_browser(page):
    assert page.title() == page.inner_text("h1") == "</title><b>$title"
    assert set(HOSTILE) <= set(column(page, "summary", "variant"))
    assert set(column(page, "summary", "cross_term")) == {"none", "broyden", "-"}
    assert column(page, "effects", "choice") == ["coordinate", "broyden", *HOSTILE]
    assert HOSTILE[1] in page.text_content("#effect-plot")
    assert "4 problems, 8 pairs" in page.text_content("#effect-plot")
    assert set(column(page, "failures", "verdict")) == {"iteration_limit"}
    page.click("#configs summary:has-text('qr / broyden')")
    assert '"name": "broyden"' in page.inner_text("#configs")
    for descending in (False, True):
        page.click("#problems th:has-text('f calls')")
        calls = list(map(int, column(page, "problems", "f calls")))
        assert calls == sorted(calls, reverse=descending)
    assert min(calls) < 10 <= max(calls)  # so an alphabetical order would have failed
    page.fill("#filter", "ARROW:n=100")
    assert column(page, "problems", "problem") == ["arrow:n=100"] * 7

    page.emulate_media(media="print")
    assert len(column(page, "problems", "problem")) == 28
    cut = "all => all.filter(box => box.scrollHeight > box.clientHeight + 1).length"
    assert page.locator(".scroll").evaluate_all(cut) == 0


def test_the_reader_picks_the_variants_and_the_problem(page, folder):
    def curves(plot):
        return page.locator(plot).evaluate("p => p.data.map(t => [t.meta, t.line.color, t.x, t.y])")

    assert page.locator(".js-plotly-plot").count() == 1 + 6 + 2
    page.click("#all")
    assert len(curves("#convergence")) == 7
    page.click("#none")
    pair = ["qr / none", "coordinate / broyden"]
    for name in pair:
        page.check(f"#picker label:has-text('{name}') input")
    page.select_option("#problem", "hs71")
    rows = [r for r in map(json.loads, (folder / "results.jsonl").open()) if r["variant"] in pair]
    for name, colour, x, y in curves("#convergence"):
        (history,) = (r["history"] for r in rows if (r["variant"], r["problem"]) == (name, "hs71"))
        assert x[0] == 0 and np.column_stack([x, y]) == pytest.approx(np.array(history), rel=0.01)
        assert colour == colours(folder)[name]
    page.select_option("#abscissa", "seconds")
    for name, _, x, _ in curves("#convergence"):
        (own,) = (r for r in rows if (r["variant"], r["problem"]) == (name, "hs71"))
        assert x == own["times"] == sorted(x) and 0 < x[-1] < 1.1 * own["seconds"] + 0.01
    expected = Analysis(rows).ratios_to_best("gradients")
    found = curves("#profiles > div:nth-child(3)")
    assert {name for name, *_ in found} == set(pair)
    for name, colour, x, y in found:
        assert y == pytest.approx([np.mean(expected[name] <= factor) for factor in x])
        mark = page.locator(f"#summary td:text-is('{name}') .mark").get_attribute("style")
        assert colour == colours(folder)[name] and colour in mark
