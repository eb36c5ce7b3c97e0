"""The log predictive density of sentences that a run was not trained on.

The tags are summed out. Unless `spelled`, all unseen words are one outcome, so that models with and
without spelling are distributions over the same events.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.beam import log_probabilities
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.record import Record
from ppl_pos.runtime.threads import OnSweep, cores, in_threads, unwatched

if TYPE_CHECKING:
    from ppl_pos.measures.hierarchy import PitmanYor

DRAWS = 8
_SETTLING_SWEEPS = 10
_MOST_NOVELTY = 0.99


class Part(NamedTuple):
    """Some of a run's training sentences."""

    corpus: Corpus
    tokens: NDArray  # [its tokens] their places in the whole text

    @classmethod
    def whole(cls, record: Record) -> "Part":
        return cls(record.corpus, np.arange(len(record.corpus.words)))


def log_densities(
    record: Record, training: Part, text: Corpus, spelled: bool, chains: Sequence[int]
) -> NDArray[np.float64]:
    """[chains, sentences] log mean_draws p(sentence | draw). Tables have one chain and one draw."""
    if isinstance(record.model, FittedTables):
        tables = _smoothed(record.model.tables, record.corpus, record.class_sizes, text)
        return sentence_log_likelihoods(tables, text.words, text.lengths)[None]

    def score_chain(index: int, on_sweep: OnSweep) -> NDArray:
        scores = []
        for transitions, emissions in _draws(record, training, chains[index], on_sweep):
            log_emissions = _log_emissions(emissions, training.corpus, text, transitions, spelled)
            scores.append(log_probabilities(transitions, log_emissions, text.words, text.lengths))
        return logsumexp(scores, axis=0) - np.log(len(scores))

    return np.array(in_threads(len(chains), score_chain, unwatched, cores()))


def _draws(
    record: Record, training: Part, chain: int, on_sweep: OnSweep
) -> Iterator[tuple[NDArray, "PitmanYor"]]:
    """The chain goes on from its classes, on the training part, through its own hyperparameters.

    The sweeps before the first draw let rare words forget any sentences that were taken away.
    """
    from ppl_pos.corpus.tagging import has_one_tag_per_word
    from ppl_pos.inference.collapsed.posterior_measures import further_draws
    from ppl_pos.inference.collapsed.schedule import Moves
    from ppl_pos.measures.transition_tables import predictive_table
    from ppl_pos.runs.fitted.measures import FittedMeasures

    model, corpus, tags = record.model, training.corpus, record.chains.classes[chain]
    assert isinstance(model, FittedMeasures)
    kernel = record.settings["kernel"]
    by_word = "token" not in kernel and has_one_tag_per_word(record.corpus, tags)
    dictionary = {word: ids for word, ids in record.dictionary.items() if word in corpus._ids}
    kept = model.hyperparameters[chain]
    picks = np.linspace(len(kept) // 2, len(kept) - 1, _SETTLING_SWEEPS + DRAWS).round().astype(int)
    states = further_draws(
        model.structure(corpus, record.corpus._ids_of(corpus.vocabulary)),
        Moves(by_word, dictionary=dictionary),
        tags[training.tokens],
        kept[picks],
        np.random.default_rng([record.settings["seed"], chain]),
    )
    for number, measures in enumerate(states):
        on_sweep(chain, None)
        if number >= _SETTLING_SWEEPS:
            transitions, emissions = measures()
            yield predictive_table(transitions), emissions


def _log_emissions(
    emissions: "PitmanYor", corpus: Corpus, text: Corpus, transitions: NDArray, spelled: bool
) -> NDArray[np.float64]:
    """[the text's word types, tags] log p(word | tag)."""
    from ppl_pos.measures.hierarchy import Spelled
    from ppl_pos.measures.word_probabilities import log_spelling, word_chain

    ids, num_tags, foot = corpus._ids_of(text.vocabulary), len(transitions) - 1, emissions.foot
    own, backed_off = word_chain(emissions, ids, num_tags)
    if isinstance(foot, Spelled):
        base = log_spelling(foot, text.vocabulary, num_tags)
        if not spelled:
            known = np.exp(log_spelling(foot, corpus.vocabulary, num_tags)).sum(axis=0)
            base[ids < 0] = np.log1p(-np.minimum(known, 1 - 1e-12))
    else:
        novelty = _novelty_of_base(emissions, backed_off, corpus)
        share = np.where(ids < 0, novelty, (1 - novelty) / len(corpus.vocabulary))
        base = np.log(share)[:, None]
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(own), np.log(backed_off) + base)


def _novelty_of_base(emissions: "PitmanYor", backed_off: NDArray, corpus: Corpus) -> float:
    """The weight that a uniform base gives up to unseen words.

    It makes them as common as the Good-Turing estimate says, if the model backs off that often.
    """
    from ppl_pos.measures.context import TAG

    assert emissions.counts is not None
    keys, customers, _ = emissions.counts
    expected = np.sum(customers * backed_off[keys.get(TAG[0], 0)])
    return min((np.sum(corpus.frequencies == 1) + 0.5) / expected, _MOST_NOVELTY)


def _smoothed(tables: Tables, corpus: Corpus, class_sizes: NDArray, text: Corpus) -> Tables:
    """A point estimate, with room for what it never saw, and a row for each of the text's words.

    Each tag gets one more transition, spread evenly. It gives unseen words what it gave to the
    words that occur once, and half a token more (Good 1953).
    """
    transitions, emissions = tables.normalized()
    symbols, ids = len(transitions), corpus._ids_of(text.vocabulary)
    sizes = np.append(class_sizes, corpus._num_sentences)
    transitions = (sizes[:, None] * transitions + 1 / symbols) / (sizes[:, None] + 1)
    once = emissions[np.flatnonzero(corpus.frequencies == 1)].sum(axis=0)
    novelty = np.where(emissions.sum(axis=0) > 0, (sizes[:-1] * once + 0.5) / (sizes[:-1] + 1), 1.0)
    rows = sparse.vstack([emissions * (1 - novelty), sparse.csr_array(novelty[None])], "csr")
    return Tables(transitions, rows[ids])  # the last row is that of -1
