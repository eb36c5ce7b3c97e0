"""Sums and maxima over all the taggings of a text, under a model's tables."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.hmm.lattice import Lattice, Model, Results, best_paths, sum_paths
from ppl_pos.hmm.tables import Tables, with_values
from ppl_pos.hmm.vectors import aligned


class Expectation(NamedTuple):
    log_likelihood: float  # log p(words), with the ends of sentences
    counts: Tables  # E[count of each event | words], which is also d log p(words) / d log table


def expect(tables: Tables, words: NDArray, lengths: NDArray) -> Expectation:
    """words: [tokens] rows of the emissions. lengths: [sentences]."""
    lattice, results = _sum(tables, words, lengths, count_transitions=True)
    shape = tables.transitions.shape
    transitions = results.transitions[:, : shape[-1]].reshape(shape) * tables.transitions
    counts = Tables(transitions, with_values(tables.emissions, results.emissions[:-1]))
    return Expectation(_log_likelihood(lattice), counts)


def log_likelihood(tables: Tables, words: NDArray, lengths: NDArray) -> float:
    return _log_likelihood(_sum(tables, words, lengths)[0])


def sentence_log_likelihoods(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray:
    """[sentences] log p(sentence), with its end."""
    lattice, _ = _sum(tables, words, lengths)
    with np.errstate(divide="ignore"):
        logs = np.log(np.nan_to_num(lattice.scales))
    return np.add.reduceat(logs, lattice.first_position[:-1])


def marginals(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray[np.float64]:
    """[tokens, K] p(tag | sentence): the expected counts, were each token a word of its own."""
    by_token = tables._replace(emissions=tables.emissions[words])
    _, results = _sum(by_token, np.arange(len(words)), lengths)
    return with_values(by_token.emissions, results.emissions[:-1]).toarray()


def decode(
    tables: Tables, words: NDArray, lengths: NDArray, viterbi: bool = False
) -> NDArray[np.int32]:
    """[tokens] each token's most probable tag, or the most probable sequence if `viterbi`."""
    if viterbi:
        model, lattice = _prepare(tables, words, lengths)
        tags = np.empty(len(lattice.words), np.int32)
        best_paths(model, lattice, tags)
    else:
        lattice, (tags, _, _) = _sum(tables, words, lengths)
    return np.delete(tags, lattice.first_position[1:] - 1)


def bad_word_ids(lengths: NDArray, num_words: int) -> InputError:
    return InputError(f"expected {lengths.sum()} word ids from 0 to {num_words - 1}")


def _sum(
    tables: Tables, words: NDArray, lengths: NDArray, count_transitions: bool = False
) -> tuple[Lattice, Results]:
    model, lattice = _prepare(tables, words, lengths)
    counts = np.zeros((0, 0))
    if count_transitions:  # as in training, where a copy of the table is soon repaid
        model = model._replace(transitions=aligned(model.transitions))
        counts = aligned(np.zeros_like(model.transitions))
    results = Results(
        tags=np.empty(len(lattice.words), np.int32),
        emissions=np.zeros(len(model.emissions)),
        transitions=counts,
    )
    sum_paths(model, lattice, results)
    return lattice, results


def _log_likelihood(lattice: Lattice) -> float:
    """After a word that has no probability, the scales are 0 / 0."""
    return float(np.log(lattice.scales).sum()) if lattice.scales.all() else -np.inf


def _prepare(tables: Tables, words: NDArray, lengths: NDArray) -> tuple[Model, Lattice]:
    emissions, reach = tables.emissions.sorted_indices(), tables.transitions.ndim - 1
    num_words, num_tags = emissions.shape
    model = Model(
        num_tags,
        np.require(tables.transitions, np.float64, ["C", "W"]).reshape(-1, num_tags + 1),
        np.append(emissions.indptr, emissions.nnz + 1).astype(np.int64),
        np.append(emissions.indices, np.int32(num_tags)).astype(np.int32, copy=False),
        np.append(emissions.data, 1.0),
    )
    # The compiled code trusts its indices.
    if len(words) != lengths.sum() or not np.all((words >= 0) & (words < num_words)):
        raise bad_word_ids(lengths, num_words)
    padded = np.insert(words.astype(np.int32), np.cumsum(lengths), num_words)
    options = np.diff(model.first_candidate)[padded]
    if not options.all():
        raise InputError(f"no tag can emit word {padded[options.argmin()]}")

    first_position = np.concatenate([[0], np.cumsum(lengths + 1)])
    first_of_sentence = np.repeat(first_position[:-1], lengths + 1)
    num_states = options.copy()
    for lag in range(1, reach):
        within = np.flatnonzero(np.arange(len(padded)) - lag >= first_of_sentence)
        num_states[within] *= options[within - lag]
    first_state = np.cumsum(num_states) - num_states
    first_state += 1 - first_state[first_of_sentence]  # state 0 is the start
    room = np.max(first_state + num_states, initial=1)
    return model, Lattice(
        padded,
        first_position,
        first_state,
        num_states,
        histories=np.empty(room, np.uint32),
        forward=np.empty(room),
        backward=np.empty(room),
        scales=np.empty(len(padded)),
    )
