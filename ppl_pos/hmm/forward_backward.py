"""Sums and maxima over all the taggings of a text, under a model's tables."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.hmm.lattice import FlatTables, Lattice, Results, best_paths, sum_paths
from ppl_pos.hmm.tables import Tables, with_values
from ppl_pos.runtime.lanes import aligned_table


class Expectation(NamedTuple):
    """The result of an E-step."""

    log_likelihood: float  # log p(words), with the ends of sentences
    counts: Tables  # E[count of each event | words], which is also d log p(words) / d log table


def expect(tables: Tables, words: NDArray, lengths: NDArray) -> Expectation:
    """Compute the log likelihood of a text and the expected counts of its events.

    words: [tokens] rows of the emissions. lengths: [sentences].
    """
    lattice, results = _sum(tables, words, lengths, count_transitions=True)
    shape = tables.transitions.shape
    transitions = results.transitions[:, : shape[-1]].reshape(shape) * tables.transitions
    counts = Tables(transitions, with_values(tables.emissions, results.emissions[:-1]))
    return Expectation(_log_likelihood(lattice), counts)


def log_likelihood(tables: Tables, words: NDArray, lengths: NDArray) -> float:
    return _log_likelihood(_sum(tables, words, lengths)[0])


def sentence_log_likelihoods(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray:
    """Return [sentences] log p(sentence), including its end."""
    lattice, _ = _sum(tables, words, lengths)
    with np.errstate(divide="ignore"):
        logs = np.log(np.nan_to_num(lattice.scales))
    return np.add.reduceat(logs, lattice.first_position[:-1])


def marginals(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray[np.float64]:
    """Return [tokens, K] p(tag | sentence), as the expected counts of one word for each token."""
    by_token = tables._replace(emissions=tables.emissions[words])
    _, results = _sum(by_token, np.arange(len(words)), lengths)
    return with_values(by_token.emissions, results.emissions[:-1]).toarray()


def decode(
    tables: Tables, words: NDArray, lengths: NDArray, viterbi: bool = False
) -> NDArray[np.int32]:
    """Return [tokens] each one's most probable tag, or with `viterbi` the best sequence."""
    if viterbi:
        model, lattice = _prepare(tables, words, lengths)
        tags = np.empty(len(lattice.words), np.int32)
        best_paths(model, lattice, tags)
    else:
        lattice, (tags, _, _) = _sum(tables, words, lengths)
    return tags[lattice.words < tables.emissions.shape[0]]


def bad_word_ids(lengths: NDArray, num_words: int) -> InputError:
    return InputError(f"expected {lengths.sum()} word ids from 0 to {num_words - 1}")


def _sum(
    tables: Tables, words: NDArray, lengths: NDArray, count_transitions: bool = False
) -> tuple[Lattice, Results]:
    model, lattice = _prepare(tables, words, lengths)
    counts = np.zeros((0, 0))
    if count_transitions:  # as in training, where a copy of the table is soon repaid
        model = model._replace(transitions=aligned_table(model.transitions))
        counts = aligned_table(np.zeros_like(model.transitions))
    results = Results(
        tags=np.empty(len(lattice.words), np.int32),
        emissions=np.zeros(len(model.emissions)),
        transitions=counts,
    )
    sum_paths(model, lattice, results)
    return lattice, results


def _log_likelihood(lattice: Lattice) -> float:
    """Sum the log scales. After an impossible word they are 0 / 0, so that is tested first."""
    return float(np.log(lattice.scales).sum()) if lattice.scales.all() else -np.inf


def _prepare(tables: Tables, words: NDArray, lengths: NDArray) -> tuple[FlatTables, Lattice]:
    """Flatten the tables and lay out the text for the compiled code.

    This is most of the time that one sentence takes, so it uses only cheap NumPy calls.
    """
    emissions, reach = tables.emissions, tables.transitions.ndim - 1
    emissions = emissions if emissions.has_sorted_indices else emissions.sorted_indices()
    num_words, num_tags = emissions.shape
    model = FlatTables(
        num_tags,
        np.require(tables.transitions, np.float64, ["C", "W"]).reshape(-1, num_tags + 1),
        np.concatenate([emissions.indptr, [emissions.indptr[-1] + 1]], dtype=np.int64),
        np.concatenate([emissions.indices, [num_tags]], dtype=np.int32),
        np.concatenate([emissions.data, [1.0]]),
    )
    # The compiled code trusts its indices.
    if len(words) != lengths.sum() or ((words < 0) | (words >= num_words)).any():
        raise bad_word_ids(lengths, num_words)
    first_position = np.concatenate([[0], lengths + 1]).cumsum()
    padded = np.zeros(first_position[-1], np.int32)
    padded[first_position[1:] - 1] = num_words
    padded[padded == 0] = words
    options = (model.first_candidate[1:] - model.first_candidate[:-1]).take(padded)
    if not options.all():
        raise InputError(f"no tag can emit word {padded[options.argmin()]}")

    first_of_sentence = first_position[:-1].repeat(lengths + 1)
    num_states, places = options.copy(), np.arange(len(padded)) - first_of_sentence
    for lag in range(1, reach):
        within = (places >= lag).nonzero()[0]
        num_states[within] *= options[within - lag]
    first_state = num_states.cumsum() - num_states
    first_state += 1 - first_state[first_of_sentence]  # state 0 is the start
    room = (first_state + num_states).max(initial=1)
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
