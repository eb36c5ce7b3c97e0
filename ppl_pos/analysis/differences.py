"""How the chains' classes differ: the classes that all found, the disputed, and the doubtful words.

The verdict and the report both word these. A word is in doubt itself only if it strays alone,
and not if its whole class is cut differently.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from ppl_pos.analysis.relabelling import (
    GAP_FROM_NOISE,
    Chains,
    Marginals,
    in_different_modes,
    one_hot,
    weighted,
)
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.neighbours import counts_by_word, neighbours
from ppl_pos.runtime.display import shortened

_LEAST_OVERLAP = 0.9  # Dice's coefficient of two classes that count as the same
_MOST_OF_A_CLASS = 2 / 3  # of each of two classes, which must go together for them to be joined
_PART_OF_A_CLASS = 0.2  # more than this moves as a group, and less as stray words


class Difference(NamedTuple):
    """Some tokens of one class of the chosen chain, which another chain puts elsewhere.

    That chain "joins" most of the source to the target, "splits" these tokens off into a class of
    their own, or "moves" them to the target.
    """

    kind: Literal["joins", "splits", "moves"]
    chain: int
    source: int
    target: int  # the chosen chain's class that is most like where they go
    places: NDArray[np.int64]  # in the text
    words: NDArray[np.int32]  # those with the most tokens first
    tokens: int
    is_group: bool  # whether the class is cut differently, and has not just lost stray words


def found_by_all(
    aligned: Sequence[Marginals], chosen: int, weights: NDArray | None = None
) -> NDArray[np.bool_]:
    """Return [classes] whether every chain has nearly the same tokens in it as the chosen one.

    It is `in_different_modes` for one class, so a class that is merely vague is still found.
    """

    def tokens(shares: Marginals) -> NDArray:
        return weighted(shares, weights).sum(axis=0, dtype=float)

    reference, found = aligned[chosen], np.ones(aligned[chosen].shape[1], bool)
    for other in aligned:
        within = (tokens(reference * reference) + tokens(other * other)) / 2
        vagueness = np.maximum(tokens(reference + other) / 2 - within, 0)
        found &= tokens(reference * other) >= _LEAST_OVERLAP * within - GAP_FROM_NOISE * vagueness
    return found


def differences(chains: Chains, corpus: Corpus) -> list[Difference]:
    """List how all other chains differ from the chosen one, the largest difference first."""
    others = [chain for chain in range(len(chains.classes)) if chain != chains.chosen]
    found = [difference for chain in others for difference in _of_chain(chains, chain, corpus)]
    return sorted(found, key=lambda difference: -difference.tokens)


def distinct(found: Sequence[Difference], count: int) -> list[tuple[Difference, list[int]]]:
    """Return the first `count` distinct differences, each with all the chains that make it."""
    groups: dict[tuple, tuple[Difference, list[int]]] = {}
    for difference in found:
        key = (
            difference.kind,
            difference.source,
            difference.target,
            None if difference.kind == "joins" else difference.words[0],
        )
        groups.setdefault(key, (difference, []))[1].append(difference.chain)
    return [(first, sorted(set(chains))) for first, chains in list(groups.values())[:count]]


def _of_chain(chains: Chains, chain: int, corpus: Corpus) -> list[Difference]:
    """List how one chain differs from the chosen one.

    It goes by which tokens are together, since the matching of numbers pairs leftover classes at
    random.
    """
    reference, other, weights = (
        chains.classes[chains.chosen],
        chains.classes[chain],
        corpus._weights,
    )
    size = int(chains.classes.max()) + 1
    shared = sparse.coo_array((weights, (reference, other)), (size, size)).toarray()
    goes_to, comes_from, sizes = shared.argmax(axis=1), shared.argmax(axis=0), shared.sum(axis=1)
    away = np.flatnonzero((goes_to[reference] != other) | (comes_from[other] != reference))
    cells = reference[away].astype(np.int64) * size + other[away]
    order = np.argsort(cells, stable=True)
    starts, result = np.flatnonzero(np.diff(cells[order], prepend=-1)), []
    for places in np.split(away[order], starts)[1:]:
        source, there = int(reference[places[0]]), other[places[0]]
        target, tokens = int(comes_from[there]), int(shared[source, there])
        words, index = np.unique(corpus.words[places], return_inverse=True)
        counts = np.bincount(index, weights[places])
        kind: Literal["joins", "splits", "moves"] = "splits" if target == source else "moves"
        if kind == "moves" and all(
            shared[tag, there] >= _MOST_OF_A_CLASS * sizes[tag] for tag in (source, target)
        ):
            kind = "joins"
        # One frequent word can be much of its class, and still be moving alone.
        is_large = tokens - counts.max() > _PART_OF_A_CLASS * (sizes[source] - counts.max())
        words, is_group = words[np.argsort(-counts, stable=True)], kind != "moves" or is_large
        result.append(Difference(kind, chain, source, target, places, words, tokens, is_group))
    return result


_MOST_NAMED = 10  # classes that are shown with a word
_MOST_NUMBERED = 20
_MOST_DIFFERENCES = 4
_LONGEST_WORD = 16
_REORDERING = frozenset({"R", "AL", "AN", "RLE", "RLO", "RLI", "LRE", "LRO", "LRI", "FSI"})


class ClassVerdict:
    """What the verdict says about the classes of two or more chains.

    Classes have the numbers and the words of the chosen chain.
    """

    def __init__(self, chains: Chains, aligned: Sequence[Marginals], corpus: Corpus) -> None:
        self._chains, self._corpus = chains, corpus
        self._classes = chains.classes[chains.chosen]
        self._weights = weights = corpus._weights
        found = found_by_all(aligned, chains.chosen, weights)
        sizes = np.bincount(self._classes, weights, len(found))
        in_use = np.argsort(-sizes, stable=True)[: np.count_nonzero(sizes)]
        self.shared, self.disputed = in_use[found[in_use]], in_use[~found[in_use]]
        self._empty = len(found) - len(in_use)
        self.differ = bool(len(self.disputed)) or in_different_modes(aligned, weights)

    @property
    def subject(self) -> str:
        """What the chains disagree on."""
        if not len(self.disputed):
            return "some words"
        return f"{len(self.disputed)} of the {len(self.shared) + len(self.disputed)} classes"

    @property
    def agreement(self) -> str:
        return f"agree on {mean_agreement(self._chains, self._weights):.0%} of tokens"

    def lines(self) -> list[str]:
        agreement = f"the chains {self.agreement}."
        everyone = "Both" if len(self._chains.classes) == 2 else "All"
        if not len(self.disputed):
            found, rest = f"{everyone} found every class.", "They place some words differently."
        else:
            named = [self._name(tag, 1) for tag in self.shared[:_MOST_NAMED]]
            listing = listed(named, len(self.shared), "smaller")
            found = f"{everyone} found {_classes(named)} {listing}."
            numbers = [str(tag) for tag in sorted(self.disputed[:_MOST_NUMBERED])]
            listing = listed(numbers, len(self.disputed), "smaller")
            rest = f"They differ on {_classes(numbers)} {listing}."
            if not named:
                found, rest = "No class is the same in all of them.", ""
        if self._empty:
            found += f" {self._empty} more {'is' if self._empty == 1 else 'are'} empty."
        if not self.differ:
            return [f"Classes: {agreement} {found}"]
        largest = distinct(differences(self._chains, self._corpus), _MOST_DIFFERENCES)
        parts = ["Classes:", agreement, found, rest, "The largest differences:" * bool(largest)]
        return [" ".join(filter(None, parts)), *(self._describe(*item) for item in largest)]

    def _describe(self, difference: Difference, chains: list[int]) -> str:
        source, target = (self._name(tag, 3) for tag in (difference.source, difference.target))
        words = self._bracketed(difference.words[:4])
        if difference.kind != "joins":
            source = f"{difference.source} {self._bracketed(self._staying(difference))}"
        what = {
            "joins": f"class {source} to class {target}",
            "splits": f"{words} from class {source}",
            "moves": f"{words} from class {source} to class {target}",
        }[difference.kind]
        verb = difference.kind if len(chains) == 1 else difference.kind.removesuffix("s")
        size = f"{difference.tokens:,} token{'s' * (difference.tokens > 1)}"
        return f"- {named_chains(chains).capitalize()} {verb} {what} ({size})."

    def _staying(self, difference: Difference) -> NDArray:
        """Return the commonest words in the largest other part into which the source is cut."""
        rest, there = self._classes == difference.source, self._chains.classes[difference.chain]
        if difference.tokens < self._weights[rest].sum():
            rest[difference.places] = False
        return self._commonest(
            self._corpus.words, rest & (there == self._commonest(there, rest, 1)), 3
        )

    def _name(self, tag: int, count: int) -> str:
        words = self._commonest(self._corpus.words, self._classes == tag, count)
        return f"{tag} {self._bracketed(words)}"

    def _commonest(self, values: NDArray, among: NDArray[np.bool_], count: int) -> NDArray:
        kinds, index = np.unique(values[among], return_inverse=True)
        return kinds[np.argsort(-np.bincount(index, self._weights[among]), stable=True)[:count]]

    def _bracketed(self, words: NDArray) -> str:
        return f"[{' '.join(_as_text(self._corpus.vocabulary[word]) for word in words)}]"


def disputed_classes(verdict: str, chains: Chains, corpus: Corpus, num_tags: int) -> NDArray:
    """Return [classes] whether the chains differ on each, in keeping with the run's verdict.

    The verdict saw each chain's marginals, which a run does not keep. So its text is read first,
    and the chains' classes decide only where it is silent.
    """
    sizes = np.bincount(chains.classes[chains.chosen], corpus._weights, num_tags)
    if len(chains.classes) == 1 or " found every class." in verdict:
        return np.zeros(num_tags, bool)
    if "No class is the same in all of them." in verdict:
        return sizes > 0
    aligned = [one_hot(tags, num_tags) for tags in chains.classes]
    disputed = ~found_by_all(aligned, chains.chosen, corpus._weights)
    if said := re.search(
        r"They differ on class(?:es)? ([\d, and]+?)( and \d+ smaller)?\.", verdict
    ):
        named = np.isin(np.arange(num_tags), list(map(int, re.findall(r"\d+", said[1]))))
        disputed = named | disputed & bool(said[2]) & (sizes <= sizes[named].min(initial=np.inf))
    return disputed & (sizes > 0)


def mean_agreement(chains: Chains, weights: NDArray | None = None) -> float:
    """Return the mean agreement of the other chains with the chosen one."""
    return float(np.delete(chains.agreement(weights)[chains.chosen], chains.chosen).mean())


def named_chains(chains: Sequence[int]) -> str:
    numbers = [str(chain) for chain in chains[:_MOST_NAMED]]
    return f"chain{'s' * (len(chains) > 1)} {listed(numbers, len(chains), 'more')}"


def listed(shown: list[str], total: int, others: str) -> str:
    """Join items as in "1, 2 and 3", or if some are not shown, "1, 2 and 7 more"."""
    items = shown + [f"{total - len(shown)} {others}"] * (total > len(shown))
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _classes(items: Sequence[str]) -> str:
    return "class" if len(items) == 1 else "classes"


def _as_text(word: str) -> str:
    """Shorten a word, and isolate a right-to-left one, which would reorder the numbers near it."""
    word = shortened(word, _LONGEST_WORD)
    if _REORDERING.isdisjoint(map(unicodedata.bidirectional, word)):
        return word
    return f"\N{FIRST STRONG ISOLATE}{word}\N{POP DIRECTIONAL ISOLATE}"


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
