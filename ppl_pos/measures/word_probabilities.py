"""The probability of words under fitted emission measures, for all tags at once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.measures.context import MARK, OUTCOME, TAG, Context, letter_events
from ppl_pos.measures.hierarchy import PitmanYor, Spelled

Floats: TypeAlias = NDArray[np.float64]
Events: TypeAlias = Mapping[Context, NDArray]  # [events] for each context, and for OUTCOME

_CODE_POINTS = 0x110001  # with the mark; three of them fit into an int64


class WordChain(NamedTuple):
    """p(word | tag) = own + backed_off * the probability of the word at the foot of the chain."""

    own: Floats  # [words, tags]
    backed_off: Floats  # [tags]


def word_chain(emissions: PitmanYor, ids: NDArray, num_tags: int) -> WordChain:
    """ids: [words] in the vocabulary, or MARK for a word that has no table."""
    events = {OUTCOME: np.append(ids, MARK)}
    own, backed_off = np.zeros((len(ids) + 1, num_tags)), np.ones((1, num_tags))
    for level in reversed(emissions.chain):
        own = _predictive(level, events, own)
        backed_off = _predictive(level, {OUTCOME: np.array([MARK])}, backed_off)
    return WordChain(own[:-1], backed_off[0])


def log_spelling(foot: Spelled, words: Sequence[str], num_tags: int) -> Floats:
    """[words, tags]. An unseen character gets the uniform base's probability."""
    letters, first = letter_events(words, foot.reverse)
    parts = [part for part in (*foot.characters.given, OUTCOME) if part != TAG[0]]
    _, sample, event_of_letter = np.unique(
        _codes(letters, parts), return_index=True, return_inverse=True
    )
    events = {part: letters[part][sample] for part in parts}
    probability = np.full((len(sample), num_tags), 1 / foot.characters.uniform.size)
    for level in reversed(foot.characters.chain):
        probability = _predictive(level, events, probability)
    entries = (np.ones(len(event_of_letter)), event_of_letter, first)
    return sparse.csr_array(entries, (len(words), len(sample))) @ np.log(probability)


def log_new_words(emissions: PitmanYor, words: Sequence[str], num_tags: int) -> Floats:
    """[words, tags] log p(word | tag) for words that training never saw."""
    foot = emissions.foot
    backed_off = np.log(word_chain(emissions, np.empty(0, int), num_tags).backed_off)
    if isinstance(foot, Spelled):
        return backed_off + log_spelling(foot, words, num_tags)
    return np.tile(backed_off - np.log(foot.size), (len(words), 1))


def _predictive(level: PitmanYor, events: Events, parent: Floats) -> Floats:
    """[events, tags] (n - a t + (b + a T) parent) / (N + b)."""
    assert level.counts is not None
    keys, customers, tables = level.counts
    context = [part for part in level.given if part != TAG[0]]
    tags = keys.get(TAG[0], np.zeros_like(tables))

    def total(values: NDArray, parts: list[Context]) -> Floats:
        """[events, tags or 1] over the dishes that agree with each event on these parts."""
        codes = np.concatenate([_codes(keys, parts), _codes(events, parts)])
        distinct, row = np.unique(codes, return_inverse=True)
        sums = np.zeros((len(distinct), parent.shape[1] if TAG[0] in level.given else 1))
        np.add.at(sums, (row[: len(values)], tags), values)
        return sums[row[len(values) :]]

    occupied = total(customers - level.discount * tables, [*context, OUTCOME])
    opening = level.concentration + level.discount * total(tables, context)
    return (occupied + opening * parent) / (total(customers, context) + level.concentration)


def _codes(events: Events, parts: Sequence[Context]) -> NDArray[np.int64]:
    codes = np.zeros(len(events[OUTCOME]), np.int64)
    for part in parts:
        codes = codes * _CODE_POINTS + (events[part] - MARK)
    return codes
