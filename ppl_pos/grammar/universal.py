"""What the trees of Universal Dependencies have in common, as a prior over trees.

Function words are leaves and arcs are short (Noji, Miyao and Johnson 2016), and some kinds of word
tend to head others (Naseem et al. 2010). Weights are in nats.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_pos.corpus.document import OLDER_UPOS, UPOS, Document
from ppl_pos.grammar.sentences import Sentence
from ppl_pos.grammar.trees import TreePrior
from ppl_pos.runtime.checks import checked_entry, require

FUNCTION, CONTENT = "function", "content"  # the kinds of tags that are known by statistics alone
_KINDS = UPOS | {FUNCTION, CONTENT}

_NOUNS = {"NOUN", "PROPN"}
_LEAVES = {"ADP", "AUX", "CCONJ", "DET", "PART", "PUNCT", "SCONJ", FUNCTION}
_SELDOM_HEADS = {"ADV", "NUM", "PRON"}
_OF_NOUNS = "ADJ ADP CCONJ DET NOUN NUM PROPN"
_USUAL = {  # the dependents of each head
    "VERB": "ADV AUX CCONJ NOUN PART PRON PROPN SCONJ",
    "NOUN": _OF_NOUNS,
    "PROPN": _OF_NOUNS,
    "ADJ": "ADV AUX",
    "PRON": "ADP",
}
_OCCASIONAL = {"VERB": "ADJ VERB", "NOUN": "VERB", "ADJ": "NOUN PRON"}

_RULE = 2.0  # the reward for a usual arc
_LEAF = -10.0  # the cost of a function word as a head
_PER_WORD = -0.25  # the cost of each word that an arc passes over
_VERB_FINAL = 2 / 3  # of sentences. A language with more puts its other heads last too
_FEWEST_HAPAXES = 0.35  # of a tag of content words, against the share among all words
_FRAGMENT = 3  # words; a sentence this short says little about word order


class Language(NamedTuple):
    """What the prior reads from the training text."""

    kinds: dict[str, str]  # of each tag
    leanings: dict[str, float]  # of each FUNCTION tag: 1 if its head follows, to -1 if it precedes
    verb_finality: float

    @classmethod
    def of(
        cls, document: Document, sentences: Sequence[Sentence], settings: Mapping[str, Any]
    ) -> "Language":
        closed = _closed_tags(document, sentences)
        kinds = {
            tag: _kind_by_name(tag, settings) or (FUNCTION if closed[tag] else CONTENT)
            for tag in sorted(closed)
        }
        return cls(kinds, _leanings(sentences, kinds), _verb_finality(sentences, kinds))

    @classmethod
    def read(cls, known: dict[str, Any]) -> "Language":
        kinds = checked_entry(known, "kinds", dict[str, str])
        leanings = checked_entry(known, "leanings", dict[str, float])
        finality = checked_entry(known, "verb_finality", float)
        require(_KINDS.issuperset(kinds.values()), "a tag is of no known kind")
        require(all(abs(x) <= 1 for x in (finality, *leanings.values())), "a weight is too large")
        return cls(kinds, leanings, finality)

    def prior(self, tags: Sequence[str], settings: Mapping[str, Any]) -> TreePrior:
        kinds = [self.kinds.get(tag) or _kind_by_name(tag, settings) or CONTENT for tag in tags]
        root = [_LEAF if kind in _LEAVES else _RULE * (kind == "VERB") for kind in kinds]
        weights = np.array([[[_weight(head, other) for other in kinds]] for head in kinds])
        leftness = np.array([[[self._leftness(head, other) for other in kinds]] for head in kinds])
        leftness += [2 * _RULE * self.leanings.get(tag, 0.0) for tag in tags]
        return TreePrior(np.array(root), weights + leftness * [[0.5], [-0.5]], _PER_WORD)

    def _leftness(self, head: str, dependent: str) -> float:
        """Return the log odds that the dependent comes first. Other word order is learned."""
        if dependent == "CCONJ":  # it belongs to the conjunct that follows
            return 2 * _RULE
        if dependent in _LEAVES:
            return 0.0
        finality = self.verb_finality
        return (2 * finality - 1) * (head == "VERB") + _RULE * (finality > _VERB_FINAL)


def _closed_tags(document: Document, sentences: Sequence[Sentence]) -> dict[str, bool]:
    """Tell for each tag whether it is a closed class, whose words seldom occur just once."""
    tokens = [
        (tag, words[position - 1].lower())
        for words, sentence in zip(document.sentences, sentences, strict=True)
        for position, tag in zip(*sentence, strict=True)
    ]
    frequencies, sizes = Counter(word for _, word in tokens), Counter(tag for tag, _ in tokens)
    hapaxes = Counter(tag for tag, word in tokens if frequencies[word] == 1)
    least = _FEWEST_HAPAXES * hapaxes.total() / len(tokens)
    return {tag: hapaxes[tag] < least * size for tag, size in sizes.items()}


def _leanings(sentences: Sequence[Sentence], kinds: Mapping[str, str]) -> dict[str, float]:
    """Estimate on which side each tag of function words has its head.

    A leaf that starts a sentence has its head on the right, and one that ends it on the left.
    """
    whole = [sentence.tags for sentence in sentences if len(sentence.tags) > _FRAGMENT]
    first, last = (Counter(tags[end] for tags in whole) for end in (0, -1))
    return {
        tag: float(np.clip(np.log((first[tag] + 1) / (last[tag] + 1)) / 2, -1, 1))
        for tag, kind in kinds.items()
        if kind == FUNCTION
    }


def _kind_by_name(tag: str, settings: Mapping[str, Any]) -> str | None:
    """Return the UPOS tag that a tag's name shows, if any.

    settings["nouns"] and settings["verbs"] match tags. An induced class is NAME/number.
    """
    name = re.sub(r"(?<=.)/\d+$", "", tag)
    if (universal := OLDER_UPOS.get(name, name)) in UPOS:
        return universal
    patterns = {"NOUN": settings["nouns"], "VERB": settings["verbs"]}
    return next((kind for kind, regex in patterns.items() if re.fullmatch(regex, name)), None)


def _verb_finality(sentences: Sequence[Sentence], kinds: Mapping[str, str]) -> float:
    """Of the sentences with a verb and a noun, return the share whose last such is a verb."""
    verb_is_last = []
    for sentence in sentences:
        are_verbs = [k == "VERB" for k in map(kinds.get, sentence.tags) if k in {"VERB", *_NOUNS}]
        if any(are_verbs) and not all(are_verbs):
            verb_is_last.append(are_verbs[-1])
    return (sum(verb_is_last) + 1) / (len(verb_is_last) + 2)


def _weight(head: str, dependent: str) -> float:
    """Return the log weight of an arc between two kinds of word."""
    if head in _LEAVES:
        return _LEAF
    if dependent in _USUAL.get(head, "").split():
        weight = _RULE
    elif head == CONTENT or dependent in (FUNCTION, CONTENT, *_OCCASIONAL.get(head, "").split()):
        weight = _RULE / 2
    else:
        weight = 0.0
    return weight - _RULE * (head in _SELDOM_HEADS)
