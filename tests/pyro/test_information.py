"""The rewards and the network of `neural_mi_hmm`."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import SENTENCES
from pyro import poutine
from sklearn.metrics import mutual_info_score
from torch import nn

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.pyro import neural_mi_hmm
from ppl_pos.pyro.marginalized_program import isolated
from ppl_pos.pyro.networks import SpellingNetwork, character_ids
from ppl_pos.pyro.neural_hmm import neighbour_information, shape_information

TEXT = [["The", "dog", "ate", "2", "bones", "."], ["dog", "."], ["Two", "ate", "the", "dog"], ["!"]]
CORPUS = Corpus.from_sentences(TEXT)
TAGS = dict(zip(CORPUS.vocabulary, np.arange(len(CORPUS.vocabulary)) % 3, strict=True))
CERTAIN = torch.eye(3, dtype=torch.float64)[list(TAGS.values())]


@pytest.mark.parametrize("distance", [1, 2])
def test_neighbours_are_counted_within_sentences(distance):
    pairs = [(TAGS[a], TAGS[b]) for s in TEXT for a, b in zip(s, s[distance:], strict=False)]
    expected = mutual_info_score(*zip(*pairs, strict=True))
    assert expected > 0.05
    assert float(neighbour_information(CERTAIN, CORPUS, distance)) == pytest.approx(expected)


def test_shapes_are_those_of_first_characters():
    tags = [TAGS[word] for words in TEXT for word in words]
    expected = mutual_info_score(tags, list("Aaa9a.a.Aaaa."))
    assert float(shape_information(CERTAIN, CORPUS)) == pytest.approx(expected)


def test_a_text_without_neighbours_has_no_reward_and_a_finite_gradient():
    tags = torch.full((2, 3), 1 / 3, requires_grad=True)
    reward = neighbour_information(tags, Corpus.from_sentences([["a"], ["b"]]), 2)
    reward.backward()
    assert reward.item() == pytest.approx(0, abs=1e-6) and tags.grad.isfinite().all()


def test_only_a_frequent_word_is_known_by_more_than_its_ends():
    corpus = Corpus.from_sentences([["abXcdef"]] * 10 + [["abYcdef"]] * 9)
    with isolated(0, torch.float32):
        network = SpellingNetwork(corpus, 3).eval()
    frequent, rare, new = network(character_ids([*corpus.vocabulary, "ab?cdef"], corpus.alphabet))
    assert torch.allclose(rare, new) and not torch.allclose(frequent, new, atol=1e-3)


def test_a_users_network_is_normalized_and_rewarded():
    def network(num_characters, num_tags):
        return nn.EmbeddingBag(num_characters, num_tags)

    with isolated(0, torch.float64):
        trace = poutine.trace(neural_mi_hmm).get_trace(CORPUS, 3, network=network)
    tags = trace.nodes["words"]["fn"]._emissions.scores.T.exp()
    assert torch.allclose(tags.sum(1), torch.ones(1).double())
    reward = trace.nodes["shapes"]["fn"].log_factor
    assert reward.item() == pytest.approx(13 * shape_information(tags, CORPUS).item())


@pytest.mark.matrix
def test_a_users_network_scores_unseen_words_after_loading(tmp_path):
    model = partial(neural_mi_hmm, network=nn.EmbeddingBag(60, 4))
    run = ppl_pos.fit(SENTENCES, 4, model=model, sweeps=5, chains=1, out=tmp_path)
    new = [["the", "wombats"]]
    assert ppl_pos.load(tmp_path, model=model).log_predictive(new) == run.log_predictive(new)
