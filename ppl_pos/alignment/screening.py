"""Choosing the pairs of words that are worth features of their own.

Most words that share a line do not translate each other. A rough aligner finds those that might. It
is the HMM with agreement, on the beginnings of words, and it favours words that look alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cpdist
from scipy import sparse

from ppl_pos.alignment.bitext import SentencePair
from ppl_pos.alignment.expecting import Counts, Tables, expect_links
from ppl_pos.alignment.pairs import Direction, Sides, count_words, directions_of
from ppl_pos.alignment.templates import PREFIX, in_latin
from ppl_pos.runtime.memory import check_memory
from ppl_pos.tasks.choices import Choices

MOST_PAIRS = 400_000

_FEW_CELLS = 2_000_000
_BYTES, _BYTES_WITH_FEATURES = 1000, 5000  # for each pair, in both directions
_SWEEPS_WITHOUT_JUMPS, _SWEEPS = 2, 4
_PSEUDO_COUNT = 5.0
_LEAST_LIKENESS, _LIKENESS_WEIGHT = 0.5, 3.0
_LEAST_LINKS = 0.02  # expected of a pair, in one part of the text


def is_large(bitext: Sequence[SentencePair]) -> bool:
    return sum(len(source) * len(target) for source, target in bitext) > _FEW_CELLS


def all_pairs(sides: Sides, choices: Choices) -> sparse.csr_array:
    """[source types, target types] every two words that share a line, if they fit in memory."""
    met = sides.meetings()
    each = _BYTES_WITH_FEATURES if choices.templates else _BYTES
    check_memory(each * met.nnz, "Use --screen, or train on fewer lines")
    return met


def likely_pairs(
    bitext: Sequence[SentencePair], sides: Sides, dictionary: Sequence[Sequence[str]]
) -> sparse.csr_array:
    """[source types, target types] up to `MOST_PAIRS`: the listed, and then the most often linked.

    Each part of the text is aligned alone, so the pairs of only one part are held at a time.
    """
    links = sparse.csr_array(tuple(len(side.forms) for side in sides))
    numbers = [{form: number for number, form in enumerate(side.forms)} for side in sides]
    for part in sides.parts():
        own = Sides.of(bitext[part])
        met = own.meetings()
        listed = met * own.table_of(dictionary) * float(len(sides.source.ids))
        found = (_expected_links(bitext[part], own, met) + listed).tocoo()
        kept = found.data > _LEAST_LINKS
        ids = (
            np.array([number[form] for form in side.forms])[coordinates[kept]]
            for number, side, coordinates in zip(numbers, own, found.coords, strict=True)
        )
        links += sparse.csr_array((found.data[kept], tuple(ids)), links.shape)
    links.data[np.argsort(-links.data, stable=True)[MOST_PAIRS:]] = 0
    links.eliminate_zeros()
    return links.astype(bool)


def _expected_links(
    bitext: Sequence[SentencePair], sides: Sides, met: sparse.sparray
) -> sparse.sparray:
    """[source types, target types] the mean of the two directions."""
    directions = directions_of(sides, met, count_words(bitext))
    parts = [[direction.cells(slice(0, None)) for direction in directions]]
    models = list(map(_RoughModel.of, directions))
    tables = [Tables(model.favour, None) for model in models]
    for sweep in range(1, _SWEEPS + 1):
        _, counts = expect_links(tables, parts, agreement=True)
        tables = [
            model.maximize(own, markov=sweep >= _SWEEPS_WITHOUT_JUMPS)
            for model, own in zip(models, counts, strict=True)
        ]
    forward, reverse = (
        sparse.csr_array((own.translations, (direction.groups, direction.columns)))[1:, 1:]
        for direction, own in zip(directions, expect_links(tables, parts)[1], strict=True)
    )
    return (forward + reverse.T) / 2


class _RoughModel(NamedTuple):
    """Of one direction. Each array is [outcomes]."""

    given: NDArray  # the prefix of the given word
    both: NDArray  # the pair of prefixes
    share: NDArray  # of the word's prefix among all tokens
    favour: NDArray  # 1, or more for words that look alike

    @classmethod
    def of(cls, direction: Direction) -> "_RoughModel":
        prefixes, spellings = [], []
        for side, ids in (
            (direction.given, direction.groups),
            (direction.words, direction.columns),
        ):
            prefixes.append(np.unique(["", *(f[:PREFIX] for f in side.forms)], False, True)[1])
            spellings.append(np.array(["", *map(in_latin, side.forms)], object)[ids])
        given, word = prefixes[0][direction.groups], prefixes[1][direction.columns]
        both = np.unique(given * len(prefixes[1]) + word, return_inverse=True)[1]
        counts = np.maximum(np.bincount(prefixes[1][1:][direction.words.ids]), 1)
        scorer = Levenshtein.normalized_similarity
        likeness = cpdist(*spellings, scorer=scorer, score_cutoff=_LEAST_LIKENESS)
        favour = np.exp(_LIKENESS_WEIGHT * likeness, dtype=np.float64)
        return cls(given, both, counts[word] / counts.sum(), favour)

    def maximize(self, counts: Counts, markov: bool) -> Tables:
        """p(prefix | given) / share = (n(given, prefix) / share + a) / (n(given) + a)."""
        together = np.bincount(self.both, counts.translations)[self.both]
        alone = np.bincount(self.given, counts.translations)[self.given]
        ratios = (together / self.share + _PSEUDO_COUNT) / (alone + _PSEUDO_COUNT)
        jumps = counts.jumps + 1
        return Tables(self.favour * ratios, jumps / jumps.sum(1, keepdims=True) if markov else None)
