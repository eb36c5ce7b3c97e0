"""The words that are most like a given one, by their classes and their contexts."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.neighbours import counts_by_word, neighbours
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.hmm.scoring import tags_given_words

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run

_AT_ONCE = 64  # words that all others are compared with


class NearestWords:
    """Compares words by the overlap of their distributions over classes and over contexts.

    The overlap is the Bhattacharyya coefficient sum sqrt(p q), which is 1 for equal distributions.
    """

    def __init__(self, run: "Run") -> None:
        self._run, corpus = run, run.corpus
        # Each chain has columns of its own, so it does not matter how their classes were matched.
        by_chain = [
            counts_by_word(corpus, tags, run._spec.num_tags) for tags in run._chains.classes
        ]
        self._profiles = {
            "shared_classes": _roots(by_chain),
            "shared_contexts": _roots(_contexts(run)),
        }

    def of(self, word: str, count: int) -> pd.DataFrame:
        """Return the table of `Run.nearest_words`."""
        count, corpus = checked_integer("count", count, 1), self._run.corpus
        asked = id_of(self._run, word)
        overlaps = {
            name: np.minimum(roots @ roots[[asked]].toarray()[0], 1)
            for name, roots in self._profiles.items()
        }
        similarity = np.mean(list(overlaps.values()), axis=0)
        columns = {
            "similarity": similarity,
            **overlaps,
            "tokens": corpus.frequencies,
            "class": self._run._words_by_class.argmax(axis=1),
        }
        order = np.argsort(-similarity.round(9), stable=True)  # a tie goes to the commoner word
        table = pd.DataFrame(columns, pd.Index(corpus.vocabulary, name="word"))
        return table.iloc[order[order != asked][:count]]

    def among_first(self, words: NDArray, candidates: int, count: int) -> NDArray[np.int64]:
        """Find each word's nearest among the first `candidates`, as [words, count] indices.

        A tie goes to the earlier word.
        """
        roots = sparse.hstack(list(self._profiles.values()), "csr")[words].astype(np.float32)
        candidates = min(candidates, len(words))
        count, best = min(count, candidates - 1), np.zeros((len(words), 0), np.int64)
        for start in range(0, candidates, _AT_ONCE):
            others = np.arange(start, min(start + _AT_ONCE, candidates))
            overlaps = roots @ roots[others].T.toarray(order="C")
            overlaps[others, others - start] = -1
            keys = others - np.rint(overlaps * 1e5).astype(np.int64) * candidates
            best = np.partition(np.hstack([best, keys]), count, axis=1)[:, :count]
        return np.sort(best, axis=1) % candidates


def id_of(run: "Run", word: str) -> int:
    """Return the id of a word that a user names, with its capitals folded as the text's were."""
    if not isinstance(word, str) or not word:
        raise InputError(f"word must be one word, as a non-empty string, not {word!r}")
    casing, known = run._spec.casing, run.corpus._ids
    form = casing.form_in(known, word) or casing.apply([[word]], known)[0][0]
    if form in known:
        return known[form]
    alike = [other for other in known if other.casefold() == form.casefold()]
    alike = alike or get_close_matches(form, known)
    hint = f". Did you mean {' or '.join(map(repr, alike[:3]))}?"
    raise InputError(
        f"the run's text has no word {word!r}{hint if alike else ': run.words() lists them'}"
    )


def _contexts(run: "Run") -> list[sparse.csr_array]:
    """Count each word's neighbours: [word types, outcomes] of classes and words, on each side."""
    corpus, num_tags, num_words = run.corpus, run._spec.num_tags, len(run.corpus.vocabulary)
    if not corpus._has_context:  # a run keeps no n-grams, so these are what its model expects
        sampled, bigrams = run._chains.marginals, run._class_bigrams
        shares = tags_given_words(run._tagger.known) if sampled is None else sampled
        return [
            shares @ _row_shares(sparse.csr_array(side_counts)[:-1])
            for side_counts in (bigrams.T, bigrams)
        ]
    return [
        counts_by_word(corpus, side, size + 1)
        for values, size in ((run.classes, num_tags), (corpus.words, num_words))
        for side in neighbours(corpus, values, size)
    ]


def _roots(tables: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Stack the square roots of the tables' shares, so that two rows' product is their overlap."""
    return (sparse.hstack(list(map(_row_shares, tables)), "csr") / len(tables)).sqrt()


def _row_shares(counts: sparse.csr_array) -> sparse.csr_array:
    totals = counts.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ counts)
