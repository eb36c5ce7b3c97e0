"""Recipes, on this machine and on a Dask cluster of two worker processes."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import GOLD, ROOT, SENTENCES, as_conllu, assert_same_draws

import ppl_pos
from ppl_pos import InputError
from ppl_pos.analysis import score
from ppl_pos.catalogue import MODELS
from ppl_pos.fitting.grid import Cell, CellReader, read_recipe

RECIPE = """
seeds = [0, 1]

[settings]
chains = 1

[models]
"=exchange" = { model = "exchange", init = "start.py" }
em = "baum-welch"

[corpora]
toy = { file = "toy.conllu", tags = 4 }
"""
START = "def start(corpus, num_tags, rng):\n    return corpus.words % num_tags\n"
DIES_ONCE = """
import os, pathlib, signal

def start(corpus, num_tags, rng):
    try:
        pathlib.Path({marker!r}).touch(exist_ok=False)
    except FileExistsError:
        return corpus.words % num_tags
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("toy.conllu").write_text(as_conllu(SENTENCES, GOLD))
    Path("recipe.toml").write_text(RECIPE)
    Path("start.py").write_text(START)


def stamps(table):
    return [(Path(run) / "manifest.json").stat().st_mtime_ns for run in table["run"]]


@pytest.mark.system
def test_failures_stop_nothing_and_a_rerun_does_only_what_is_missing(tmp_path):
    Path("start.py").write_text(DIES_ONCE.format(marker=str(tmp_path / "died")))
    Path("recipe.toml").write_text(
        RECIPE + 'gone = "gone.txt"\nbig = { file = "toy.conllu", tags = 99 }'
    )
    first = ppl_pos.grid("recipe.toml", jobs=1, progress=False)
    errors = first["error"].tolist()
    assert "process died" in errors[0] and errors[1:4] == [""] * 3
    assert all("cannot read gone.txt" in error for error in errors[4:8])
    assert all("99 tags are more" in error for error in errors[8:])

    Path("recipe.toml").write_text(RECIPE, "utf-16")
    before = stamps(first[1:4])
    table = ppl_pos.grid("recipe.toml", jobs=1, progress=False)
    assert not table["error"].any() and stamps(table[1:]) == before
    alone = ppl_pos.fit("toy.conllu", 4, model="baum-welch", chains=1, seed=1, progress=False)
    assert_same_draws(ppl_pos.load(table["run"][3]), alone)
    assert table["v_measure"][3] == alone.evaluate()["upos"].v_measure
    with Path("runs/recipe/results.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["model"] for row in rows] == ["'=exchange", "'=exchange", "em", "em"]

    Path("start.py").write_text(START)  # a cell is done only for the files as they were
    changed = ppl_pos.grid("recipe.toml", jobs=1, progress=False)
    assert (changed["run"] == table["run"]).tolist() == [False, False, True, True]
    assert stamps(table[1:]) == before


def test_a_cell_of_the_default_is_known_by_the_model_that_it_stands_for():
    def folder(**options):
        cell = Cell("toy", "default", 0, ("toy.conllu",), None, options)
        return CellReader(Path(), Path(), Path("runs")).read(cell).folder

    assert folder() == folder(model="pyp-1hmm-ending") != folder(model="pyp-1hmm-shape")


def test_a_cell_of_a_users_program_changes_with_the_lengths_of_its_vectors():
    program = "def own(corpus, num_tags, vectors):\n    pyp_hmm(corpus, num_tags)\n"
    Path("own.py").write_text(f"from ppl_pos.models import pyp_hmm\n{program}")
    options = {"model": "own.py", "vectors": "words.vec", "init": "random"}

    def folder(length):
        Path("words.vec").write_text(f"the {length} 0\na 0 1\n")
        cell = Cell("toy", "own", 0, ("toy.conllu",), None, options)
        return CellReader(Path(), Path(), Path("runs")).read(cell).folder

    assert folder(1) == folder(1) != folder(2)


@pytest.mark.parametrize(("sweeps", "is_taken_up"), [(500, True), (400, False)])
def test_a_cell_that_a_release_finished_counts_if_its_defaults_are_todays(sweeps, is_taken_up):
    cell = Cell("toy", "em", 0, ("toy.conllu",), None, {"model": "baum-welch", "chains": 1})
    earlier = Path("toy/em/seed-0-d4acb108c297")  # as the last release named it
    ppl_pos.fit("toy.conllu", model="baum-welch", chains=1, sweeps=sweeps, out="runs" / earlier)
    assert (CellReader(Path(), Path(), Path("runs")).read(cell).folder == earlier) == is_taken_up


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 1]", "3", "seeds must be a list"),
        ("[0, 1]", "[0, 1", "is not TOML"),
        ("chains", "chain", r"\[settings\] has 'chain', which is not one of .*chains"),
        ("[models]", "[model]", "the recipe has 'model'"),
        ('file = "toy.conllu", ', "", "corpus 'toy' needs a file"),
    ],
)
def test_a_bad_recipe_is_refused_whole(old, new, message):
    Path("recipe.toml").write_text(RECIPE.replace(old, new))
    with pytest.raises(InputError, match=f"recipe.toml.*{message}"):
        ppl_pos.grid("recipe.toml")
    assert not Path("runs").exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("inference/*.toml")), ids=lambda path: path.name)
def test_the_projects_recipes_name_models_that_exist(path):
    models = {cell.options.get("model", "brown") for cell in read_recipe(path)}
    assert all(m in MODELS or (path.parent / m).is_file() for m in models)


@pytest.fixture
def cluster(tmp_path_factory):
    """The workers start in a folder of their own, where the tests' relative paths lead nowhere."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(role, *options):
        local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        command = [sys.executable, "-m", "dask", role, *local.split(), *options]
        processes.append(subprocess.Popen(command, cwd=folder))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "address.json")
        for _ in range(2):
            start("worker", "--scheduler-file", "address.json", "--no-nanny", "--nthreads", "1")
        while not (path := folder / "address.json").exists() or not path.read_text().endswith("}"):
            assert processes[0].poll() is None
            time.sleep(0.05)
        yield SimpleNamespace(
            address=json.loads(path.read_text())["address"], workers=processes[1:]
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:.*no workers yet")
def test_a_cluster_gives_the_same_runs_though_a_worker_is_killed(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("ppl_pos.runtime.checkpointer.SWEEPING_PER_SETUP", 0)
    monkeypatch.setattr("ppl_pos.runtime.checkpointer.CLUSTER_SECONDS", 0)  # so a sweep at a time
    Path("mine.py").write_text((ROOT / "models" / "tied_fourgram.py").read_text("utf-8"), "utf-8")
    options = {"model": "mine.py", "sweeps": 2, "progress": False}
    remote = ppl_pos.fit("toy.conllu", 6, scheduler=cluster.address, **options)
    assert_same_draws(remote, ppl_pos.fit("toy.conllu", 6, **options))

    Path("start.py").write_text(DIES_ONCE.format(marker=str(tmp_path / "died")))
    table = ppl_pos.grid("recipe.toml", scheduler=cluster.address, progress=False)
    assert sorted(worker.poll() or 0 for worker in cluster.workers) == [-9, 0]
    assert not table["error"].any()
    options = {"model": "exchange", "init": "start.py", "chains": 1, "progress": False}
    for seed in (0, 1):
        local = ppl_pos.fit("toy.conllu", 4, seed=seed, **options)
        assert_same_draws(ppl_pos.load(table["run"][seed]), local)
    remote = ppl_pos.fit("toy.conllu", 4, seed=1, scheduler=cluster.address, **options)
    assert_same_draws(remote, local)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:.*no workers yet")
def test_a_cluster_counts_ngrams_and_runs_pyro_as_this_machine_does(cluster, monkeypatch):
    monkeypatch.setattr("ppl_pos.corpus.ngrams.counting._TOKENS_A_BUCKET", 90)
    for out, scheduler in (("here", None), ("there", cluster.address)):
        ppl_pos.count_ngrams(["toy.conllu"] * 9, out, scheduler=scheduler, progress=False)
    here, there = (
        {path.name: path.read_bytes() for path in Path(out).rglob("*.*")}
        for out in ("here", "there")
    )
    assert here == there and len(here) > 100
    for model in ("dp-hmm", "neural-hmm"):
        options = {"model": model, "backend": "pyro", "sweeps": 3, "chains": 1, "progress": False}
        remote = ppl_pos.fit("toy.conllu", 4, scheduler=cluster.address, **options)
        local = ppl_pos.fit("toy.conllu", 4, **options)
        assert np.array_equal(remote.classes, local.classes)
        assert remote.tag([["zzs"]]) == local.tag([["zzs"]])


@pytest.mark.system
def test_a_recipe_can_name_counts():
    ppl_pos.count_ngrams("toy.conllu", "counts", progress=False)
    Path("recipe.toml").write_text('models.b = "brown"\ncorpora.c = { file = "counts", tags = 4 }')
    table = ppl_pos.grid("recipe.toml", progress=False)
    tags = np.concatenate(ppl_pos.load(table["run"][0]).tag(SENTENCES))
    assert score(tags, GOLD).one_to_one == 1 and not table["error"].any()
