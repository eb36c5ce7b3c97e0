"""Each array and JSON entry of the released samples, damaged in each way."""

import copy
import io
import json
import re
import shutil
import warnings
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, in_matrix, toy_text, treebank, trees

import ppl_pos
from ppl_pos import InputError
from ppl_pos.alignment import Aligner
from ppl_pos.analysis import report
from ppl_pos.fitting.chain import ChainRunner
from ppl_pos.fitting.resolving import StartFromRun
from ppl_pos.grammar import Parser
from ppl_pos.segmentation import Segmenter

SAMPLES = ROOT / "tests" / "released"
TEXT = toy_text(30)[0]
NEW = [["The", "zorful", "cats", "liked", "a", "x"]]
TASKS = {
    "format-2-segment": (Segmenter, lambda task: task.segment(["mopbadsunx"])),
    "format-2-align": (Aligner, lambda task: task.align(["the cats x ||| eht stac y"])),
    "format-2-parse": (Parser, lambda task: task.parse(io.StringIO(treebank([next(trees())])))),
}
TASKS |= {f"format-3-{task}": TASKS[f"format-2-{task}"] for task in ("align", "parse")}
CHECKPOINTS = {
    "checkpoint-1": {"order": 2},
    "checkpoint-1-token": {"model": "dp-hmm", "order": 2},
    "checkpoint-1-pyro": {"model": "dp-1hmm", "order": 2, "backend": "pyro"},
}
MISSING = object()


def with_value(array, value, place=-1):
    changed = array.copy()
    changed.flat[place] = value
    return changed


def damaged_arrays(array):
    """No run can hold any of these."""
    yield from {"missing": MISSING, "text": array.astype(str), "axis": array[None]}.items()
    if array.size:
        yield "short", array[..., :-1]
        if array.dtype.kind == "f":
            yield "integers", array.astype(int)
            yield from ((str(v), with_value(array, v)) for v in (np.nan, np.inf, 1e38))
        else:
            yield "floats", array.astype(float)
            yield from ((str(v), with_value(array.astype(int), v)) for v in (-2, 2**60))


def altered_arrays(array):
    """A run might hold these."""
    if array.size:
        signed = array.astype(int) if array.dtype.kind == "u" else array
        yield from {"zeros": 0 * array, "negative": with_value(signed, -1)}.items()
        yield "one more", with_value(array, array.flat[0] + 1, 0)
        yield "other byte order", array.astype(array.dtype.newbyteorder())
        if array.dtype.kind == "f":
            yield "other precision", array.astype("f4" if array.itemsize == 8 else "f8")


def damaged_json(value):
    """Copies with one entry changed. Of a long list or table, the first entries stand for all."""
    keys = list(value) if isinstance(value, dict) else range(len(value))
    for key in keys if len(keys) <= 15 and isinstance(value, dict) else keys[:2]:
        for wrong in (MISSING, None, "x", -1, 10**30, 0.5, float("nan"), [], [[]], {}):
            changed = copy.copy(value)
            changed[key] = wrong
            if wrong is MISSING:
                del changed[key]
            yield f"{key}={'missing' if wrong is MISSING else wrong}", changed
        if isinstance(value[key], dict | list):
            for what, inner in damaged_json(value[key]):
                changed = copy.copy(value)
                changed[key] = inner
                yield f"{key}/{what}", changed


def each_array(path, ways):
    """Rewrites the file for each array and way, and says what it did."""
    arrays = dict(np.load(path))
    for name, array in arrays.items():
        for what, wrong in ways(array):
            np.savez(
                path, **{k: a for k, a in (arrays | {name: wrong}).items() if a is not MISSING}
            )
            yield f"{name} {what}"
    np.savez(path, **arrays)


def each_entry(path):
    original = path.read_text()
    for what, changed in damaged_json(json.loads(original)):
        path.write_text(json.dumps(changed))
        yield f"{path.name} {what}"
    path.write_text(original)


def opens(name, folder):
    with suppress(InputError):
        return (TASKS[name][0].load if name in TASKS else ppl_pos.load)(folder)


def use(name, run):
    if name in TASKS:
        assert repr(run) and TASKS[name][1](run)
        return
    classes = range(len(run.class_names))
    assert set(run.tag(NEW)[0] + run.tag(NEW, viterbi=True)[0]) <= set(classes)
    assert np.isfinite(run.confidence).all() and np.isfinite(run.log_predictive(NEW)).all()
    assert "nan" not in run.tag_conllu(NEW) and run._exported("paths")[""]
    assert run.settings["model"] in report.page(run, run._document)
    assert len(StartFromRun(run, None)(run.corpus, 4, None)) == len(run.classes)
    if run.corpus._has_context:
        assert run.predictive_check(draws=1)


@pytest.fixture
def folder(name, tmp_path):
    return shutil.copytree(SAMPLES / name, tmp_path / "run")


RUNS = [
    "format-1",
    "format-3",
    "format-3-default",
    "format-2",
    "format-2-sampled",
    "format-2-neural",
    "format-3-neural",
    "format-2-counts",
    "format-3-counts",
    *TASKS,
]
QUICK = ["format-2", "format-2-sampled", "format-2-segment"]


@pytest.mark.parametrize(
    "name", [name if name in QUICK else in_matrix(name) for name in [*RUNS, "format-4"]]
)
def test_a_damaged_array_is_refused(name, folder):
    opened = [
        what for what in each_array(folder / "arrays.npz", damaged_arrays) if opens(name, folder)
    ]
    if name == "format-3":  # the site of its choices is seated anew, from the program
        unused = ("site_1_", "counts_23", "counts_24", "table_of_choices")
        opened = [what for what in opened if not what.startswith(unused)]
    # Without its counts, such a run is one of a text in which each word is a sentence.
    assert opened == ["word_counts missing"] * (name == "format-2-counts")
    assert opens(name, folder)


@pytest.mark.matrix
@pytest.mark.parametrize("name", RUNS)
def test_an_altered_run_is_refused_or_works(name, folder, monkeypatch):
    monkeypatch.setattr(report, "_convergence", lambda run: {"images": {}})  # slow
    if name not in TASKS:  # as is reading it, and the next test alters it
        posterior = ppl_pos.load(folder).posterior
        monkeypatch.setattr("ppl_pos.runs.run.read_posterior", lambda *_: posterior)
    warnings.simplefilter("ignore", UserWarning)
    failures = []
    for changes in (
        each_array(folder / "arrays.npz", altered_arrays),
        each_entry(folder / "model.json"),
        each_entry(folder / "manifest.json"),
    ):
        for what in changes:
            try:
                if run := opens(name, folder):
                    use(name, run)
            except InputError as error:  # only another text or run can show that these are wrong
                is_shown_later = re.search(
                    r"(vocabulary/.|tags|covariates/./1)=x|extra_sentences=|^words one more", what
                )
                failures += [f"{what}: {error}"] * (not is_shown_later)
            except Exception as error:
                failures.append(f"{what}: {error!r}")
    assert failures == []


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("checkpoint-1-exchange", "sample_stats/lp"),
        in_matrix("format-2", "warmup_sample_stats/objective"),
        in_matrix("checkpoint-1-token", "warmup_sample_stats/lp"),
        in_matrix("checkpoint-1-token", "posterior/class_size"),
    ],
)
def test_damaged_draws_are_refused(name, variable, folder):
    tree = ppl_pos.load(folder).posterior
    groups = {key: node.to_dataset() for key, node in tree.children.items()}
    group, key = variable.split("/")
    own = groups[group]
    for wrong in (
        own.assign({key: own[key].astype(str)}),
        own.assign({key: own[key].isel(draw=0, drop=True)}),
        own.assign({key: own[key].transpose()}),
        own.isel(chain=[0, 0]),
        *[own.drop_vars(key)] * (group != "posterior"),
        *[own * np.nan] * (key == "lp"),
    ):
        changed = xr.DataTree.from_dict(groups | {group: wrong.drop_encoding()})
        changed.to_netcdf(folder / "posterior.nc", engine="h5netcdf")
        with pytest.raises(InputError, match="is damaged"):
            ppl_pos.load(folder)


@pytest.mark.parametrize("name", ["format-2"])
def test_another_text_of_the_same_shape_is_refused(folder):
    text = (folder / "tagged.conllu").read_text()
    (folder / "tagged.conllu").write_text(text.replace("\tcats\t", "\tbats\t"))
    with pytest.raises(InputError, match="not the text of its fit"):
        ppl_pos.load(folder).evaluate()


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["checkpoint-1-exchange"])
def test_a_damaged_plan_is_refused_or_works(folder):
    options = {"model": "exchange", "init": "brown", "anneal": False, "progress": False}
    resumed, classes = 0, ppl_pos.load(folder).classes
    for what in each_entry(folder / "checkpoint" / "plan.json"):
        with suppress(InputError):
            run = ppl_pos.fit(TEXT, 4, out=folder, resume=True, **options)
            assert np.array_equal(run.classes, classes), what
            resumed += 1
    assert resumed


class Verifying(Exception):
    pass


@pytest.mark.parametrize("name", ["checkpoint-1", *map(in_matrix, list(CHECKPOINTS)[1:])])
def test_a_damaged_chain_is_refused_before_any_sweep(name, folder, monkeypatch):
    """Any one number of the seating is tied to the others, but for the size of a free bin."""

    def stop(*arguments):
        raise Verifying(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Verifying) as stopped:
        patch.setattr(ChainRunner, "verify", stop)
        ppl_pos.fit(
            TEXT, 4, sweeps=12, out=folder, resume=True, progress=False, **CHECKPOINTS[name]
        )
    runner, snapshot, checkpointer = stopped.value.args

    def refuse(**changes):
        with pytest.raises(InputError, match=r"cannot resume: .* is damaged"):
            runner.verify(snapshot._replace(**changes), checkpointer)

    runner.verify(snapshot, checkpointer)
    refuse(warmup=3)
    for _, wrong in (*damaged_arrays(snapshot.counts), ("zeros", 0 * snapshot.counts)):
        if wrong is not MISSING:
            refuse(counts=wrong)
    for group, arrays in snapshot.history.items():
        key, array = next(iter(arrays.items()))
        for wrong in ({}, *({key: a} for a in (array[:-1], array[..., None], array.astype(str)))):
            others = {k: a for k, a in arrays.items() if k != key}
            refuse(history=snapshot.history | {group: others | wrong})

    def refuse_leaf(index, wrong):
        refuse(state=[wrong if i == index else leaf for i, leaf in enumerate(snapshot.state)])

    monkeypatch.setattr(runner._algorithm, "step", None)
    refuse_leaf(0, with_value(snapshot.state[0], -1, 0))
    first = next(i for i, leaf in enumerate(snapshot.state) if leaf.dtype == np.int16)
    rng = np.random.default_rng(0)
    for index, leaf in list(enumerate(snapshot.state))[first : first + 5]:
        refuse_leaf(index, leaf[:-1])
        places = np.arange(leaf.size).reshape(-1, 1 if leaf.ndim == 1 else leaf.shape[-1])
        for field, own in enumerate(places.T):
            in_use = own[leaf.flat[own] > 0]
            if (index - first, field) == (3, 0):
                own = in_use = own[1:][leaf[1:, 1] > 0]
            for place in (rng.choice(some) for some in (own, in_use) if len(some)):
                for value in (-7, 30_000, leaf.flat[place] + 1):
                    refuse_leaf(index, with_value(leaf, value, place))
