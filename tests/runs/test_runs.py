"""Fitting, saving and loading."""

import csv
import gc
import json
import shutil
import tracemalloc

import arviz
import cloudpickle
import conllu
import jax
import numpy as np
import pytest
from helpers import GOLD, LEXICON, ROOT, SENTENCES, as_conllu, fixed, in_matrix
from numpyro.infer import Predictive

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.catalogue import KERNELS, MODELS
from ppl_pos.fitting.pooling import Tally, decode
from ppl_pos.inference.collapsed.dense.layout import DenseLayout
from ppl_pos.models import pyp_hmm
from ppl_pos.runs.folder import writing
from ppl_pos.runtime.user_code import load_file

COLLAPSED = [name for name, kernel in KERNELS.items() if kernel.kind == "collapsed"]
FILES = {
    "tagged.conllu",
    "classes.tsv",
    "posterior.nc",
    "manifest.json",
    "model.json",
    "arrays.npz",
}


def quick_fit(text=SENTENCES, num_tags=4, **options):
    defaults = {"model": fixed(pyp_hmm), "sweeps": 6, "chains": 1, "progress": False}
    return ppl_pos.fit(text, num_tags, **defaults | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_classes_of_a_plain_language_are_found(toy_run):
    assert toy_run.evaluate()["upos"].one_to_one == 1
    assert sorted(map(sorted, toy_run.top_words())) == sorted(map(sorted, LEXICON.values()))


def test_the_run_folder(toy_run, toy_folder):
    assert set(contents(toy_folder)) == FILES
    tagged = conllu.parse((toy_folder / "tagged.conllu").read_text("utf-8"))
    assert [int(token["misc"]["Class"]) for s in tagged for token in s] == toy_run.classes.tolist()
    with (toy_folder / "classes.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [int(row["tokens"]) for row in rows] == np.bincount(toy_run.classes).tolist()
    assert [row["top_words"].split() for row in rows] == toy_run.top_words()
    data = arviz.from_netcdf(toy_folder / "posterior.nc")
    assert (
        data.posterior["emission_discount"].shape == data.warmup_sample_stats["lp"].shape == (2, 30)
    )
    assert len(arviz.summary(data, var_names=["emission_discount", "class_size"])) == 5


def test_a_loaded_run_is_whole(toy_run, toy_folder, tmp_path):
    loaded, new = ppl_pos.load(toy_folder), [["The", "zorful", "blicks", "gorped", "a", "x"]]
    assert loaded.posterior.identical(toy_run.posterior)
    assert (loaded.settings, loaded.verdict) == (toy_run.settings, toy_run.verdict)
    assert loaded.tag(new) == toy_run.tag(new) and loaded.evaluate() == toy_run.evaluate()
    loaded.save(tmp_path / "copy")
    for name in FILES - {"posterior.nc", "arrays.npz"}:
        assert contents(tmp_path / "copy")[name] == contents(toy_folder)[name]


@pytest.mark.matrix
def test_the_seed_decides_and_gold_tags_do_not(tmp_path):
    (tmp_path / "wrong.conllu").write_text(as_conllu(SENTENCES, GOLD[::-1]))
    texts = (SENTENCES, Corpus.from_sentences(SENTENCES), tmp_path / "wrong.conllu")
    first, *others = (quick_fit(text, 9, chains=3) for text in texts)
    for run in others:
        assert np.array_equal(run.classes, first.classes)
        assert run.posterior["sample_stats"].equals(first.posterior["sample_stats"])
    assert len(np.unique(first.posterior["sample_stats"]["lp"][:, -1])) == 3
    assert not np.array_equal(quick_fit(num_tags=9, chains=3, seed=1).classes, first.classes)


@pytest.mark.parametrize("model", [name for name, m in MODELS.items() if m.kernel in COLLAPSED])
@pytest.mark.matrix
def test_every_built_in_model_runs(model):
    run = quick_fit(model=model, order=2, num_tags=6, sweeps=2, init="random")
    pairs = set(zip(run.corpus.words.tolist(), run.classes.tolist(), strict=True))
    assert (len(pairs) == len(run.corpus.vocabulary)) == ("1hmm" in model)
    assert ("char_discount" in run.posterior["posterior"]) == model.endswith(
        ("-lm", "-shape", "-ending")
    )
    assert ("emission_discount" in run.posterior["posterior"]) == model.startswith("pyp")


@pytest.mark.parametrize("kernel", [*COLLAPSED, in_matrix(f"{ROOT}/inference/best_of_starts.py")])
def test_prototypes_name_the_classes_under_every_kernel(kernel):
    prototypes = {words[0]: name for name, words in LEXICON.items()}
    with pytest.warns(UserWarning, match="1 of the dictionary's 5 words.*'unicorns'"):
        run = quick_fit(
            num_tags=None, kernel=kernel, dictionary=prototypes | {"unicorns": "NOUN"}, sweeps=20
        )
    assert np.array(run.class_names)[run.classes].tolist() == GOLD


def test_awkward_words_stay_text(tmp_path):
    words = ["=1+1", '"', "<script>", "\U0001f600", "a b", "x" * 5000]
    quick_fit(
        [words, words[::-1]], 6, out=tmp_path, dictionary={w: f"-{i}" for i, w in enumerate(words)}
    )
    with (tmp_path / "classes.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["top_words"] for row in rows] == [f"'{word}" for word in words[:4]] + words[4:]
    assert rows[1]["name"] == "'-1"
    assert ppl_pos.load(tmp_path).tag([words]) == [list(range(6))]


@pytest.mark.matrix
def test_a_whole_text_on_one_line_with_a_very_long_word():
    text = [[word for sentence in SENTENCES for word in sentence] + ["xy" * 2500] * 2]
    run = quick_fit(text, sweeps=40, chains=2)
    assert score(run.classes[:-2], GOLD).many_to_one > 0.85


def test_a_tally_decodes_the_most_frequent_tag():
    corpus = Corpus.from_sentences([["a", "b", "a"]])
    tally = Tally(corpus, num_tags=3, draws=600)
    for tags in [[1, 0, 1]] * 256 + [[0, 2, 0]] * 2:
        tally.add(tally.compact(np.array(tags)))
    words, classes, _ = decode(corpus, [by_word := tally.counts.copy()])
    assert classes.tolist() == [[1, 0]] and words._weights.tolist() == [2, 1]
    for tags in [[0, 2, 1]] * 255:
        tally.add(tally.compact(np.array(tags)))
    _, classes, (marginals, _) = decode(corpus, [tally.counts, by_word])
    assert classes.tolist() == [[0, 2, 1], [1, 0, 1]]
    assert np.allclose(513 * marginals.toarray(), [[257, 256, 0], [256, 0, 257], [2, 511, 0]])


def test_draws_of_the_tags_are_not_kept():
    tally, tags = Tally(Corpus.from_sentences(SENTENCES), 4, draws=500), np.arange(len(GOLD)) % 4
    tracemalloc.start()
    for _ in range(500):
        tally.add(tags.copy())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20 * tags.nbytes


def test_overwriting_needs_asking_and_spares_the_users_files(toy_run, toy_folder, tmp_path):
    folder = shutil.copytree(toy_folder, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    with pytest.raises(InputError, match="already holds a run"):
        quick_fit(out=folder)
    with pytest.raises(InputError, match="No space"), writing(folder, overwrite=True) as staging:
        (staging / "model.json").write_text("half")
        raise OSError(28, "No space left on device")
    assert contents(folder) == before
    quick_fit(num_tags=3, out=folder, overwrite=True)
    assert len(ppl_pos.load(folder).class_names) == 3 and set(contents(folder)) == set(before)


def test_a_folder_that_is_not_a_run_is_never_written_to(toy_run, tmp_path):
    (tmp_path / "manifest.json").write_text("{}")
    for destination in (tmp_path, tmp_path / "manifest.json"):
        with pytest.raises(InputError, match="is not a run"):
            toy_run.save(destination, overwrite=True)
    with pytest.raises(InputError, match="cannot write the run"):
        quick_fit(out=tmp_path / "manifest.json" / "run")
    assert contents(tmp_path) == {"manifest.json": b"{}"}


def test_a_run_is_kept_if_its_folder_is_taken_during_the_fit(tmp_path):
    def init(corpus, num_tags, rng):
        (tmp_path / "run").write_text("someone else's")
        return corpus.words % num_tags

    with pytest.raises(InputError, match="this run is kept in") as error:
        quick_fit(out=tmp_path / "run", init=init)
    assert len(ppl_pos.load(str(error.value).partition("kept in ")[2]).classes) == len(GOLD)
    assert (tmp_path / "run").read_text() == "someone else's"


@pytest.mark.parametrize("name", ["manifest.json", "model.json", "arrays.npz", "posterior.nc"])
def test_a_damaged_run_is_reported(toy_run, toy_folder, tmp_path, name):
    folder = shutil.copytree(toy_folder, tmp_path / "run")
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        ppl_pos.load(folder)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "ppl-pos run", "format_version": 9})
    )
    with pytest.raises(InputError, match=r"format 9.*upgrade"):
        ppl_pos.load(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_tags": 23}, "23 tags are more than the text's 22 word types"),
        ({"sweeps": 0}, "sweeps must be an integer"),
        ({"case": "upper"}, "case must be one of"),
        ({"model": "hmm"}, "unknown model 'hmm': choose from pyp-1hmm-ending"),
        ({"model": "absent.py"}, "no such file"),
        ({"model": f"{ROOT}/models/word_features.py:x"}, "defines shape, ending, word_features"),
        ({"model": f"{ROOT}/models/word_features.py", "order": 2}, "unexpected keyword.*'order'"),
        ({"model": lambda corpus, tags: pyp_hmm(corpus, 2)}, "has 2 tags, but was asked for 4"),
        ({"model": lambda corpus, tags: pyp_hmm(corpus.map(len), tags)}, "emits the words of its"),
        ({"dictionary": {"DET": ["the"]}}, "no word of the dictionary is in the text"),
        ({"dictionary": {"the": list("ABCDE")}}, "names 5 classes"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        quick_fit(**options)


def test_a_file_imports_its_own_neighbours(tmp_path):
    loaded = []
    for number in (1, 2):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "neighbour.py").write_text(f"def number(): return {number}")
        (folder / "main.py").write_text("import neighbour\ndef main(): return neighbour.number()")
        loaded.append(cloudpickle.dumps(load_file(str(folder / "main.py"), "model")))
    assert [cloudpickle.loads(own)() for own in loaded] == [1, 2]


@pytest.mark.matrix
def test_a_run_in_memory_decodes_the_new_words_that_it_generates():
    run = quick_fit([[f"w{number}", "ends"] for number in range(60)], sweeps=4)
    words = Predictive(run.program, num_samples=1)(jax.random.key(0), [200])["words"][0]
    assert set(run.corpus.decode(words, [200])[0]) - set(run.corpus.vocabulary)


@pytest.mark.matrix
def test_a_finished_fit_lets_go_of_its_layout():
    run = quick_fit(SENTENCES, sweeps=2)
    gc.collect()
    structure = run._model.final.structure
    assert all(key[1] != id(structure) for key in DenseLayout._in_use)
