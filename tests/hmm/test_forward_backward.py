"""The forward-backward, against enumeration and against hmmlearn."""

import itertools

import numpy as np
import pytest
from helpers import as_hmmlearn, random_tables
from scipy import sparse

from ppl_pos import Corpus, InputError
from ppl_pos.hmm import forward_backward
from ppl_pos.hmm.beam import log_probabilities
from ppl_pos.hmm.tables import Tables, count_events


def joints(tables, sentence):
    """p(words, tags) and the events, for each tagging of one sentence."""
    emissions, reach = tables.emissions.toarray(), tables.transitions.ndim - 1
    edge = emissions.shape[1]
    for tags in itertools.product(range(edge), repeat=len(sentence)):
        padded = (edge,) * reach + tags + (edge,)
        ngrams = [padded[i : i + reach + 1] for i in range(len(sentence) + 1)]
        joint = np.prod([tables.transitions[ngram] for ngram in ngrams])
        yield joint * emissions[sentence, tags].prod(), tags, ngrams


@pytest.mark.parametrize("reach", [1, 2, 3])
@pytest.mark.parametrize("density", [1.0, 0.5])
def test_everything_agrees_with_enumeration(reach, density):
    rng = np.random.default_rng(reach)
    tables, lengths = random_tables(rng, 6, 3, reach, density), np.array([4, 1, 5, 2, 3])
    words = rng.integers(6, size=lengths.sum())
    log_likelihood, transitions, marginals, best = 0.0, np.zeros_like(tables.transitions), [], []
    for sentence in np.split(words, np.cumsum(lengths)[:-1]):
        taggings = list(joints(tables, sentence))
        total, shares = sum(joint for joint, _, _ in taggings), np.zeros((len(sentence), 3))
        for joint, tags, ngrams in taggings:
            shares[range(len(tags)), tags] += joint / total
            np.add.at(transitions, tuple(zip(*ngrams, strict=True)), joint / total)
        log_likelihood += np.log(total)
        marginals.extend(shares)
        best.extend(max(taggings)[1])

    found = forward_backward.expect(tables, words, lengths)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-10)
    assert np.allclose(found.counts.transitions, transitions)
    assert np.allclose(found.counts.emissions.toarray(), np.eye(6)[words].T @ marginals)
    assert np.allclose(forward_backward.marginals(tables, words, lengths), marginals)
    assert (
        forward_backward.decode(tables, words, lengths).tolist() == np.argmax(marginals, 1).tolist()
    )
    assert forward_backward.decode(tables, words, lengths, viterbi=True).tolist() == best


@pytest.mark.parametrize("num_tags", [1, 15, 16, 17, 45])  # around the width of a vector
def test_everything_agrees_with_hmmlearn(num_tags):
    rng = np.random.default_rng(num_tags)
    tables, lengths = random_tables(rng, 30, num_tags), np.array([1, 900, 7, 2, 40])
    words = rng.integers(30, size=lengths.sum())
    peer, ends = as_hmmlearn(tables), np.cumsum(lengths)
    symbols, is_word = np.insert(words, ends, 30)[:, None], np.insert(words >= 0, ends, False)

    log_likelihood, marginals = peer.score_samples(symbols, lengths + 1)
    assert forward_backward.log_likelihood(tables, words, lengths) == pytest.approx(
        log_likelihood, rel=1e-12
    )
    assert np.allclose(forward_backward.marginals(tables, words, lengths), marginals[is_word, :-1])
    viterbi = forward_backward.decode(tables, words, lengths, viterbi=True)
    assert np.array_equal(viterbi, peer.predict(symbols, lengths + 1)[is_word])
    assert num_tags == 1 or not np.array_equal(
        viterbi, forward_backward.decode(tables, words, lengths)
    )


def test_counting_a_tagging_is_the_expectation_when_there_is_no_other():
    corpus = Corpus.from_sentences([["a", "b", "a"], ["c"], ["b", "b"]])
    word_tags = np.array([1, 0, 1])
    only = Tables(np.ones((3, 3, 3)), sparse.csr_array(np.eye(2)[word_tags]))
    expected = forward_backward.expect(only, corpus.words, corpus.lengths).counts
    counted = count_events(corpus, word_tags[corpus.words], 2, reach=2)
    assert np.array_equal(counted.transitions, expected.transitions)
    assert np.array_equal(counted.emissions.toarray(), expected.emissions.toarray())


def test_an_impossible_text_and_words_out_of_range():
    tables = Tables(np.array([[0.0, 1.0], [1.0, 0.0]]), sparse.csr_array([[1.0], [0.0]]))
    assert forward_backward.log_likelihood(tables, np.array([0, 0, 0]), np.array([3])) == -np.inf
    with pytest.raises(InputError, match="word ids from 0 to 1"):
        forward_backward.decode(tables, np.array([2]), np.array([1]))
    with pytest.raises(InputError, match="no tag can emit word 1"):
        forward_backward.decode(tables, np.array([1]), np.array([1]))


@pytest.mark.parametrize("reach", [1, 2, 3])
def test_the_beam_is_a_close_lower_bound_of_the_full_sum(reach):
    rng = np.random.default_rng(0)
    tables = random_tables(rng, 20, 6, reach)
    words, lengths = rng.integers(20, size=60), np.array([1, 2, 50, 7])
    log_emissions = np.log(tables.emissions.toarray()) - 2000  # which no float could hold
    found = log_probabilities(tables.transitions, log_emissions, words, lengths) + 2000 * lengths
    missing = forward_backward.sentence_log_likelihoods(tables, words, lengths) - found
    assert np.all((missing > -1e-9) & (missing < 1e-3 * lengths))
    assert (found + missing).sum() == pytest.approx(
        forward_backward.log_likelihood(tables, words, lengths)
    )
