"""The examples in the README, the manual and the notebooks run.

A page's blocks run in order in one empty folder. Those fenced as `python` or `sh` are run, one with
a title is saved as that file, and the others, such as `bash`, are skipped.

A block just after one that is run shows what that prints, with `...` for a cut. Fenced as `output`,
it is checked. Fenced as `text`, it can differ by machine or by Python version, and this remakes it:

    REMAKE_DOCS=1 pytest tests/test_docs.py::test_page
"""

import os
import re
import shlex
import sys
from difflib import get_close_matches
from pathlib import Path
from textwrap import fill

import nbclient
import nbformat
import pytest
from helpers import ROOT
from typer.testing import CliRunner

import ppl_pos
from ppl_pos.cli.commands import app

pytestmark = pytest.mark.system

BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
TEXTS = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
PAGES = [name for name, text in TEXTS.items() if re.search("^```(python|sh)$", text, re.MULTILINE)]

CUT = "..."
WIDTH = 100
AS_IS = {"expand_tabs": False, "replace_whitespace": False, "break_on_hyphens": False}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", str(WIDTH))
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


def run_command(line):
    """In this process, so that JAX is imported once for all pages."""
    program, *arguments = shlex.split(line, comments=True)
    assert program == "ppl-pos", "a block of other commands is fenced as bash"
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    print(result.stderr + result.stdout, end="")  # progress, and then the results


def run_block(language, file, code, names):
    if file:
        Path(file).write_text(code, "utf-8")
    elif language == "python":
        exec(code, names)
    elif language == "sh":
        for line in code.splitlines():
            run_command(line)


def is_excerpt(shown, printed):
    """Whether the lines shown are those printed, with any number of lines for each cut."""
    parts = (r"(.*\n)*" if line == CUT else re.escape(line) + "\n" for line in shown.splitlines())
    return bool(re.fullmatch("".join(parts), printed))


def remade(shown, printed):
    """Return all that was printed, or for an excerpt, the printed line nearest to each line."""
    if CUT not in shown:
        lines = printed.rstrip().splitlines()
        return "".join(fill(x, WIDTH, subsequent_indent="  ", **AS_IS) + "\n" for x in lines)
    lines = []
    for line in shown.splitlines():
        start, cut, end = line.partition(CUT)
        if start:
            whole = printed.splitlines()
            choices = [other[: len(start)] + cut + end for other in whole] if cut else whole
            nearest = get_close_matches(line, choices, n=1, cutoff=0.4)
            assert nearest, f"nothing like {line!r} is in:\n{printed}"
            line = nearest[0]
        lines.append(line + "\n")
    return "".join(lines)


def test_an_excerpt_has_every_line_that_it_does_not_cut():
    printed = "one\ntwo\nthree\n"
    assert is_excerpt(printed, printed) and is_excerpt("...\ntwo\n...\nthree\n", printed)
    assert not is_excerpt("one\nthree\n", printed) and not is_excerpt("...\ntw\n...\n", printed)


def test_remaking_keeps_the_cuts():
    printed = "Read 12 tokens\n\n7 the a an\nSaved in runs/demo\n"
    assert remade("old\n", printed) == printed
    assert remade("Read 11 t...\n\n3 the a\n...\n", printed) == "Read 12 t...\n\n7 the a an\n...\n"


@pytest.mark.parametrize("name, kind", [("corpus", ppl_pos.Corpus), ("run", ppl_pos.Run)])
def test_the_attributes_that_the_prose_names_exist(name, kind):
    named = set(re.findall(rf"`{name}\.(\w+)", "".join(TEXTS.values())))
    known = {*dir(kind), *kind.__annotations__}
    assert len(named) > 5 and not named - known


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.filterwarnings("ignore:There are not enough devices", "ignore:num_chains=")
def test_page(page, capfd):
    text, names, outputs = TEXTS[page], {}, []
    blocks = list(BLOCK.finditer(text))
    assert 2 * len(blocks) == text.count("```"), "a fence is indented or has no language"
    printed, end = "", 0  # of the block before
    for block in blocks:
        language, file, code = block.groups()
        shows_output = printed and not file and text[end : block.start()].isspace()
        if language == "output":
            assert shows_output, f"nothing is printed just before:\n{code}"
            assert is_excerpt(code, printed), (
                f"{page} shows:\n{code}but this is printed:\n{printed}"
            )
        elif language == "text" and shows_output:
            outputs.append((block, printed))
        run_block(language, file, code, names)
        printed, end = capfd.readouterr().out, block.end()

    if os.getenv("REMAKE_DOCS"):
        for block, printed in reversed(outputs):
            text = text[: block.start(3)] + remade(block[3], printed) + text[block.end(3) :]
        (ROOT / page).write_text(text, "utf-8")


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
