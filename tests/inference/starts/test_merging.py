"""The start that merges classes, and the default model that uses it."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import GOLD, SENTENCES, fixed

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.analysis import score
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.inference import TypeGibbs
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.starts import merging
from ppl_pos.inference.starts.merging import consensus
from ppl_pos.models import dirichlet_hmm, pyp_hmm, pyp_shape_hmm


def test_the_consensus_is_the_majority_whatever_the_numbering():
    rng = np.random.default_rng(0)
    right = rng.integers(5, size=300)
    noisy = np.where(rng.random((7, 300)) < 0.15, rng.integers(5, size=(7, 300)), right)
    taggings = np.array([rng.permutation(5)[tags] for tags in noisy])
    assert max(score(tags, right).one_to_one for tags in taggings) < 0.95
    assert score(consensus(taggings, np.ones(300), 5), right).one_to_one > 0.99


@pytest.mark.parametrize("model", [pyp_shape_hmm, dirichlet_hmm, partial(pyp_hmm, order=2)])
def test_a_kernel_starts_from_merged_classes_of_its_own_program(model):
    kernel = TypeGibbs(fixed(model), init_strategy="merging")
    state = kernel.init(jax.random.key(0), 0, None, (Corpus.from_sentences(SENTENCES), 4), {})
    assert score(state.z["tags"], GOLD).one_to_one == 1


def test_the_merged_start_is_not_annealed_again():
    seen = []

    def kernel(program, **options):
        seen.append(options)
        return TypeGibbs(program, **options)

    options = {"model": fixed(pyp_hmm), "sweeps": 1, "chains": 1, "progress": False}
    run = ppl_pos.fit(SENTENCES, 4, kernel=kernel, init="merging", **options)
    assert seen[-1] == {"anneal": False} and score(run.classes, GOLD).one_to_one == 1
    assert TypeGibbs(pyp_hmm, init_strategy="merging")._config.damping(0, num_warmup=100) == 0


@pytest.mark.matrix
def test_the_default_model_leaves_a_users_kernel_its_own_start():
    calls = []

    def start(corpus, num_tags, rng):
        calls.append(num_tags)
        return corpus.words % num_tags

    kernel = partial(TypeGibbs, init_strategy=start)
    ppl_pos.fit(SENTENCES, 4, kernel=kernel, order=2, sweeps=1, chains=1, progress=False)
    assert calls == [4]


def test_shapes():
    words = ["...", "«", "3rd", "१२", "猫", "हिन्दी", "e.g."]
    assert list(map(shape_of, words)) == ["punctuation"] * 2 + ["number"] * 2 + ["word"] * 3


@pytest.mark.parametrize("text", [[["a"]], [["a", "b"], ["."]]])
@pytest.mark.matrix
def test_the_default_on_as_many_tags_as_words(text):
    run = ppl_pos.fit(text, sum(map(len, text)), sweeps=2, chains=1, order=2, progress=False)
    assert run.tag(text) == [c.tolist() for c in np.split(run.classes, [2])][: len(text)]


def test_the_start_is_the_same_on_any_number_of_cores(monkeypatch):
    rng, starts = np.random.default_rng(0), []
    corpus = Corpus.from_sentences(rng.integers(60, size=(40, 6)).astype(str).tolist())
    structure = Program(dirichlet_hmm, (corpus, 4), {}).structure
    for count, seed in ((1, 0), (3, 0), (3, 1)):
        monkeypatch.setattr(merging, "cores", lambda count=count: count)
        starts.append(merging.merged_start(structure, np.random.default_rng(seed), lambda _: None))
    assert np.array_equal(starts[0], starts[1]) and not np.array_equal(starts[0], starts[2])
