"""A fit's defaults follow what its program is, and not what it is called."""

import warnings
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, SENTENCES, assert_same_draws, in_matrix
from numpyro import sample

import ppl_pos
from ppl_pos import Corpus, InputError, models
from ppl_pos.catalogue import MODELS, find_model
from ppl_pos.corpus.training import read_training_text
from ppl_pos.fitting.resolving import resolve
from ppl_pos.inference import TokenGibbs, TypeGibbs
from ppl_pos.measures import TAG, Emission, TagSequence, pitman_yor, uniform_tags, uniform_words

VECTORS = {"the": [3, 0], "a": [1, 0], "owls": [0, 2]}
fit = partial(ppl_pos.fit, num_tags=4, chains=1, sweeps=4, progress=False)


def settings(text=SENTENCES, num_tags=4, **options):
    training = read_training_text(text, None, None, "auto", None)
    return resolve(training, num_tags=num_tags, **options).settings | {"model": None}


def variant(corpus, num_tags, order=3, vectors=None):
    models.pyp_ending_hmm(corpus, num_tags, order=order, vectors=vectors)


def with_feature(corpus, num_tags, values=lambda corpus: corpus.map(lambda word: word[-1])):
    transitions = pitman_yor("bigram", uniform_tags(num_tags), [TAG[-1]], discount=0.0)
    tags = sample("tags", TagSequence(transitions, corpus.lengths))
    for name, own in (("words", corpus), ("last", values(corpus))):
        measure = pitman_yor(f"{name}_by_tag", uniform_words(own), [TAG[0]], discount=0.0)
        sample(name, Emission(measure, tags), obs=own.words)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    ppl_pos.count_ngrams(SENTENCES, folder := tmp_path_factory.mktemp("c") / "c", progress=False)
    return folder


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("pyp-1hmm-ending", models.pyp_ending_hmm),
        ("dirichlet-hmm", models.dirichlet_hmm),
        in_matrix("pyp-1hmm-shape", models.pyp_shape_hmm),
        in_matrix("pyp-1hmm", partial(models.pyp_hmm, spelling=False)),
        in_matrix("dp-1hmm", models.dp_hmm),
        in_matrix("feature-hmm", models.feature_hmm),
    ],
)
def test_a_name_and_its_function_get_the_same_settings(name, function):
    assert settings(model=name) == settings(model=function)


@pytest.mark.matrix
@pytest.mark.parametrize("name", [name for name in MODELS if MODELS[name].kernel == "token"])
def test_so_they_do_under_the_kernel_of_another_name(name):
    assert settings(model=name) == settings(model=MODELS[name].load(), kernel="token")


@pytest.mark.matrix
@pytest.mark.parametrize("source", ["text", "vectors", "counts"])
def test_a_copy_of_the_default_gives_its_run(source, counts, tmp_path):
    text = counts if source == "counts" else SENTENCES
    options = {"vectors": VECTORS} if source == "vectors" else {}
    assert_same_draws(fit(text, model=variant, **options), fit(text, out=tmp_path, **options))
    assert source == "vectors" or ppl_pos.load(tmp_path, model=variant).tag([["zzs"]])


@pytest.mark.parametrize(("name", "kernel"), [("type", TypeGibbs), ("token", TokenGibbs)])
def test_a_kernels_class_is_its_name(name, kernel):
    training = read_training_text(SENTENCES, None, None, "auto", None)
    by_name, by_class = (resolve(training, num_tags=4, kernel=own) for own in (name, kernel))
    assert by_name.settings == by_class.settings


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("name", "init", "sweeps"),
    [("stem_and_suffix", "merging", 100), ("gaussian_vectors", "frequency", 200)],
)
def test_a_program_is_merged_unless_plain_sites_decide_its_classes(name, init, sweeps):
    found = settings(model=str(ROOT / "models" / f"{name}.py"))
    assert (found["init"], found["sweeps"], found["anneal"]) == (init, sweeps, init != "merging")


def test_many_classes_on_a_large_text_get_bigrams_unless_trigrams_were_asked_for(monkeypatch):
    many = {"text": [list(map(str, range(420)))], "num_tags": 406, "init": "random"}
    assert settings(model=models.dp_hmm, **many)["order"] == 3
    monkeypatch.setattr("ppl_pos.inference.collapsed.schedule._TOKENS_PER_HASTE", 1)
    assert settings(model=models.dp_hmm, **many)["order"] == 2
    assert settings(model=partial(models.dp_hmm, order=3), **many)["order"] == 3


def test_a_program_can_read_the_vectors_that_fit_is_given():
    seen = []

    def model(corpus, num_tags, vectors):
        seen.append(dict(zip(corpus.vocabulary, corpus.vectors(vectors).tolist(), strict=True)))
        models.dp_hmm(corpus, num_tags)

    settings(model=model, vectors=VECTORS, init="random")
    assert [seen[0][word] for word in ("the", "owls", "dogs")] == [[3, 0], [0, 2], [0, 0]]
    assert Corpus.from_sentences([["owls", "cats"]]).vectors(VECTORS).tolist() == [[0, 2], [0, 0]]


@pytest.mark.matrix
@pytest.mark.filterwarnings("ignore:.* has no vector for")
def test_a_saved_run_of_such_a_program_asks_for_its_vectors_and_then_tags_as_before(tmp_path):
    model, new = find_model(str(ROOT / "models" / "gaussian_vectors.py")).function, [["zzs", "a"]]
    (file := tmp_path / "words.vec").write_text("the 3 0.1\na 1 0\nowls 0.3 2\nzzs 0 2\n")
    run = fit(SENTENCES, model=model, vectors=file, out=tmp_path / "run")
    with pytest.raises(InputError, match=r"needs them again.*partial\(program, vectors=FILE"):
        ppl_pos.load(tmp_path / "run", model=model)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*without the site")
        loaded = ppl_pos.load(tmp_path / "run", model=partial(model, vectors=file))
        assert loaded.tag(new) == run.tag(new)


@pytest.mark.matrix
def test_a_users_feature_is_learned_from_counts_and_tags_new_words(counts, tmp_path):
    run, new = fit(counts, model=with_feature, sweeps=20, out=tmp_path), [["the", "zzs"]]
    assert len(np.unique(run.tag([["the"], ["a"], ["this"]]))) == 1
    loaded = ppl_pos.load(tmp_path, model=with_feature)
    assert loaded.tag_conllu(new) == run.tag_conllu(new)
    with pytest.raises(InputError, match="observe other values"):
        ppl_pos.load(tmp_path, model=partial(with_feature, values=lambda text: text.map(len)))


def test_counts_are_refused_for_a_program_that_needs_the_tokens(counts):
    def by_place(corpus):
        return Corpus.from_sentences([list(map(str, range(size))) for size in corpus.lengths])

    with pytest.raises(InputError, match="not n-grams, since the values of site 'last'"):
        fit(counts, model=partial(with_feature, values=by_place))
