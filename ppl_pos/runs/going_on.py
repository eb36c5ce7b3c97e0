"""Scoring new sentences under further draws of a sampler's chain."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ppl_pos.catalogue import KERNELS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.hmm.beam import log_probabilities
from ppl_pos.inference.collapsed.posterior_measures import further_draws
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves
from ppl_pos.inference.collapsed.structure import Measures, Structure
from ppl_pos.measures.context import COVARIATE, MARK, OUTCOME, TAG, Context, ranks
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
from ppl_pos.measures.transition_tables import predictive_table
from ppl_pos.measures.word_probabilities import log_predictive, log_spelling, novelty
from ppl_pos.runs.fitted.measures import FittedMeasures
from ppl_pos.runs.fitted.sample import Sample
from ppl_pos.runs.own_kernel import draws_of_own_kernel
from ppl_pos.runs.record import Record
from ppl_pos.runtime.arrays import first_of_each

_DRAWS = 8
_SETTLING_SWEEPS = 10  # in which rare words forget any sentences that were taken away
_MOST_NOVELTY = 0.99


def log_sentences(
    record: Record, part: Corpus, tokens: NDArray, chain: int, text: Corpus, spelled: bool
) -> Iterator[NDArray | None]:
    """After each sweep, [sentences] log p(sentence of the text), or None while the chain settles.

    part: the training sentences to go on with. tokens: their places in the whole.
    """
    assert isinstance(record.model, FittedMeasures)
    sample = record.model.sample
    structure, draws = _going_on(record, sample, part, tokens, chain)
    contexts = _covariates(
        structure, record.corpus if structure is sample.structure else part, text
    )
    rows = ranks([text.words, *contexts.values()])
    first = first_of_each(rows)
    contexts = {name: ids[first] for name, ids in contexts.items()}
    words = [text.vocabulary[word] for word in text.words[first]]
    for measures in draws:
        if measures is None:
            yield None
            continue
        base = _log_base(measures.emissions, part, words, record.num_tags, spelled)
        emissions = _log_emissions(
            measures.emissions, contexts | {OUTCOME: part._ids_of(words)}, base
        )
        yield log_probabilities(
            predictive_table(measures.transitions), emissions, rows, text.lengths
        )


def _going_on(
    record: Record, sample: Sample, part: Corpus, tokens: NDArray, chain: int
) -> tuple[Structure, Iterator[Measures | None]]:
    """With the run's own kernel. The structure is the one that numbers the draws' covariates."""
    if not record.corpus._has_context:  # there is no text to go on with
        return sample.structure, iter([sample.measures])
    name, moves = record.settings["kernel"], record.recipe.moves
    if moves is None and record.recipe.kernel is None and name in KERNELS:
        moves = Moves(KERNELS[name].one_tag_per_word, approximate=record.settings["approximate"])
    cause = "a saved run does not store its code"
    if record.recipe.again:
        cause = "only NumPyro's kernels can be started again"
    if record.recipe.kernel:
        try:
            return draws_of_own_kernel(
                record, sample, part, tokens, chain, _SETTLING_SWEEPS, _DRAWS
            )
        except (ValueError, TypeError, LookupError) as error:  # as with data for the whole text
            cause = f"it fails with {error!r}"
    if moves is None:
        warnings.warn(
            f"the run cannot go on with its own kernel, {name}, because {cause}. Its sentences are "
            "scored after built-in sweeps instead",
            stacklevel=2,
        )
        is_tied = all(has_one_tag_per_word(record.corpus, tags) for tags in record.chains.classes)
        moves = Moves(
            is_tied and "token" not in name.lower(), approximate=record.settings["approximate"]
        )
    return sample.structure, _draws(record, sample, part, tokens, chain, moves)


def _draws(
    record: Record, sample: Sample, part: Corpus, tokens: NDArray, chain: int, moves: Moves
) -> Iterator[Measures | None]:
    """The chain goes on from its classes, through its own hyperparameters.

    Tabulated sites keep their last table. General ones need their code, so they fix the tags.
    """
    numbers, choices, tabulated = sample.ends[chain]
    tags, (structure, units) = (
        numbers[record.chains.classes[chain]],
        sample.structure.of_part(part, tokens),
    )
    by_word = moves.one_tag_per_word and has_one_tag_per_word(record.corpus, tags)
    listed = moves.dictionary or record.dictionary
    dictionary = {word: ids for word, ids in listed.items() if word in part._ids}
    sampler = Sampler(
        structure, Moves(by_word, approximate=moves.approximate, dictionary=dictionary)
    )
    table = None if tabulated.tags is None else tabulated.tags[units]
    if sample.general:
        own = tags[tokens][structure.first_tokens, None] == np.arange(record.num_tags)
        table = np.where(own, np.float32(0), np.float32(-np.inf))
    if table is not None:
        tabulated = tabulated._replace(
            tags=sampler.layout.finest.total(table, structure.first_tokens)
        )
    kept = sample.hyperparameters[chain]
    picks = (
        np.linspace(len(kept) // 2, len(kept) - 1, _SETTLING_SWEEPS + _DRAWS).round().astype(int)
    )
    pairs = np.array([structure.hyperparameters_from(sample.structure, own) for own in kept[picks]])
    rng = np.random.default_rng([record.settings["seed"], chain])
    return further_draws(sampler, tags[tokens], choices, tabulated, pairs, _SETTLING_SWEEPS, rng)


def _covariates(structure: Structure, corpus: Corpus, text: Corpus) -> dict[Context, NDArray]:
    """[tokens of the text] for each that the words are given.

    Any but a named covariate could be made from the very words that are to be predicted, so the
    text is given a value of it that training never saw.
    """
    result = {}
    for index, own in enumerate(structure.as_hmm().observations[0].covariates):
        result[COVARIATE[index]] = np.full(len(text.words), MARK)
        if own.name in corpus._covariates and (values := text._covariate_values(own.name)):
            ids = dict(zip(corpus.covariate(own.name)._tokens(), own.ids.tolist(), strict=True))
            result[COVARIATE[index]] = np.array([ids.get(value, MARK) for value in values])
    return result


def _log_emissions(emissions: PitmanYor, events: dict[Context, NDArray], base: NDArray) -> NDArray:
    """[events, tags], or [events, previous tags, tags] if it is given those."""
    if TAG[-1] not in emissions.given:
        return log_predictive(emissions, events, base)
    each = [*range(base.shape[1]), MARK]
    with_previous = (events | {TAG[-1]: np.full(len(base), tag)} for tag in each)
    return np.stack([log_predictive(emissions, own, base) for own in with_previous], axis=1)


def _log_base(
    emissions: PitmanYor, corpus: Corpus, words: list[str], num_tags: int, spelled: bool
) -> NDArray[np.float64]:
    """[words, tags] at the foot of the chain. Unless `spelled`, unseen words are one outcome."""
    is_new = corpus._ids_of(words) < 0
    if isinstance(foot := emissions.foot, Spelled):
        base = log_spelling(foot, words, num_tags)
        if not spelled:
            known = np.exp(log_spelling(foot, corpus.vocabulary, num_tags)).sum(axis=0)
            base[is_new] = np.log1p(-np.minimum(known, 1 - 1e-12))
        return base
    share = _novelty_of_base(emissions, corpus, num_tags)
    shares = np.where(is_new, share, (1 - share) / len(corpus.vocabulary))
    return np.tile(np.log(shares)[:, None], num_tags)


def _novelty_of_base(emissions: PitmanYor, corpus: Corpus, num_tags: int) -> float:
    """The weight that a uniform base gives up to unseen words.

    It makes them as common as the Good-Turing estimate says, if the model backs off that often.
    """
    assert emissions.counts is not None
    keys, customers, _ = emissions.counts
    expected = np.sum(customers * novelty(emissions, num_tags)[keys.get(TAG[0], 0)])
    return min((np.sum(corpus.frequencies == 1) + 0.5) / expected, _MOST_NOVELTY)
