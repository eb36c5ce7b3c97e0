"""The verdict's lines on the classes: those that all chains found, and how the others differ."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.differences import Difference, differences, distinct, found_by_all
from ppl_pos.analysis.relabelling import Chains, Marginals, in_different_modes, one_hot
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runtime.display import shortened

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
