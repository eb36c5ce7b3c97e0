import gc
import os
import shutil
import sys
from importlib.metadata import version

import pytest
from annotating import TEXT
from helpers import as_conllu, toy_text

import ppl_pos
from ppl_pos.annotation import Annotator
from ppl_pos.cli import commands

# Most of the suite's time is XLA's compiling of programs whose real work is on the host. XLA aborts
# on a flag that it does not know, so these are set only for the release that is known to have them.
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
)
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} {QUICK_COMPILING}"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers take the cores, and idle threads spin


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Each of two workers starts on half of the tests, so the second's come without the sampler.

    By the time that it needs the sampler, the first has compiled it into the cache for both.
    """
    gc.freeze()  # or each collection of garbage would walk all of JAX and torch
    gc.set_threshold(100_000)
    folders = ("collapsed", "summed", "tasks", "estimators", "hmm", "corpus")
    by_folder = [[item for item in items if item.path.parent.name == name] for name in folders]
    compiling, without = by_folder[0], [item for own in by_folder[1:] for item in own]
    rest = [item for item in items if item.path.parent.name not in folders]
    cut = max(len(items) // 2 - len(compiling), 0)
    items[:] = [*compiling, *rest[:cut], *without, *rest[cut:]]


@pytest.fixture(scope="session")
def toy_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "toy.conllu"
    path.write_text(as_conllu(*toy_text()), encoding="utf-8")
    return path


@pytest.fixture(scope="session")
def toy_folder(toy_file):
    return toy_file.with_name("run")


@pytest.fixture(scope="session")
def toy_run(toy_file, toy_folder):
    """A finished fit, which is saved in `toy_folder`."""
    return ppl_pos.fit(toy_file, 4, sweeps=60, out=toy_folder, progress=False)


@pytest.fixture(scope="session")
def clustered_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clustered") / "run"
    ppl_pos.fit(TEXT, 5, model="brown", out=folder, progress=False)
    Annotator(folder, progress=False).ask(1)  # which makes the features
    for path in folder.glob("*labels*"):
        path.unlink()
    return folder


@pytest.fixture
def unlabelled(clustered_folder, tmp_path):
    """The folder of a run of `annotating.TEXT`, without answers."""
    return shutil.copytree(clustered_folder, tmp_path / "run")


@pytest.fixture
def ppl(monkeypatch, capfd, tmp_path):
    """Runs a command in an empty folder. Returns its exit status, its output and its log."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)  # restored afterwards
    monkeypatch.setattr(commands, "stop_on_signals", lambda: None)  # they stay pytest's

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["ppl-pos", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            commands.main()
        return stop.value.code, *capfd.readouterr()

    return call


@pytest.fixture(scope="module")
def browser():
    """CI installs it, so there nothing is skipped."""
    from playwright.sync_api import sync_playwright

    if not (os.getenv("CI") or shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))
