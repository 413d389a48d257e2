"""The manual's examples run, page by page, each page in an empty folder."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import rsqp.strategy
from rsqp.cli._list import PAGES as GENERATED
from rsqp.frontends._scipy.minimize import STATUS_CODES
from support import ROOT
from surface import MODULES, surface

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A page's plugin is installed beside it, and from what is already here.
PIP = ["pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", "site"]


def commands(text):
    """Those of a shell block that need neither a fresh environment nor a server."""
    for line in text.splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] in (["rsqp"], ["pytest"]) and "--scheduler" not in words:
            yield words
        elif words[:2] == ["pip", "install"] and words[2].startswith("./"):
            yield [*PIP, words[2]]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    script, steps = "", []
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", text):  # a file, named in its first line
            (tmp_path / named[1]).parent.mkdir(exist_ok=True)
            (tmp_path / named[1]).write_text(text, "utf-8")
        elif language == "python":
            script += text
        elif language == "sh":
            steps += [["-m", *words] for words in commands(text)]
        else:
            assert language == "text", "name the file in the first line of a TOML block"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    for step in [*steps, ["-c", script]]:
        done = subprocess.run(
            [sys.executable, *step], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{step}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize(
    ("name", "file"), [("options", "options.md"), ("reference", "strategy-reference.md")]
)
def test_a_generated_page_is_current(name, file):
    page = (ROOT / "docs" / file).read_text("utf-8")
    assert page == GENERATED[name](), f"run: rsqp list {name} > docs/{file}"


def test_the_strategy_reference_explains_every_member():
    sections = dict(part.split("\n", 1) for part in GENERATED["reference"]().split("\n## ")[1:])
    assert sections.keys() == set(rsqp.strategy.__all__)
    for name, text in sections.items():
        assert "|  |" not in text and "\n\n\n" not in text.rstrip(), name
        for base in ("Basis", "Step"):
            text += sections[base] * (f"[{base}](#{base.lower()})" in text)
        members = surface()[f"rsqp.strategy.{name}"].get("members", {})
        inherited = {
            "kind",
            "name",
            "objection",
            "default_partners",
            "yields_name",
            "needs_basis",
            "args",
            "add_note",
            "with_traceback",
        }
        assert all(
            re.search(rf"`(classmethod )?{m}\b", text) for m in members.keys() - inherited
        ), name


@pytest.mark.parametrize("module", MODULES)
def test_each_public_module_has_an_api_page(module):
    assert f".. automodule:: {module}\n" in (ROOT / "docs" / "api" / f"{module}.rst").read_text()


def test_every_status_is_explained():
    page = (ROOT / "docs" / "results.md").read_text("utf-8")
    assert [status for status in STATUS_CODES if f"| `{status}` |" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text(
        "utf-8"
    )
