"""The manual's examples run, page by page, each page in an empty folder."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from rsqp.cli._list import options_reference
from rsqp.frontends._scipy import STATUS_CODES
from support import ROOT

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


def test_the_options_reference_is_current():
    page = (ROOT / "docs" / "options.md").read_text("utf-8")
    assert page == options_reference(), "run: rsqp list options > docs/options.md"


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
