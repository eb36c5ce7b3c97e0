"""Finding contexts that give a word away, since they come from that word or from a later one.

The program is run on pairs of sentences that are alike up to some token, and differ from there
on. Up to that token, their draws must have the same contexts, and their entries the same priors.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.held_out import HeldOut, NoScoreError, with_text
from ppl_pos.inference.collapsed.latent import Column, Draws
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.measures.context import MARK, neighbours
from ppl_pos.runs.fitted.resampling import padded_point

_PAIRS = 200  # and as many of equal sentences, since a context may depend on the place in the text
# A covariate follows from a word if, over this many repeats, it gains this share of what chance
# leaves to be gained in agreement.
_FEWEST_REPEATS, _DETERMINED = 20, 0.95


def given_away(name: str, context: str = "a context", kind: str = "measure") -> InputError:
    """Make the error for a site or a measure whose context gives the word away."""
    return InputError(
        f"{kind} '{name}' is given {context} that comes from the word itself or from a later "
        "one, which gives the word away, so the run has no score. A context may come from earlier "
        "words, as corpus.shift(-1) does, or from outside the text. To use a feature of the word, "
        "observe it in an Emission of its own"
    )


def source_of(corpus: Corpus, name: str) -> Literal["free", "word", "annotation"]:
    """Tell where a covariate comes from, as far as its values in the text show.

    "word" is the token's own word or a later one. "free" is the sentence, the position or an
    earlier word. An "annotation" is any other value for each token, which may tell much about it.
    """
    if name in ("lemma", "position"):
        return "word" if name == "lemma" else "free"
    values = corpus.covariate(name).words
    before = neighbours(corpus.lengths, -1)
    if np.array_equal(values[before > MARK], values[before[before > MARK]]):
        return "free"

    def follows_from(offset: int) -> bool:
        """Tell whether two tokens with the same word at this offset nearly always agree."""
        tokens = np.flatnonzero((places := neighbours(corpus.lengths, offset)) > MARK)
        order = np.argsort(words := corpus.words[places[tokens]], kind="stable")
        repeats, sorted_values = np.diff(words[order]) == 0, values[tokens[order]]
        if repeats.sum() < _FEWEST_REPEATS:
            return False
        chance = np.sum((np.bincount(sorted_values) / len(sorted_values)) ** 2)
        return np.mean((np.diff(sorted_values) == 0)[repeats]) - chance > _DETERMINED * (1 - chance)

    if any(map(follows_from, (-1, -2))):
        return "free"
    return "word" if any(map(follows_from, (0, 1, 2))) else "annotation"


def check_contexts(
    bind: Callable[[Corpus], BoundProgram],
    parameters: Mapping[str, NDArray],
    corpus: Corpus,
    sites: Collection[str],
) -> None:
    """Refuse a program in which one of these sites, or a prior of what it reads, sees the word.

    parameters: arbitrary unconstrained values of the sites that plain priors depend on.
    """
    text, twins, pair_of = _twins(corpus)
    longer, is_held = with_text(corpus, text)
    program, tokens = bind(longer), len(corpus.words) + twins
    held, unconstrained = HeldOut(program.latent, is_held), padded_point(program, parameters)

    def differ(entries: NDArray, tables: NDArray) -> bool:
        """Tell whether twins differ more often than equal sentences. Both are [2, tokens, ...]."""
        differs = (entries[0] != entries[1]) & ~held.is_new[entries].all(axis=0)
        differs = differs.reshape(len(pair_of), -1).any(axis=1)
        differs |= ~np.isclose(tables[0], tables[1], rtol=0, atol=1e-5).all(axis=(1, 2))
        changed, equal = (np.bincount(pair_of, differs).reshape(-1, 2) > 0).mean(axis=0)
        return changed > (equal + 0.25 if equal else 1.5 / _PAIRS)

    def gives_away(column: Column, index: NDArray, seen: set[str]) -> bool:
        entries = np.stack([column.first[index], column.second[index]], axis=2)
        if differ(entries, column.tables[column.rows[index]]):
            return True
        for parents in np.moveaxis(entries, 2, 0):
            check_priors(parents, seen)
        return False

    def check_site(site: Draws, index: NDArray, seen: set[str]) -> None:
        for level in reversed(site.measure.hierarchy):
            if any(
                gives_away(site.column(covariate), index, seen) for covariate in level.covariates
            ):
                raise given_away(level.name)
        if site.tags and gives_away(site.tags, index, seen):
            raise given_away(site.site, "a tag", "site")

    def check_priors(entries: NDArray, seen: set[str]) -> None:
        for number, layer in enumerate(held.latent.layers):
            is_new = (layer.has(entries) & held.is_new[entries]).all(axis=0)
            if layer.name in seen or not is_new.any():
                continue
            index, site = np.where(is_new, entries - layer.start, 0), held.sites.get(layer.name)
            if site is None:
                parents = program.parents_of_prior(number)[0][index]
                if differ(parents, program.prior_of(number, unconstrained)[index]):
                    raise given_away(layer.name, "a prior", "site")
                check_priors(parents, seen | {layer.name})
            elif not held.is_by_token(site):
                check_site(site, index, seen | {layer.name})

    assert held.words.tags
    if gives_away(held.words.tags, tokens, set()):
        raise NoScoreError("it looks up a token's tag by its word, and has no tag sequence")
    for site in filter(held.is_by_token, map(held.sites.__getitem__, sites)):
        check_site(site, tokens, set())


def _twins(corpus: Corpus) -> tuple[Corpus, NDArray, NDArray]:
    """Make a text of pairs of sentences, with [2, tokens] that must agree and each one's pair.

    Odd pairs have equal sentences. Both sentences of a pair come after the same third one.
    """
    rng, ends = np.random.default_rng(0), np.cumsum(corpus.lengths)
    spans = [np.arange(end - length, end) for end, length in zip(ends, corpus.lengths, strict=True)]
    sources, places, pair_of, renamed = list[NDArray](), list[NDArray](), list[int](), list[int]()
    twins: list[list[int]] = [[], []]
    for pair in range(2 * _PAIRS):
        before, first, other = (spans[index] for index in rng.integers(len(spans), size=3))
        cut = len(first) - 1 if pair % 8 == 0 else int(rng.integers(len(first)))
        twin = first if pair % 2 else np.append(first[:cut], other[rng.integers(len(other)) :])
        for side, tokens in enumerate((first, twin)):
            start = sum(map(len, sources)) + len(before)
            twins[side] += range(start, start + cut + 1)
            sources += [before, tokens]
            places += [before, first[np.minimum(np.arange(len(tokens)), len(first) - 1)]]
        renamed += [start + cut] * (pair % 4 == 2)
        pair_of += [pair] * (cut + 1)
    tokens, lengths = np.concatenate(sources), [len(source) for source in sources]
    words = np.array(corpus.vocabulary, object)[corpus.words[tokens]]
    words[renamed] += np.array([f"x{number}" for number in renamed], object)  # unseen words
    text = Corpus.from_sentences(map(list, np.split(words, np.cumsum(lengths)[:-1])))
    for name in corpus._covariates.keys() - {"position"}:
        index = tokens if source_of(corpus, name) == "word" else np.concatenate(places)
        text._keep_covariate(name, corpus.covariate(name)._tokens()[index].tolist())
    return text, np.array(twins), np.array(pair_of)
