"""The fitted distribution over words, as a trie of arrays, and its form on disk."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.templates import Template, name_of
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures
from ppl_pos.runs.fitted.unseen_file import describe_unseen, rebuild_templates
from ppl_pos.runtime.arrays import places_in
from ppl_pos.runtime.checks import ROUNDING, checked_array, checked_entry, require
from ppl_pos.segmentation.forward_backward import LONGEST
from ppl_pos.segmentation.objective import SegmentObjective
from ppl_pos.segmentation.templates import tabulate
from ppl_pos.segmentation.utterances import Utterances
from ppl_pos.tasks.fitted import FLOOR, pruned


@dataclass(frozen=True, eq=False)
class SegmentTrie:
    """The fitted probability of every segment of the training text, in a trie of arrays.

    A segment's key is its last symbol + (len(alphabet) + 1) * (1 + the place of the rest).
    """

    alphabet: list[str]
    keys: NDArray[np.int64]  # [segments] ascending
    log_probs: NDArray  # [segments]
    features: WordFeatures | None  # with one "tag"

    @classmethod
    def of(cls, objective: SegmentObjective, point: NDArray) -> "SegmentTrie":
        text, (logs, log_total) = objective.text, objective.log_words(point)
        alphabet, templates = text.segments.alphabet, []
        for table, weights in zip(objective.features, objective.split(point)[2:], strict=True):
            typical = table.totals(np.full(len(logs), 1 / len(logs))) @ weights[:, None]
            named = name_of(table.template), table.template, table.categories
            templates.append(pruned(TemplateWeights(*named, weights[:, None], typical)))
        keys, log_probs = np.empty(len(logs), np.int64), np.empty(len(logs))
        places, done = np.empty(len(logs), np.int64), 0
        for ids, size_keys in _keys_by_size(text, alphabet, places):
            places[ids[size_keys.argsort()]] = np.arange(done, done := done + len(ids))
            keys[places[ids]], log_probs[places[ids]] = size_keys, logs[ids]
        features = WordFeatures(tuple(templates), np.array([log_total])) if templates else None
        return cls(alphabet, keys, log_probs, features)

    def score(self, text: Utterances) -> NDArray[np.float64]:
        """Return [segments] log probabilities. An unseen one has its features, or the floor."""
        places = np.empty(len(text.segments), np.int64)
        for ids, keys in _keys_by_size(text, self.alphabet, places):
            order = keys.argsort()  # a search for ascending keys stays in the cache
            places[ids[order]] = places_in(self.keys, keys[order])
        scores, seen = np.full(len(places), FLOOR), places < len(self.keys)
        if self.features and not seen.all():
            lost = tuple(t for t in self.features.templates if t.template is None)
            scores[:] = self.features._replace(templates=lost).log_probabilities([""]).item()
            for _, template, categories, weights, _ in self.features.templates:
                if template is not None:
                    tabulate(text, template, categories).add_scores(weights[:, 0], scores)
        scores[seen] = self.log_probs[places[seen]]
        return scores.clip(FLOOR, -FLOOR)

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Describe the trie as JSON, and add its numbers to `arrays`."""
        arrays |= {"keys": self.keys, "log_probs": self.log_probs}
        return {"alphabet": self.alphabet} | describe_unseen(self.features, arrays)

    @classmethod
    def rebuild(
        cls, description: dict[str, Any], arrays: dict[str, Any], code: Mapping[str, Template]
    ) -> "SegmentTrie":
        """Check and rebuild a saved trie. code: the templates that are at hand, by name."""
        alphabet = checked_entry(description, "alphabet", list[str])
        keys = checked_array(arrays, "keys", np.int64, (None,), 0)
        log_probs = checked_array(arrays, "log_probs", float, keys.shape, -np.inf, ROUNDING)
        base = len(alphabet) + 1
        require(
            np.array_equal(keys[keys < base], np.arange(len(set(alphabet))))
            and (keys[1:] > keys[:-1]).all()
            and keys[-1] < base * len(keys),
            "'keys' are no trie over 'alphabet'",
        )
        require(np.isclose(np.exp(log_probs).sum(), 1, ROUNDING), "'log_probs' do not sum to 1")
        features = rebuild_templates(description, arrays, 1, lambda entry: code.get(entry["name"]))
        return cls(alphabet, keys, log_probs, features)


def _keys_by_size(
    text: Utterances, alphabet: list[str], places: NDArray
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the ids and keys of each size's segments. The caller fills in their `places`."""
    segments, numbers = text.segments, {symbol: n for n, symbol in enumerate(alphabet)}
    symbols = np.array([numbers.get(symbol, len(alphabet)) for symbol in segments.alphabet])
    for size in range(1, LONGEST + 1):
        ids = np.flatnonzero(segments.sizes == size)
        ends = segments.ends[ids]
        rest = places[text.spans[ends - 1, size - 2]] if size > 1 else -1
        yield ids, symbols[segments.symbols[ends]] + (len(alphabet) + 1) * (1 + rest)
