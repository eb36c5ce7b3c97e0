"""The log predictive density of sentences that a run was not trained on.

The tags are summed out. Unless `spelled`, all unseen words are one outcome, so that models with and
without spelling are distributions over the same events.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.hmm.tables import Tables
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.record import Record
from ppl_pos.runtime.threads import OnSweep, cores, in_threads, unwatched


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

    from ppl_pos.runs.going_on import log_sentences  # which needs JAX

    def score_chain(index: int, on_sweep: OnSweep) -> NDArray:
        scores = []
        for score in log_sentences(
            record, training.corpus, training.tokens, chains[index], text, spelled
        ):
            on_sweep(index, None)
            scores += [] if score is None else [score]
        return logsumexp(scores, axis=0) - np.log(len(scores))

    count = len(chains) if record.corpus._has_context else 1  # n-grams leave one draw
    return np.array(in_threads(count, score_chain, unwatched, cores()))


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
