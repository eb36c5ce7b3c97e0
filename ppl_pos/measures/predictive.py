"""The predictive probabilities of fitted measures: of tag transitions, and of words given tags.

A table of transitions has an axis for each earlier tag, and one for the next. Words are scored
for all tags at once.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.measures.context import (
    CHAR,
    COVARIATE,
    MARK,
    OUTCOME,
    TAG,
    Context,
    Covariate,
    letter_events,
    ranks,
)
from ppl_pos.measures.hierarchy import (
    DishCounts,
    Measure,
    Mixture,
    PitmanYor,
    PointMass,
    Spelled,
    uniform_chars,
)
from ppl_pos.runtime.arrays import first_of_each

Table: TypeAlias = NDArray[np.float64]

Combine: TypeAlias = Callable[[Table, Table, Table, Table], Table]
"""Takes a level's discount a, n - a t, b + a T and its parent's table, and gives the level's."""

_MOST_CELLS = 2**28  # of a table of transitions, which then takes 2 GB


def predictive_table(transitions: PitmanYor) -> Table:
    """Return the posterior mean of p(next tag | earlier tags)."""

    def mean(discount: Table, occupied: Table, opening: Table, parent: Table) -> Table:
        return (occupied + opening * parent) / (occupied.sum(axis=-1, keepdims=True) + opening)

    return build_table(transitions, mean, {}, {})


def build_table(
    transitions: PitmanYor, combine: Combine, covariates: Mapping[Covariate, int], built: dict
) -> Table:
    """Return [tags + 1] on every axis, the earliest tag first. There is at least one earlier tag.

    covariates: the value of each. built: the tables of the levels so far, which is added to.
    """
    symbols = transitions.uniform.size
    reach = max(
        (-part.offset for part in transitions.given if part.sequence == TAG.name), default=1
    )
    if symbols ** (reach + 1) > _MOST_CELLS:
        raise InputError(
            f"measure '{transitions.name}' cannot run forward: its table would have "
            f"{symbols ** (reach + 1):,} entries, and the limit is {_MOST_CELLS:,}"
        )

    def along(lag: int, values: NDArray) -> NDArray:
        return values.reshape(-1, *[1] * lag)

    def table_of(measure: Measure) -> Table:
        if isinstance(measure, Mixture):
            return np.asarray(sum(x.concentration * table_of(x.base) for x in measure.components))
        if isinstance(measure, PointMass):
            return 1.0 * (along(-measure.context.offset, np.arange(symbols)) == np.arange(symbols))
        if not isinstance(measure, PitmanYor):
            return np.full(symbols, 1 / symbols)
        known = {
            part: covariates[measure.covariates[part.offset]]
            for part in measure.given
            if part.sequence == COVARIATE.name
        }
        if (key := (measure.identity, *known.values())) not in built:
            built[key] = of_level(measure, known, table_of(measure.base))
        return built[key]

    def of_level(level: PitmanYor, known: dict, parent: Table) -> Table:
        """Return one level's table. Histories that a map makes alike share one row."""
        tags = [part for part in (*level.given, level.per) if part and part.sequence == TAG.name]
        context = {part: along(-part.offset, part.table(symbols - 1)) for part in tags}
        shape = np.broadcast_shapes(*map(np.shape, context.values()), parent.shape)
        context = {part: np.broadcast_to(x, shape)[..., 0].ravel() for part, x in context.items()}
        rows = ranks(list(context.values()), int(np.prod(shape[:-1])))
        first = first_of_each(rows)
        customers, tables = np.zeros((2, len(first), symbols))
        if level.counts is not None:
            keys = level.counts.keys
            index = (keys.get(TAG[-lag], 0) for lag in range(len(shape) - 1, 0, -1))
            cells = rows.reshape(shape[:-1])[*index], keys[OUTCOME]
            customers[cells], tables[cells] = level.counts.customers, level.counts.tables
        here = {part: values[first, None] for part, values in context.items()} | known
        discount, concentration = map(np.asarray, level.hyperparameters_at(here))
        opening = concentration + discount * tables.sum(axis=-1, keepdims=True)
        parent = np.broadcast_to(parent, shape).reshape(-1, symbols)[first]
        return combine(discount, customers - discount * tables, opening, parent)[rows].reshape(
            shape
        )

    return np.ascontiguousarray(np.broadcast_to(table_of(transitions), (symbols,) * (reach + 1)))


Floats: TypeAlias = NDArray[np.float64]
Events: TypeAlias = Mapping[Context, NDArray]
"""[events] for OUTCOME and each context but TAG[0]. MARK is a value that has no table."""

_MOST_UNSEEN = 0.99  # of a uniform base, so that the seen words keep some of it
_LETTER_DISCOUNT = 0.75  # the usual one of Kneser-Ney smoothing


class WordChain(NamedTuple):
    """p(word | tag) = direct + backed_off * the probability of the word under the root base."""

    direct: Floats  # [events, tags]
    backed_off: Floats  # [events or 1, tags]


def word_chain(emissions: PitmanYor, events: Events, num_tags: int) -> WordChain:
    """Split p(word | tag) into what the levels give directly and what they back off with.

    A level whose context the events lack is passed over.
    """
    rows = len(events[OUTCOME]) if len(events) > 1 else 1
    direct, backed_off = np.zeros((len(events[OUTCOME]), num_tags)), np.ones((rows, num_tags))
    unseen = {**events, OUTCOME: np.full(rows, MARK)}
    for level in reversed(emissions.chain):
        if set(level.given) <= {TAG[0], *events}:
            direct, backed_off = (
                level_predictive(level, events, direct),
                level_predictive(level, unseen, backed_off),
            )
    return WordChain(direct, backed_off)


def novelty(emissions: PitmanYor, num_tags: int) -> Floats:
    """Return [tags] how often a draw reaches the root base, as a mean over further contexts."""
    result = word_chain(emissions, {OUTCOME: np.empty(0, int)}, num_tags).backed_off[0]
    for level in (level for level in emissions.chain if not set(level.given) <= {TAG[0]}):
        assert level.counts is not None
        keys, customers, _ = level.counts
        unseen, weights = keys | {OUTCOME: np.full(len(customers), MARK)}, customers[:, None]
        shares = level_predictive(level, unseen, np.ones((1, num_tags)))
        if TAG[0] in keys:
            weights = weights * (keys[TAG[0]][:, None] == np.arange(num_tags))
        result = result * (1 + (weights * shares).sum(axis=0)) / (1 + weights.sum(axis=0))
    return result


def log_spelling(root_base: Spelled, words: Sequence[str], num_tags: int) -> Floats:
    """Return [words, tags] log p(spelling | tag).

    An unseen character gets the uniform base's probability.
    """
    letters, first = letter_events(words, root_base.reverse)
    parts = [part for part in (*root_base.characters.given, OUTCOME) if part != TAG[0]]
    _, sample, event_of_letter = np.unique(
        ranks([letters[part] for part in parts]), return_index=True, return_inverse=True
    )
    events = {part: letters[part][sample] for part in parts}
    probability = np.full((len(sample), num_tags), 1 / root_base.characters.uniform.size)
    for level in reversed(root_base.characters.chain):
        probability = level_predictive(level, events, probability)
    entries = (np.ones(len(event_of_letter)), event_of_letter, first)
    return sparse.csr_array(entries, (len(words), len(sample))) @ np.log(probability)


def unseen_share(corpus: Corpus, backed_off: float) -> float:
    """Return the weight that a uniform base gives up to unseen words.

    It makes them as common as the Good-Turing estimate says, if the model backs off that often.
    backed_off: how many of the corpus's tokens would come from the base, if drawn again.
    """
    return min((np.sum(corpus.frequencies == 1) + 0.5) / backed_off, _MOST_UNSEEN)


def log_plain_spelling(corpus: Corpus, words: Sequence[str]) -> Floats:
    """Return [words] log p(spelling | the word is unseen), by character bigrams without tags."""
    letters, _ = letter_events(corpus.vocabulary, reverse=False)
    pairs, counts = np.unique([letters[CHAR[-1]], letters[OUTCOME]], axis=1, return_counts=True)
    measure: Any = uniform_chars(corpus)
    for given, keys, customers in (
        ((), *np.unique(pairs[1:], axis=1, return_counts=True)),
        ((CHAR[-1],), pairs, counts),
    ):
        parts, sizes = dict(zip((*given, OUTCOME), keys, strict=True)), customers.astype(np.int32)
        seen = DishCounts(parts, sizes, np.ones_like(sizes))
        measure = PitmanYor("", measure, given, _LETTER_DISCOUNT, 1.0, seen)
    logs = log_spelling(Spelled(measure, False), [*words, "", *corpus.vocabulary], 1)[:, 0]
    return logs[: len(words)] - np.log1p(-np.exp(logs[len(words) :]).sum())


def log_root_base(emissions: PitmanYor, words: Sequence[str], num_tags: int) -> Floats:
    """Return [words, tags] the log probability of each word under the root base."""
    if isinstance(root_base := emissions.root_base, Spelled):
        return log_spelling(root_base, words, num_tags)
    return np.full((len(words), num_tags), -np.log(emissions.uniform.size))


def log_predictive(emissions: PitmanYor, events: Events, log_base: Floats) -> Floats:
    """Return [events, tags] log predictive probabilities, given those under the root base."""
    direct, backed_off = word_chain(emissions, events, log_base.shape[1])
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(direct), np.log(backed_off) + log_base)


def log_new_words(emissions: PitmanYor, words: Sequence[str], num_tags: int) -> Floats:
    """Return [words, tags] log p(word | tag) for words that training never saw."""
    return np.log(novelty(emissions, num_tags)) + log_root_base(emissions, words, num_tags)


def log_word_tags(prior: PitmanYor, num_tags: int) -> Floats:
    """Return [tags] log p(the tag of one more word)."""
    base = np.full((num_tags, 1), -np.log(num_tags))
    return log_predictive(prior, {OUTCOME: np.arange(num_tags)}, base)[:, 0]


def level_predictive(level: PitmanYor, events: Events, parent: Floats) -> Floats:
    """Return [events, tags] one level's predictive, (n - a t + (b + a T) parent) / (N + b)."""
    assert level.counts is not None
    keys, customers, tables = level.counts
    context = [part for part in level.given if part != TAG[0]]
    tags, num_tags = keys.get(TAG[0], np.zeros_like(tables)), parent.shape[1]

    def total(values: NDArray, parts: list[Context]) -> Floats:
        """Sum over the dishes that agree with each event on these parts, as [events, tags or 1]."""
        columns = [np.concatenate([keys[part], events[part]]) for part in parts]
        row = ranks(columns, len(values) + len(events[OUTCOME]))
        asked, of_event = np.unique(row[len(values) :], return_inverse=True)
        place = np.full(row.max(initial=0) + 1, -1)  # the dishes of other rows go to a last one
        place[asked] = np.arange(len(asked))
        sums = np.zeros((len(asked) + 1, num_tags if TAG[0] in level.given else 1))
        np.add.at(sums, (place[row[: len(values)]], tags), values)
        return sums[of_event]

    here = {part: events[part][:, None] for part in context} | {TAG[0]: np.arange(num_tags)}
    discount, concentration = level.hyperparameters_at(here)
    occupied = total(customers - level.hyperparameters_at(keys)[0] * tables, [*context, OUTCOME])
    opening = concentration + discount * total(tables, context)
    return (occupied + opening * parent) / (total(customers, context) + concentration)
