"""The words that are in doubt themselves, apart from those whose whole class is cut differently."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from ppl_pos.analysis.contexts import counts_by_word, neighbours
from ppl_pos.analysis.differences import Difference
from ppl_pos.analysis.relabelling import Chains, Marginals, one_hot
from ppl_pos.corpus.corpus import Corpus

LEAST_DOUBT = 0.1  # the rival class's share, from which a word is listed
_SMOOTHING = 0.5  # tokens for each neighbouring class


def doubtful_words(
    corpus: Corpus, chains: Chains, marginals: Marginals, found: Sequence[Difference]
) -> pd.DataFrame:
    """Tabulate the words that often leave their class alone, the most doubtful first.

    Chains that have settled give a word all or none of their draws, so `rival_share` takes few
    values. `context_share`, the support for the rival among the word's neighbours, sets it apart.

    marginals: of all chains if they were sampled, and otherwise the chosen one's.
    """
    num_tags, tokens = marginals.shape[1], corpus.frequencies
    classes = chains.classes[chains.chosen]
    by_class = counts_by_word(corpus, classes, num_tags, corpus._weights)
    usual = by_class.argmax(axis=1)
    shares, strayed = _without_groups(corpus, chains, marginals, found)
    others = shares - shares * one_hot(usual, num_tags)
    rival, rival_share = others.argmax(axis=1), others.max(axis=1).toarray().ravel()
    elsewhere = 1 - by_class.max(axis=1).toarray().ravel() / tokens
    causes = np.array(["the chains differ", "it has several uses", "the draws differ"])
    cause = np.argmax([strayed, elsewhere, rival_share - strayed - elsewhere], axis=0)
    columns = {
        "word": corpus.vocabulary,
        "tokens": tokens,
        "class": usual,
        "rival": rival,
        "rival_share": rival_share,
        "context_share": np.nan,
        "cause": causes[cause],
    }
    if corpus._has_context:
        odds = [_context_scores(corpus, classes, tags, num_tags) for tags in (rival, usual)]
        columns["context_share"] = np.bincount(corpus.words, expit(odds[0] - odds[1])) / tokens
    table = pd.DataFrame(columns)[rival_share >= LEAST_DOUBT].sort_values("word")
    at_stake = table["tokens"] * table["rival_share"] * table["context_share"].fillna(1)
    return table.loc[at_stake.sort_values(ascending=False, kind="stable").index]


def _without_groups(
    corpus: Corpus, chains: Chains, marginals: Marginals, found: Sequence[Difference]
) -> tuple[sparse.csr_array, NDArray]:
    """Return [word types, classes] each word's shares if no class were cut differently.

    Also return [word types] the share of its tokens and of the chains in which it strays alone.
    """
    (count, size), num_tags = chains.classes.shape, marginals.shape[1]
    moved = np.tile(chains.classes[chains.chosen], (count, 1))
    for difference in found:
        if not difference.is_group:
            moved[difference.chain, difference.places] = difference.target

    def votes(taggings: NDArray) -> sparse.csr_array:
        return sum(counts_by_word(corpus, tags, num_tags) for tags in taggings) / count

    totals = counts_by_word(corpus, np.arange(size), size) @ marginals
    if chains.marginals is None:  # the other starts have only their classes to add
        totals = totals / count + votes(np.delete(moved, chains.chosen, axis=0))
    else:
        totals = (totals + votes(moved) - votes(chains.classes)).maximum(0)
    strayed = np.bincount(corpus.words, (moved != moved[chains.chosen]).mean(axis=0))
    shares = sparse.csr_array(sparse.diags_array(1 / totals.sum(axis=1)) @ totals)
    return shares, strayed / np.bincount(corpus.words)


def _context_scores(corpus: Corpus, classes: NDArray, asked: NDArray, num_tags: int) -> NDArray:
    """Return [tokens] log p(the classes on both sides | the class asked about for the word).

    The word's own tokens are left out of the counts, or a frequent word would vouch for itself.
    """
    tags, size = asked[corpus.words], num_tags + 1
    in_asked, scores = classes == tags, np.zeros(len(classes))
    word_total = np.bincount(corpus.words, in_asked)[corpus.words]
    for side in neighbours(corpus, classes, num_tags):
        pairs = sparse.coo_array((np.ones(len(side)), (classes, side)), (num_tags, size)).toarray()
        of_word = counts_by_word(corpus, side, size, in_asked)[corpus.words, side]
        scores += np.log(pairs[tags, side] - of_word + _SMOOTHING)
        scores -= np.log(pairs.sum(axis=1)[tags] - word_total + _SMOOTHING * size)
    return scores
