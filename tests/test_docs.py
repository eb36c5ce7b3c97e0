"""The code in the README, the docs and the notebooks runs."""

import re
import shlex
import sys

import nbclient
import nbformat
import pytest
from helpers import ROOT, run_python

pytestmark = pytest.mark.system

BLOCK = re.compile(r"^```(python|sh) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:There are not enough devices", "ignore:num_chains=")
def test_page(page, tmp_path):
    names = {}
    for language, file, code in BLOCK.findall(page.read_text("utf-8")):
        if file:
            (tmp_path / file).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif code.startswith("ppl-pos"):
            assert "Saved in" in run_python("-m", "ppl_pos", *shlex.split(code)[1:], cwd=tmp_path)
    assert names, "no block was run"


@pytest.mark.parametrize("path", sorted((ROOT / "analyses").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, tmp_path):
    """In a real kernel, with short chains. The saved copy must show its results."""
    saved = path.read_text("utf-8")
    small, shortened = re.subn(r"SWEEPS = \d+", "SWEEPS = 10", saved)
    assert shortened == 1 and saved.count('\\"demo\\"') == 1
    assert '"output_type": "error"' not in saved and "image/png" in saved
    notebook = nbclient.execute(nbformat.reads(small, 4), cwd=tmp_path, kernel_name="python3")
    assert nbformat.writes(notebook).count("image/png") == saved.count("image/png")
