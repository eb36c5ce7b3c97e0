"""The examples in the README, the manual and the notebooks run.

A page's blocks run in order in one empty folder. Those fenced as `python` or `sh` are run, one with
a title is saved as that file, and the others (`bash`, `text`) are skipped. Output is not compared.
"""

import re
import shlex
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from helpers import ROOT
from typer.testing import CliRunner

from ppl_pos.cli.commands import app

pytestmark = pytest.mark.system

BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
TEXTS = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
PAGES = [name for name, text in TEXTS.items() if re.search("^```(python|sh)$", text, re.MULTILINE)]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


def run_command(line):
    """In this process, so that JAX is imported once for all pages."""
    program, *arguments = shlex.split(line, comments=True)
    assert program == "ppl-pos", "a block of other commands is fenced as bash"
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    print(result.output, end="")


def run_block(language, file, code, names):
    if file:
        Path(file).write_text(code, "utf-8")
    elif language == "python":
        exec(code, names)
    elif language == "sh":
        for line in code.splitlines():
            run_command(line)


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.filterwarnings("ignore:There are not enough devices", "ignore:num_chains=")
def test_page(page):
    """With pytest's -s, this shows the output to paste into the page."""
    blocks, names = BLOCK.findall(TEXTS[page]), {}
    assert 2 * len(blocks) == TEXTS[page].count("```"), "a fence is indented or has no language"
    for block in blocks:
        run_block(*block, names)


@pytest.mark.parametrize("path", sorted((ROOT / "analyses").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebook(path):
    """On the demo, in a real kernel, with short chains. The saved copy must show a treebank's."""
    saved = path.read_text("utf-8")
    small, shortened = re.subn(
        r"SWEEPS = \d+", "SWEEPS = 10", saved.replace("CHAINS = 4", "CHAINS = 2")
    )
    assert shortened == 1 and saved.count('TEXT = \\"demo\\"') == 1
    assert '"output_type": "error"' not in saved and "image/png" in saved
    assert "many-to-one" in str([cell.get("outputs") for cell in nbformat.reads(saved, 4).cells])
    notebook = nbclient.execute(nbformat.reads(small, 4), cwd=path.parent, kernel_name="python3")
    assert nbformat.writes(notebook).count("image/png") == saved.count("image/png")
